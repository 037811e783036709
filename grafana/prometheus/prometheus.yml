# What to add to Prometheus's own configuration.
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: tip
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9917"]
  # On nodes that run `tip cache mount`.
  # - job_name: tip-cache
  #   static_configs:
  #     - targets: ["127.0.0.1:9918"]
