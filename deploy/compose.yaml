# Three nodes on one machine. Other services on this network reach them by the name `ringstore`.
name: ringstore

x-node: &node
  image: ringstore
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    admin:
      condition: service_completed_successfully
  networks:
    default:
      aliases: [ringstore]
  environment:
    RINGSTORE_SEED: ringstore:9001
    RINGSTORE_JOIN: '1'
    RINGSTORE_BOOTSTRAP: '3'
  healthcheck:
    test:
      - CMD
      - node
      - -e
      - https.get('https://localhost:8001/healthz', { rejectUnauthorized:false }, (r) => process.exit(+(r.statusCode != 200)))
    interval: 10s

services:
  # It makes the credentials, and hands the nodes theirs. `docker compose run --rm admin testclient …` administers.
  admin:
    image: ringstore
    command:
      - sh
      - -c
      - store certs /etc/ringstore/credentials ringstore,localhost && cp /etc/ringstore/credentials/ringstore/* /etc/ringstore/certs/
    environment:
      RINGSTORE_CERTS: /etc/ringstore/credentials/client
    volumes: ['credentials:/etc/ringstore/credentials', 'certs:/etc/ringstore/certs']
  node1:
    <<: *node
    volumes: ['data1:/var/lib/ringstore', 'certs:/etc/ringstore/certs:ro']
    ports: ['127.0.0.1:8001:8001', '127.0.0.1:7001:7001', '127.0.0.1:9101:9101']
  node2:
    <<: *node
    volumes: ['data2:/var/lib/ringstore', 'certs:/etc/ringstore/certs:ro']
  node3:
    <<: *node
    volumes: ['data3:/var/lib/ringstore', 'certs:/etc/ringstore/certs:ro']

volumes:
  credentials:
  certs:
  data1:
  data2:
  data3:
