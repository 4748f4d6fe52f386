global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

# One scrape job for each rfm-stream job, named rfm-NAME: the alerts and the dashboard sum by it.
scrape_configs:
  - job_name: rfm-sensors
    static_configs:
      - targets: ["daemon:9464"]
