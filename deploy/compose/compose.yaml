# Three nodes, an S3 server and an OpenTelemetry collector, on one machine. docs/operations.md has the commands.
#
# The nodes take tokens and TLS. Their traffic to S3 and to the collector is NOT encrypted, the collector takes data
# from anyone who reaches it, and the store is one volume with no second copy. Only the host's loopback gets ports.

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-node: &node
  <<: *confined
  # With no image name, each node gets a tag of its own, and the three builds share their layers.
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-trixie}
      BASE_IMAGE: ${BASE_IMAGE:-debian:trixie-slim}
  env_file: [secrets/s3.env]
  environment:
    BACKSIGHT_DATA: s3://backsight/store
    BACKSIGHT_PEERS: node1:7878,node2:7878,node3:7878
    BACKSIGHT_TOKEN_FILE: /run/secrets/tokens
    BACKSIGHT_TLS_CA: /run/secrets/ca.pem
    BACKSIGHT_TLS_CERT: /run/secrets/node.pem
    BACKSIGHT_TLS_KEY: /run/secrets/node.key
    # mem_limit must hold these three and 512 MiB more.
    BACKSIGHT_CACHE_SIZE: 512MiB
    BACKSIGHT_QUERY_MEMORY: 512MiB
    BACKSIGHT_JOB_MEMORY: 384MiB
    # By default each node could take half of the one disk that they share with the store.
    BACKSIGHT_SPILL_LIMIT: 10GiB
    BACKSIGHT_DRAIN: 25s
    AWS_ENDPOINT: http://s3:7070
    AWS_ALLOW_HTTP: "true"
    AWS_REGION: us-east-1
    OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4318
    OTEL_EXPORTER_OTLP_PROTOCOL: http/protobuf
  secrets: [tokens, ca.pem, node.pem, node.key]
  read_only: true
  # Spills and the inputs of jobs. Each node gets a volume of its own.
  volumes: [/var/tmp/backsight]
  mem_limit: 2g
  stop_grace_period: 35s
  healthcheck:
    test: [CMD, curl, --silent, --show-error, --fail, --cacert, /run/secrets/ca.pem, "https://127.0.0.1:7878/readyz"]
    interval: 10s
    timeout: 6s
    start_period: 1m
  depends_on:
    s3: {condition: service_healthy}
    collector: {condition: service_started}
  networks: [default, store]

services:
  node1:
    <<: *node
    command: [serve, --advertise, "node1:7878"]
    ports: ["127.0.0.1:${NODE1_PORT:-7001}:7878"]
  node2:
    <<: *node
    command: [serve, --advertise, "node2:7878"]
    ports: ["127.0.0.1:${NODE2_PORT:-7002}:7878"]
  node3:
    <<: *node
    command: [serve, --advertise, "node3:7878"]
    ports: ["127.0.0.1:${NODE3_PORT:-7003}:7878"]

  s3:
    <<: *confined
    image: ${S3_IMAGE:-versity/versitygw:v1.10.0}
    command: [posix, /buckets]
    env_file: [secrets/s3.env]
    # To this server each folder is a bucket, so mounting the volume makes one.
    volumes: ["store:/buckets/backsight"]
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, "7070"]
      interval: 5s
      timeout: 3s
    networks: [store]

  collector:
    <<: *confined
    image: ${COLLECTOR_IMAGE:-otel/opentelemetry-collector:0.158.0}
    command: [--config=/etc/collector.yaml]
    volumes: ["./collector.yaml:/etc/collector.yaml:ro"]
    read_only: true
    mem_limit: 512m
    # For the spans of clients on the host.
    ports: ["127.0.0.1:${COLLECTOR_PORT:-4318}:4318"]

networks:
  default: {}
  store:
    internal: true

volumes:
  store: {}

secrets:
  tokens: {file: secrets/tokens}
  ca.pem: {file: secrets/ca.pem}
  node.pem: {file: secrets/node.pem}
  node.key: {file: secrets/node.key}
