# Scrapes `ims dev`, or the four roles at their default addresses:
#   prometheus --config.file deploy/monitoring/prometheus.yaml --web.listen-address 127.0.0.1:9090
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: ims-dev
    static_configs:
      - targets: ["127.0.0.1:8080"]
  - job_name: ims
    static_configs:
      - targets: ["127.0.0.1:9100", "127.0.0.1:9101", "127.0.0.1:9102", "127.0.0.1:9103"]
