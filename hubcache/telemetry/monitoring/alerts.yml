# Alert rules for hubcache. Test them with: promtool test rules alerts.test.yml
groups:
  # The controller has waited to be sure of each, so this rule does not wait again.
  - name: hubcache-problems
    interval: 1s
    rules:
      - alert: HubcacheProblem
        expr: hubcache_problem_info
        labels: {severity: warning}
        annotations:
          summary: "In {{ $labels.cluster }}, {{ $labels.problem }}."

  - name: hubcache-controller
    rules:
      - alert: HubcacheControllerDown
        expr: up{job=~"hubcache.*", role="controller"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The controller of {{ $labels.cluster }} does not answer, so nothing is re-planned.

      # Prometheus forgets discovered targets when it restarts. If the controller is dead then,
      # there is no `up` to be 0.
      - alert: HubcacheControllerMissing
        expr: |
          (
            group by (cluster) (last_over_time(up{job=~"hubcache.*", role="controller"}[1d]))
            unless on (cluster) up{job=~"hubcache.*", role="controller"}
          )
          or absent(last_over_time(up{job=~"hubcache.*", role="controller"}[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Service discovery finds no controller{{ with $labels.cluster }} for {{ . }}{{ end }}.

      - alert: HubcacheSolvesFailing
        expr: increase(hubcache_solve_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The strategy of {{ $labels.cluster }} fails, so the last plan stays.

      - alert: HubcachePlannerBehind
        expr: rate(hubcache_demand_reports_dropped_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The controller of {{ $labels.cluster }} drops demand reports.

      - alert: HubcacheReloadFailed
        expr: |
          increase(hubcache_config_reloads_total{result="failure"}[15m]) > 0
          or increase(hubcache_edge_reloads_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused the new cluster file and kept the old one."

  - name: hubcache-network
    rules:
      - alert: HubcacheLinkDown
        expr: hubcache_link_up == 0
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: The link from {{ $labels.from }} to {{ $labels.to }} is down.

      - alert: HubcacheLinkSaturated
        expr: |
          avg_over_time(hubcache_link_load_bytes_per_second[2m])
          / hubcache_link_capacity_bytes_per_second > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The link from {{ $labels.from }} to {{ $labels.to }} is over 90% full.

      - alert: HubcacheRadioSaturated
        expr: |
          max by (cluster, radio) (
            avg_over_time(hubcache_link_utilisation_ratio[2m])
            * ignoring (radio) group_left (radio) hubcache_link_radio_info
          ) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The shared radio {{ $labels.radio }} is over 90% full.

      - alert: HubcacheLinkFaded
        expr: |
          hubcache_link_estimated_bytes_per_second / hubcache_link_configured_bytes_per_second < 0.8
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            The link from {{ $labels.from }} to {{ $labels.to }} has faded to about
            {{ $value | humanizePercentage }} of its rate, with no report.

      - alert: HubcacheBackhaulSaturated
        expr: |
          avg_over_time(hubcache_backhaul_load_bytes_per_second[2m])
          / hubcache_backhaul_capacity_bytes_per_second > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The backhaul of {{ $labels.site }} is over 90% full.

      - alert: HubcacheSwitchDisconnected
        expr: hubcache_switch_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The switch of {{ $labels.site }} is not connected to the controller.

      - alert: HubcacheOpenFlowErrors
        expr: increase(hubcache_openflow_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The switch of {{ $labels.site }} refuses commands.

      - alert: HubcacheRulesOmitted
        expr: hubcache_switch_rules_omitted > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: The switch of {{ $labels.site }} has no room for {{ $value }} steering rules.

  - name: hubcache-edges
    rules:
      # The controller's view, and not `up`: a dead controller stops every relayed scrape too.
      - alert: HubcacheEdgeDown
        expr: hubcache_site_edge_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The edge of {{ $labels.site }} is not reporting.

      - alert: HubcacheRequestsFailing
        expr: |
          sum by (cluster, site) (rate(hubcache_edge_failed_requests_total[5m]))
          / (
            sum by (cluster, site) (rate(hubcache_edge_failed_requests_total[5m]))
            + sum by (cluster, site) (rate(hubcache_edge_requests_total[5m]))
          ) > 0.01
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests at {{ $labels.site }} fail."

      - alert: HubcacheFetchesSlow
        expr: |
          histogram_quantile(
            0.95, sum by (cluster, site, le) (rate(hubcache_edge_fetch_duration_seconds_bucket[5m]))
          ) > 2.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the fetches at {{ $labels.site }} take more than 2.5 s.

      - alert: HubcacheOriginErrors
        expr: |
          sum by (cluster, site) (rate(hubcache_edge_origin_errors_total[5m]))
          / sum by (cluster, site) (rate(hubcache_edge_origin_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the requests from {{ $labels.site }} to an origin fail.

      - alert: HubcacheDiskErrors
        expr: increase(hubcache_edge_disk_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The edge of {{ $labels.site }} cannot write to its cache directory.

      - alert: HubcacheCertificateExpiring
        expr: hubcache_edge_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate at {{ $labels.site }} has under 14 days left. The edge's log names it.
