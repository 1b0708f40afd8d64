# Scrapes one Tercet cluster; see docs/monitoring.md. For each further cluster, add a job whose
# name starts with "tercet".

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tercet
    # The --http address of every router and node goes in this file.
    file_sd_configs:
      - files: [targets.json]
    # With authentication on, a file that holds a read token:
    # authorization: {credentials_file: read.token}
    # With TLS:
    # scheme: https
    # tls_config: {ca_file: ca.pem}
