# Scrapes the four roles at their default addresses, or `ims dev --http 127.0.0.1:9100`.
# docs/operate/monitoring.md has the command.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: ims
    static_configs:
      - targets: ["127.0.0.1:9100", "127.0.0.1:9101", "127.0.0.1:9102", "127.0.0.1:9103"]
