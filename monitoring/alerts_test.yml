# For `promtool test rules`: every alert fires for the job `sick`, and none for `well`.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'flotilla_ranges_unavailable{job="sick"}', values: 2+0x30}
      - {series: 'flotilla_ranges_unavailable{job="well"}', values: 0+0x30}
      - {series: 'flotilla_ranges_under_replicated{job="sick"}', values: 2+0x30}
      - {series: 'flotilla_ranges_under_replicated{job="well"}', values: 0+0x30}
      - {series: 'flotilla_nodes_down{job="sick"}', values: 1+0x30}
      - {series: 'flotilla_nodes_down{job="well"}', values: 0+0x30}
      - {series: 'flotilla_replicas_differing_total{job="sick"}', values: 0+1x30}
      - {series: 'flotilla_replicas_differing_total{job="well"}', values: 0+0x30}
      - {series: 'flotilla_elections_total{job="sick"}', values: 0+60x30}
      - {series: 'flotilla_elections_total{job="well"}', values: 9+0x30}
      - {series: 'up{job="sick"}', values: 0+0x30}
      - {series: 'up{job="well"}', values: 1+0x30}
      - {series: 'flotilla_ready{job="sick"}', values: 0+0x30}
      - {series: 'flotilla_ready{job="well"}', values: 1+0x30}
      - {series: 'flotilla_disk_free_bytes{job="sick"}', values: 10+0x30}
      - {series: 'flotilla_disk_free_bytes{job="well"}', values: 50+0x30}
      - {series: 'flotilla_disk_size_bytes{job="sick"}', values: 100+0x30}
      - {series: 'flotilla_disk_size_bytes{job="well"}', values: 100+0x30}
      - {series: 'flotilla_disk_full{job="sick"}', values: 1+0x30}
      - {series: 'flotilla_disk_full{job="well"}', values: 0+0x30}
      - {series: 'flotilla_disk_damaged{job="sick"}', values: 1+0x30}
      - {series: 'flotilla_disk_damaged{job="well"}', values: 0+0x30}
      - {series: 'flotilla_snapshot_failures_total{job="sick"}', values: 0+1x30}
      - {series: 'flotilla_snapshot_failures_total{job="well"}', values: 3+0x30}
      - {series: 'flotilla_log_sync_seconds_bucket{job="sick",le="1"}', values: 0+9x30}
      - {series: 'flotilla_log_sync_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x30}
      - {series: 'flotilla_log_sync_seconds_bucket{job="well",le="0.01"}', values: 0+9x30}
      - {series: 'flotilla_log_sync_seconds_bucket{job="well",le="+Inf"}', values: 0+9x30}
      - {series: 'flotilla_tick_delay_seconds_bucket{job="sick",le="1"}', values: 0+9x30}
      - {series: 'flotilla_tick_delay_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x30}
      - {series: 'flotilla_tick_delay_seconds_bucket{job="well",le="0.01"}', values: 0+9x30}
      - {series: 'flotilla_tick_delay_seconds_bucket{job="well",le="+Inf"}', values: 0+9x30}
      - {series: 'flotilla_request_seconds_bucket{job="sick",le="1"}', values: 0+9x30}
      - {series: 'flotilla_request_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x30}
      - {series: 'flotilla_request_seconds_bucket{job="well",le="0.01"}', values: 0+9x30}
      - {series: 'flotilla_request_seconds_bucket{job="well",le="+Inf"}', values: 0+9x30}
      - {series: 'flotilla_tls_expiry_timestamp_seconds{job="sick"}', values: 86400+0x30}
      - {series: 'flotilla_tls_expiry_timestamp_seconds{job="well"}', values: 0+0x30}
    promql_expr_test:
      - expr: count by (job) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{job="sick"}', value: 15}]

  # In `outage`, the one other node that answers is in no cluster. In `cut-off`, two nodes of three carry on.
  - interval: 1m
    input_series:
      - {series: 'flotilla_ranges_unavailable{job="outage",instance="1"}', values: 5+0x9}
      - {series: 'flotilla_ranges_unavailable{job="outage",instance="2"}', values: 0+0x9}
      - {series: 'flotilla_ready{job="outage",instance="1"}', values: 0+0x9}
      - {series: 'flotilla_ready{job="outage",instance="2"}', values: 0+0x9}
      - {series: 'flotilla_ranges_unavailable{job="cut-off",instance="1"}', values: 5+0x9}
      - {series: 'flotilla_ranges_unavailable{job="cut-off",instance="2"}', values: 0+0x9}
      - {series: 'flotilla_ready{job="cut-off",instance="1"}', values: 0+0x9}
      - {series: 'flotilla_ready{job="cut-off",instance="2"}', values: 1+0x9}
    promql_expr_test:
      - expr: count by (job) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{job="outage"}', value: 1}]
