# Prometheus alert rules for ringstore. Name this file under rule_files, and scrape every node in a job called ringstore.
# Each node judges the whole cluster, so most rules take the worst of a job and fire once, not once for each node.
# "testclient <node> state --check" names the nodes at fault.
groups:
  - name: ringstore
    rules:
      - alert: RingstoreNodeUnreachable
        expr: up{job="ringstore"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} gives no metrics.'
          description: Start the node, or check the certificate or the login that Prometheus uses.

      - alert: RingstoreNoQuorum
        expr: max by (job) (ringstore_keys_unavailable_ratio) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'Requests fail for {{ $value | humanizePercentage }} of the keys.'
          description: Start the nodes that are down, or mend the network between them.

      - alert: RingstoreNoRoomForWrites
        expr: max by (job) (ringstore_keys_unwritable_ratio - ringstore_keys_unavailable_ratio) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'Full disks make writes fail for {{ $value | humanizePercentage }} of the keys.'
          description: Delete something, free space, or add a node.

      - alert: RingstoreRequestsFail
        expr: sum by (job) (rate(ringstore_request_errors_total{code=~"UNAVAILABLE|OUTCOME_UNKNOWN|DAMAGED"}[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $value | humanize }} requests fail each second.'
          description: If the verdict shows no cause, look for a node that is overloaded or has a slow disk.

      - alert: RingstoreBackupsUnrestorable
        expr: max by (job) (ringstore_backups_unrestorable) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $value }} backups have a chunk with no copy within reach.'
          description: Start the nodes that are down, or back up again.

      - alert: RingstoreCertificateExpired
        expr: max by (job) (ringstore_health_condition{condition="certificate_expired"}) == 1
        labels: { severity: critical }
        annotations:
          summary: A node's certificate has expired, so new connections to it fail.
          description: Renew it, and copy the files into the node's --certs folder.

      - alert: RingstoreCertificateExpiring
        expr: max by (job) (ringstore_health_condition{condition="certificate_expiring"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A node's certificate is near its end.
          description: Renew it, and copy the files into the node's --certs folder.

      - alert: RingstoreMembersDown
        expr: max by (job) (ringstore_health_condition{condition="members_down"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Members are down or out of reach.
          description: Start them. Evict a node that is gone for good.

      - alert: RingstoreNodeOutside
        expr: ringstore_health_condition{condition="outside"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} runs, but is in no cluster.'
          description: Run state on it to see why. Then run join, or stop it.

      - alert: RingstoreNodeProblem
        expr: ringstore_health_condition{condition="node_problem"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has a problem of its own.'
          description: Run state on it for the cause and the next step.

      - alert: RingstoreDiskFull
        expr: ringstore_disk_full == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} takes only reads and deletes.'
          description: Delete something, free space, or add a node.

      - alert: RingstoreDiskFilling
        expr: ringstore_disk_free_bytes / ringstore_disk_size_bytes < 0.15
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has {{ $value | humanizePercentage }} of its disk left.'
          description: Free space, or add a node.

      - alert: RingstoreDamage
        expr: ringstore_damaged_partitions > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has damage that it could not repair.'
          description: Start the other replicas, and check this node's disk.

      - alert: RingstoreBackupsBelowDegree
        expr: max by (job) (ringstore_backups_below_degree) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} backups have too few copies.'
          description: Start or add a node, or raise a limit with reclaim.

      - alert: RingstoreClocksDisagree
        expr: max by (job) (ringstore_health_condition{condition="clocks_disagree"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The members' clocks are more than a second apart, so keys and locks may expire early.
          description: Check NTP.

      - alert: RingstoreMoveStuck
        expr: min by (job) (ringstore_settled and ringstore_member == 1) == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: A join or leave has not finished.
          description: The status page names the nodes that it waits for.

      - alert: RingstoreRepairStuck
        expr: max by (job) (ringstore_repair_backlog_partitions) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} partitions cannot be brought to every replica.'
          description: Start the nodes that are down, or look at their logs and disks.

      - alert: RingstorePurgeStuck
        expr: max by (job) (ringstore_horizon_age_seconds and ringstore_member == 1) > 86400
        labels: { severity: warning }
        annotations:
          summary: Deletes have freed no space for a day.
          description: Start or evict the member that is away.
