# Three nodes. They need the secret `ringstore-certs`, and clients reach them by the service `ringstore`.
apiVersion: v1
kind: Service
metadata:
  name: ringstore
spec:
  selector: { app: ringstore }
  ports:
    - { name: store, port: 9001 }
    - { name: http, port: 8001 }
    - { name: redis, port: 7001 }
    - { name: s3, port: 9101 }
---
# This name lists every pod, ready or not, so that nodes find each other before they can serve.
apiVersion: v1
kind: Service
metadata:
  name: ringstore-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: ringstore }
  ports:
    - { name: store, port: 9001 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ringstore
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: ringstore }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ringstore
spec:
  serviceName: ringstore-nodes
  replicas: 3
  # No node is ready until others are up, so they cannot start in turn.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: ringstore }
  template:
    metadata:
      labels: { app: ringstore }
    spec:
      terminationGracePeriodSeconds: 30
      securityContext: { runAsNonRoot: true, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch }
      # Two copies on one machine would be lost together.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: ringstore }
      containers:
        - name: store
          image: ringstore
          imagePullPolicy: IfNotPresent
          env:
            - name: RINGSTORE_NODE_ID
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - { name: RINGSTORE_SEED, value: 'ringstore-nodes:9001' }
            - { name: RINGSTORE_JOIN, value: '1' }
            # Keep this at the number of replicas of the first start.
            - { name: RINGSTORE_BOOTSTRAP, value: '3' }
          readinessProbe:
            httpGet: { scheme: HTTPS, port: 8001, path: /healthz }
            periodSeconds: 2
          startupProbe:
            httpGet: { scheme: HTTPS, port: 8001, path: /livez }
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { scheme: HTTPS, port: 8001, path: /livez }
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: { memory: 512Mi }
          volumeMounts:
            - { name: data, mountPath: /var/lib/ringstore }
            - { name: certs, mountPath: /etc/ringstore/certs, readOnly: true }
      volumes:
        - name: certs
          secret: { secretName: ringstore-certs, defaultMode: 288 } # 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
