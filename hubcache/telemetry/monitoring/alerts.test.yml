# Unit tests of alerts.yml. Run them with: promtool test rules alerts.test.yml
# Each has a healthy series beside the faulty one, and only the faulty one may fire.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a problem is listed, and then mended
    interval: 1m
    input_series:
      - {series: 'hubcache_problem_info{cluster="a", problem="r1 is cut off"}', values: _ 1 stale}
    alert_rule_test:
      - {eval_time: 0m, alertname: HubcacheProblem}
      - eval_time: 1m
        alertname: HubcacheProblem
        exp_alerts:
          - exp_labels: {severity: warning, cluster: a, problem: r1 is cut off}
            exp_annotations: {summary: "In a, r1 is cut off."}
      - {eval_time: 2m, alertname: HubcacheProblem}

  - name: a controller dies while Prometheus still has its targets
    interval: 1m
    input_series:
      - {series: 'up{job="hubcache", role="controller", cluster="a"}', values: 1 1 0x5}
      - {series: 'up{job="hubcache", role="edge", cluster="a", site="r1"}', values: 1 1 0x5}
      - {series: 'up{job="hubcache-b", role="controller", cluster="b"}', values: 1x7}
      - {series: 'up{job="other", role="controller", cluster="c"}', values: 0x7}
    alert_rule_test:
      - {eval_time: 2m, alertname: HubcacheControllerDown}
      - eval_time: 3m
        alertname: HubcacheControllerDown
        exp_alerts:
          - exp_labels: {severity: critical, job: hubcache, role: controller, cluster: a}
            exp_annotations:
              summary: The controller of a does not answer, so nothing is re-planned.
      - {eval_time: 6m, alertname: HubcacheControllerMissing}
      - {eval_time: 6m, alertname: HubcacheEdgeDown}

  - name: one of two controllers dies and takes its targets with it
    interval: 1m
    input_series:
      - {series: 'up{job="hubcache", role="controller", cluster="a"}', values: 1 1 stale}
      - {series: 'up{job="hubcache", role="controller", cluster="b"}', values: 1x30}
    alert_rule_test:
      - {eval_time: 3m, alertname: HubcacheControllerMissing}
      - eval_time: 30m
        alertname: HubcacheControllerMissing
        exp_alerts:
          - exp_labels: {severity: critical, cluster: a}
            exp_annotations: {summary: Service discovery finds no controller for a.}

  - name: no controller has ever been found
    interval: 1m
    input_series:
      - {series: 'up{job="other", role="controller"}', values: 1x5}
    alert_rule_test:
      - eval_time: 3m
        alertname: HubcacheControllerMissing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Service discovery finds no controller.}

  - name: planning and reloads
    interval: 1m
    input_series:
      - {series: 'hubcache_solve_failures_total{cluster="a"}', values: 0 0 1x20}
      - {series: 'hubcache_solve_failures_total{cluster="b"}', values: 3x20}
      - {series: 'hubcache_demand_reports_dropped_total{cluster="a"}', values: 0+10x20}
      - {series: 'hubcache_demand_reports_dropped_total{cluster="b"}', values: 0 50x20}
      - {series: 'hubcache_config_reloads_total{instance="hub", result="failure"}', values: 0 1x20}
      - {series: 'hubcache_config_reloads_total{instance="hub", result="success"}', values: 0 1x20}
      - {series: 'hubcache_edge_reloads_total{instance="hub/r1", result="failed"}', values: 0 1x20}
      - {series: 'hubcache_edge_reloads_total{instance="hub/r2", result="ok"}', values: 0 1x20}
    alert_rule_test:
      - eval_time: 3m
        alertname: HubcacheSolvesFailing
        exp_alerts:
          - exp_labels: {severity: warning, cluster: a}
            exp_annotations: {summary: "The strategy of a fails, so the last plan stays."}
      - {eval_time: 15m, alertname: HubcacheSolvesFailing}
      - eval_time: 7m
        alertname: HubcachePlannerBehind
        exp_alerts:
          - exp_labels: {severity: warning, cluster: a}
            exp_annotations: {summary: The controller of a drops demand reports.}
      - eval_time: 3m
        alertname: HubcacheReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: hub, result: failure}
            exp_annotations: {summary: hub refused the new cluster file and kept the old one.}
          - exp_labels: {severity: warning, instance: hub/r1, result: failed}
            exp_annotations: {summary: hub/r1 refused the new cluster file and kept the old one.}

  - name: links
    interval: 1m
    input_series:
      - {series: 'hubcache_link_up{from="r0", to="r1"}', values: 1 0x5}
      - {series: 'hubcache_link_up{from="r1", to="r0"}', values: 1 1 0 1 1}
      - {series: 'hubcache_link_load_bytes_per_second{from="r0", to="r2"}', values: 95x10}
      - {series: 'hubcache_link_capacity_bytes_per_second{from="r0", to="r2"}', values: 100x10}
      - {series: 'hubcache_link_load_bytes_per_second{from="r2", to="r0"}', values: 85x10}
      - {series: 'hubcache_link_capacity_bytes_per_second{from="r2", to="r0"}', values: 100x10}
      - {series: 'hubcache_link_load_bytes_per_second{from="r0", to="unrated"}', values: 999x10}
      - {series: 'hubcache_backhaul_load_bytes_per_second{site="r0"}', values: 95x10}
      - {series: 'hubcache_backhaul_capacity_bytes_per_second{site="r0"}', values: 100x10}
      - {series: 'hubcache_backhaul_load_bytes_per_second{site="r3"}', values: 95x10}
      - {series: 'hubcache_backhaul_capacity_bytes_per_second{site="r3"}', values: 200x10}
    alert_rule_test:
      - eval_time: 6m
        alertname: HubcacheBackhaulSaturated
        exp_alerts:
          - exp_labels: {severity: warning, site: r0}
            exp_annotations: {summary: The backhaul of r0 is over 90% full.}
      - eval_time: 2m
        alertname: HubcacheLinkDown
        exp_alerts:
          - exp_labels: {severity: warning, from: r0, to: r1}
            exp_annotations: {summary: The link from r0 to r1 is down.}
      - eval_time: 6m
        alertname: HubcacheLinkSaturated
        exp_alerts:
          - exp_labels: {severity: warning, from: r0, to: r2}
            exp_annotations: {summary: The link from r0 to r2 is over 90% full.}

  - name: fades and shared radios
    interval: 1m
    input_series:
      - {series: 'hubcache_link_configured_bytes_per_second{from="r0", to="r1"}', values: 100x10}
      - {series: 'hubcache_link_estimated_bytes_per_second{from="r0", to="r1"}', values: 20x10}
      - {series: 'hubcache_link_configured_bytes_per_second{from="r0", to="r2"}', values: 100x10}
      - {series: 'hubcache_link_estimated_bytes_per_second{from="r0", to="unrated"}', values: 9x10}
      - {series: 'hubcache_link_utilisation_ratio{from="r0", to="r1"}', values: 0.95x10}
      - {series: 'hubcache_link_utilisation_ratio{from="r0", to="r2"}', values: 0.95x10}
      - {series: 'hubcache_link_utilisation_ratio{from="r0", to="r3"}', values: 0.85x10}
      - {series: 'hubcache_link_radio_info{from="r0", to="r1", radio="north"}', values: 1x10}
      - {series: 'hubcache_link_radio_info{from="r0", to="r2", radio="north"}', values: 1x10}
      - {series: 'hubcache_link_radio_info{from="r0", to="r3", radio="south"}', values: 1x10}
    alert_rule_test:
      - eval_time: 2m
        alertname: HubcacheLinkFaded
        exp_alerts:
          - exp_labels: {severity: warning, from: r0, to: r1}
            exp_annotations:
              summary: The link from r0 to r1 has faded to about 20% of its rate, with no report.
      - eval_time: 6m
        alertname: HubcacheRadioSaturated
        exp_alerts:
          - exp_labels: {severity: warning, radio: north}
            exp_annotations: {summary: The shared radio north is over 90% full.}

  - name: switches
    interval: 1m
    input_series:
      - {series: 'hubcache_switch_connected{site="r1"}', values: 1 0x5}
      - {series: 'hubcache_switch_connected{site="r2"}', values: 1 1 0 1}
      - {series: 'hubcache_openflow_errors_total{site="r1"}', values: 0 2x5}
      - {series: 'hubcache_openflow_errors_total{site="r2"}', values: 0x5}
      - {series: 'hubcache_switch_rules_omitted{site="r1"}', values: 12x20}
      - {series: 'hubcache_switch_rules_omitted{site="r2"}', values: 0x20}
    alert_rule_test:
      - eval_time: 2m
        alertname: HubcacheSwitchDisconnected
        exp_alerts:
          - exp_labels: {severity: critical, site: r1}
            exp_annotations: {summary: The switch of r1 is not connected to the controller.}
      - eval_time: 2m
        alertname: HubcacheOpenFlowErrors
        exp_alerts:
          - exp_labels: {severity: warning, site: r1}
            exp_annotations: {summary: The switch of r1 refuses commands.}
      - eval_time: 16m
        alertname: HubcacheRulesOmitted
        exp_alerts:
          - exp_labels: {severity: info, site: r1}
            exp_annotations: {summary: The switch of r1 has no room for 12 steering rules.}

  - name: edges
    interval: 1m
    input_series:
      - {series: 'hubcache_site_edge_up{site="r1"}', values: 1 0x5}
      - {series: 'hubcache_site_edge_up{site="r2"}', values: 1x5}
      - {series: 'hubcache_edge_disk_errors_total{site="r1"}', values: 0 1x5}
      - {series: 'hubcache_edge_disk_errors_total{site="r2"}', values: 0x5}
    alert_rule_test:
      - eval_time: 2m
        alertname: HubcacheEdgeDown
        exp_alerts:
          - exp_labels: {severity: critical, site: r1}
            exp_annotations: {summary: The edge of r1 is not reporting.}
      - eval_time: 2m
        alertname: HubcacheDiskErrors
        exp_alerts:
          - exp_labels: {severity: warning, site: r1}
            exp_annotations: {summary: The edge of r1 cannot write to its cache directory.}

  - name: what players get
    interval: 1m
    input_series:
      - {series: 'hubcache_edge_failed_requests_total{site="r1"}', values: 0+10x10}
      - {series: 'hubcache_edge_requests_total{site="r1", source="local"}', values: 0+60x10}
      - {series: 'hubcache_edge_requests_total{site="r1", source="peer"}', values: 0+30x10}
      - {series: 'hubcache_edge_failed_requests_total{site="r2"}', values: 0+1x10}
      - {series: 'hubcache_edge_requests_total{site="r2", source="local"}', values: 0+999x10}
      - {series: 'hubcache_edge_fetch_duration_seconds_bucket{site="r1", le="2.5"}', values: 0+90x10}
      - {series: 'hubcache_edge_fetch_duration_seconds_bucket{site="r1", le="5.0"}', values: 0+99x10}
      - {series: 'hubcache_edge_fetch_duration_seconds_bucket{site="r1", le="+Inf"}', values: 0+99x10}
      - {series: 'hubcache_edge_fetch_duration_seconds_bucket{site="r2", le="2.5"}', values: 0+97x10}
      - {series: 'hubcache_edge_fetch_duration_seconds_bucket{site="r2", le="5.0"}', values: 0+99x10}
      - {series: 'hubcache_edge_fetch_duration_seconds_bucket{site="r2", le="+Inf"}', values: 0+99x10}
      - {series: 'hubcache_edge_origin_errors_total{site="r0", reason="status"}', values: 0+10x10}
      - {series: 'hubcache_edge_origin_requests_total{site="r0"}', values: 0+100x10}
      - {series: 'hubcache_edge_origin_errors_total{site="r3", reason="status"}', values: 0+1x10}
      - {series: 'hubcache_edge_origin_requests_total{site="r3"}', values: 0+100x10}
    alert_rule_test:
      - eval_time: 8m
        alertname: HubcacheRequestsFailing
        exp_alerts:
          - exp_labels: {severity: critical, site: r1}
            exp_annotations: {summary: 10% of the requests at r1 fail.}
      - eval_time: 8m
        alertname: HubcacheFetchesSlow
        exp_alerts:
          - exp_labels: {severity: warning, site: r1}
            exp_annotations: {summary: Over 5% of the fetches at r1 take more than 2.5 s.}
      - eval_time: 8m
        alertname: HubcacheOriginErrors
        exp_alerts:
          - exp_labels: {severity: warning, site: r0}
            exp_annotations: {summary: Over 5% of the requests from r0 to an origin fail.}

  - name: a certificate runs out
    interval: 1m
    input_series:
      - {series: 'hubcache_edge_certificate_expiry_timestamp_seconds{site="r1"}', values: 1209900x10}
      - {series: 'hubcache_edge_certificate_expiry_timestamp_seconds{site="r2"}', values: 7776000x10}
      - {series: 'hubcache_edge_certificate_expiry_timestamp_seconds{site="r3"}', values: Inf Inf Inf Inf Inf Inf Inf}
    alert_rule_test:
      - {eval_time: 4m, alertname: HubcacheCertificateExpiring}
      - eval_time: 6m
        alertname: HubcacheCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, site: r1}
            exp_annotations:
              summary: A certificate at r1 has under 14 days left. The edge's log names it.
