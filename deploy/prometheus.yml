# Merge this into your Prometheus configuration. The alert rules and the dashboard expect the job's name.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: flowstead
    scrape_interval: 15s
    # With TLS, add `scheme: https`.
    authorization:
      # The API key of a reader in all namespaces.
      credentials_file: flowstead.key
    static_configs:
      - targets: ["127.0.0.1:10000"]
