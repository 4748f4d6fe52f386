global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

# One scrape job for each rfm-stream job, named rfm-NAME: the alerts and the dashboard sum by it.
scrape_configs:
  - job_name: rfm-servers
    static_configs:
      - targets: ["watcher:9464"]
  - job_name: rfm-sensors
    static_configs:
      - targets: ["daemon:9464"]
