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
    promql_expr_test:
      - expr: count by (job) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{job="sick"}', value: 14}]
