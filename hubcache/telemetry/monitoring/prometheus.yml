# Prometheus for hubcache. Start it with: prometheus --config.file=prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The controller lists itself and every edge, labelled with `cluster` and `role`, and each edge
  # with its `site`. The alert rules need the job's name to start with "hubcache".
  - job_name: hubcache
    # With controller.token_file set, uncomment this line for the scrapes...
    # authorization: {type: Bearer, credentials_file: token}
    # With controller.api_tls set, uncomment both tls_config lines, and write https:// below.
    # tls_config: {ca_file: ca.pem}
    http_sd_configs:
      - url: http://127.0.0.1:8470/v1/targets
        refresh_interval: 30s
        # ...and this one for the discovery, where Prometheus 2.42 has no default `type`.
        # authorization: {type: Bearer, credentials_file: token}
        # tls_config: {ca_file: ca.pem}
    # The controller is scraped more often than the edges, so that a problem alerts within seconds.
    relabel_configs:
      - {source_labels: [role], regex: controller, target_label: __scrape_interval__, replacement: 2s}
      - {source_labels: [role], regex: controller, target_label: __scrape_timeout__, replacement: 2s}

  # Each further cluster is a job of its own, with its own token and those two relabellings.
  # - job_name: hubcache-north
  #   authorization: {type: Bearer, credentials_file: north.token}
  #   tls_config: {ca_file: ca.pem}
  #   http_sd_configs:
  #     - url: https://north.example:8470/v1/targets
  #       tls_config: {ca_file: ca.pem}
  #       authorization: {type: Bearer, credentials_file: north.token}
  #   scheme: https
  #   # Listed here too, a controller is reported down even if it has never answered.
  #   static_configs:
  #     - {targets: ["north.example:8470"], labels: {role: controller}}
  #   # `cluster` is the hub's name unless you set it, and no two clusters may share one.
  #   relabel_configs:
  #     - {target_label: cluster, replacement: north}
