# A whole stack to try: docker compose -f deploy/compose.yaml up --build
#
#   http://localhost:9464  the live page of `watch`, on the telemetry of six servers
#   http://localhost:9465  the live page of `run`, on four sensors
#   http://localhost:9093  Alertmanager, with the incident that is open
#   http://localhost:3000  Grafana
#   http://localhost:9090  Prometheus and its alerts
#
# Nothing here has a password, so ports are published on loopback only.
name: rfm-stream

x-rfm-stream: &rfm-stream
  build:
    context: ..
    dockerfile: deploy/docker/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-daemon: &daemon
  <<: *rfm-stream
  restart: unless-stopped
  stop_grace_period: 40s
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/healthz')"]
    interval: 15s
    timeout: 10s
    start_period: 30s

services:
  kafka:
    image: apache/kafka:4.1.2
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # The simulator never stops, and must not fill the disk.
      KAFKA_LOG_RETENTION_BYTES: "1073741824"
      KAFKA_LOG_SEGMENT_BYTES: "134217728"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  # Makes the input topic and ends, since a daemon refuses a topic that does not exist.
  metrics-topic:
    <<: *rfm-stream
    command: simulate --to kafka://kafka:9092/metrics --rows 0
    depends_on:
      kafka: {condition: service_healthy}

  # Ten days of the past, and then a row a minute for each server.
  telemetry:
    <<: *rfm-stream
    command: simulate telemetry --to kafka://kafka:9092/metrics --follow
    depends_on:
      metrics-topic: {condition: service_completed_successfully}

  watcher:
    <<: *daemon
    command: >-
      watch kafka://kafka:9092/metrics --job servers --notify alertmanager+http://alertmanager:9093
    ports: ["127.0.0.1:9464:9464"]
    depends_on:
      metrics-topic: {condition: service_completed_successfully}

  topic:
    <<: *rfm-stream
    command: simulate --to kafka://kafka:9092/readings --rows 0
    depends_on:
      kafka: {condition: service_healthy}

  simulator:
    <<: *rfm-stream
    command: >-
      simulate scatter --to kafka://kafka:9092/readings
      --rate 4000 --keys 4 --outliers 0.01 --bursts 0.02 --burst-length 4000
    restart: unless-stopped
    depends_on:
      topic: {condition: service_completed_successfully}

  daemon:
    <<: *daemon
    command: >-
      run kafka://kafka:9092/readings --job sensors --key sensor --window 500
      --to kafka://kafka:9092/sensors.results --outliers kafka://kafka:9092/sensors.outliers
    ports: ["127.0.0.1:9465:9464"]
    depends_on:
      topic: {condition: service_completed_successfully}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/rfm-stream.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/rfm-stream.yaml:ro
      - ./grafana/dashboard.json:/etc/dashboards/rfm-stream.json:ro
