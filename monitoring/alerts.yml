# Alert rules for Prometheus. Give each cluster a job of its own. docs/monitoring.md lists the metrics.
groups:
  - name: flotilla-cluster
    # Each node has its own view. The best among the ready nodes counts, so that one that is cut off raises only
    # FlotillaNodeDown. If none is ready the worst counts, since a node outside the cluster sees nothing wrong.
    rules:
      - alert: FlotillaRangesUnavailable
        expr: >-
          (min by (job) (flotilla_ranges_unavailable and flotilla_ready == 1)
          or max by (job) (flotilla_ranges_unavailable)) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} ranges of {{ $labels.job }} have no leader or no majority"
          description: Start the nodes that `flotilla status` shows as down. If they are lost, see `flotilla recover`.
      - alert: FlotillaRangesUnderReplicated
        expr: >-
          (min by (job) (flotilla_ranges_under_replicated and flotilla_ready == 1)
          or max by (job) (flotilla_ranges_under_replicated)) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} ranges of {{ $labels.job }} have too few voters up"
          description: Add a node if there are too few. If the repair is slow, raise snapshot.rate.
      - alert: FlotillaNodeDown
        expr: >-
          (min by (job) (flotilla_nodes_down and flotilla_ready == 1)
          or max by (job) (flotilla_nodes_down)) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} nodes of {{ $labels.job }} are out of contact"
          description: Start the nodes that `flotilla status` shows as down, or decommission them.
      - alert: FlotillaReplicasDiffer
        expr: sum by (job) (increase(flotilla_replicas_differing_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: Replicas in {{ $labels.job }} were found to differ
          description: Run `flotilla check`, and suspect the hardware of the node that it names.
      - alert: FlotillaFrequentElections
        expr: sum by (job) (rate(flotilla_elections_total[2m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Ranges of {{ $labels.job }} keep losing their leaders
          description: The console and the logs give the cause of each election.

  - name: flotilla-node
    rules:
      - alert: FlotillaNodeNotScraped
        expr: up == 0 and on (job, instance) last_over_time(flotilla_ready[1d])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Prometheus cannot reach {{ $labels.instance }}
          description: The node has stopped, or the way to it is broken. No other alert on it can fire.
      - alert: FlotillaNodeNotReady
        expr: flotilla_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs, but is not ready"
          description: Its /health/ready says why.
      - alert: FlotillaDiskFilling
        expr: flotilla_disk_free_bytes / flotilla_disk_size_bytes < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.instance }} has {{ $value | humanizePercentage }} free
          description: Add a node, grow the disk, or delete data.
      - alert: FlotillaDiskFull
        expr: flotilla_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is spending its reserve of disk space"
          description: Make room. A range takes no more data once a majority of its voters is full.
      - alert: FlotillaDiskDamaged
        expr: flotilla_disk_damaged == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has found damage in its files"
          description: "`flotilla status` names the file, and says how to rebuild the node."
      - alert: FlotillaSlowLogSyncs
        expr: histogram_quantile(0.99, rate(flotilla_log_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One log sync in a hundred on {{ $labels.instance }} takes {{ $value | humanizeDuration }}
          description: The disk is overloaded or failing.
      - alert: FlotillaShortOfCpu
        expr: histogram_quantile(0.99, rate(flotilla_tick_delay_seconds_bucket[5m])) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Ticks on {{ $labels.instance }} come {{ $value | humanizeDuration }} late
          description: The process is starved or paused. At about a second, its ranges elect other leaders.
      - alert: FlotillaSlowRequests
        expr: histogram_quantile(0.99, rate(flotilla_request_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One {{ $labels.kind }} in a hundred on {{ $labels.instance }} takes {{ $value | humanizeDuration }}
          description: The console and the logs give the causes of slow requests.
      - alert: FlotillaSnapshotsFailing
        expr: rate(flotilla_snapshot_failures_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps failing to deliver snapshots"
          description: "`flotilla snapshot list` and the node's log say why."
      - alert: FlotillaCertificateExpiring
        expr: (flotilla_tls_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}
          description: Renew it with `flotilla cert node --replace`, and copy it over the old one. The node needs no restart.
