# Alert rules for Prometheus. The thresholds are starting points; see docs/monitoring.md.

groups:
  - name: tercet
    rules:
      - alert: TercetMemberDown
        expr: up{job=~"tercet.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} does not answer scrapes'
          description: Start it again, or check the token and certificate that Prometheus uses.

      - alert: TercetNodeUnreachable
        expr: tercet_cluster_nodes_up < tercet_cluster_nodes
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The router {{ $labels.instance }} cannot reach every node
          description: '`tercet status` names the node. One more failure may stop writes.'

      - alert: TercetRouterNotReady
        expr: tercet_router_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The router {{ $labels.instance }} finds a group without a leader, or no cluster
          description: Its /ready page names the groups. Bring back a majority of their replicas.

      - alert: TercetRequestsFailing
        expr: >
          sum by (job, instance) (rate(tercet_request_failures_total{door!="member"}[5m]))
          > 0.02 * sum by (job, instance) (rate(tercet_requests_total{door!="member"}[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 2% of requests fail on {{ $labels.instance }}
          description: The "failed request" lines in its log give the causes.

      - alert: TercetOverloaded
        expr: sum by (job, instance) (rate(tercet_overload_refusals_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} keeps refusing requests as overload'
          description: The refusals name the limit. Slow the clients, raise it, or add routers or nodes.

      - alert: TercetSlowRequests
        expr: >
          histogram_quantile(0.99, sum by (job, method, le)
            (rate(tercet_request_duration_seconds_bucket{door!="member"}[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of {{ $labels.method }} requests take more than a second
          description: The "slow request" lines in the routers' logs say which.

      - alert: TercetFrequentElections
        expr: max by (job, group) (delta(tercet_raft_term[15m])) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Group {{ $labels.group }} keeps holding elections
          description: Look for a node that is short of CPU, has a slow disk or loses packets.

      - alert: TercetFollowerBehind
        expr: tercet_raft_follower_lag_entries > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.follower }} is far behind in group {{ $labels.group }}
          description: Check that it runs, and that its disk keeps up.

      - alert: TercetApplyBehind
        expr: tercet_raft_unapplied_entries > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} is slow to apply the log of group {{ $labels.group }}'
          description: Check its CPU and disk, or raise --buffer-mb.

      - alert: TercetReplicaFailed
        expr: tercet_replica_failed == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The replica of group {{ $labels.group }} on {{ $labels.instance }} has stopped
          description: It is rebuilt once the other replicas can stand in for it. Its log names the damage.

      - alert: TercetReplicaRebuilt
        expr: increase(tercet_replica_rebuilds_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} found a replica damaged, and put it in quarantine'
          description: Check its disk, and run `tercet verify`.

      - alert: TercetQuarantineKept
        expr: tercet_quarantine_bytes > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} has not finished rebuilding its damaged files'
          description: Check that the other replicas of its groups are up.

      - alert: TercetSlowFsync
        expr: histogram_quantile(0.99, rate(tercet_wal_fsync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of fsyncs on {{ $labels.instance }} take more than 250 ms
          description: Writes wait for them. Give the node a faster or a quieter disk.

      - alert: TercetDiskFilling
        expr: tercet_disk_free_bytes / tercet_disk_size_bytes < 0.15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.instance }} has under 15% free
          description: Add room or nodes, or keep less history.

      - alert: TercetDiskFull
        expr: tercet_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The disk of {{ $labels.instance }} is full
          description: Writes resume by themselves once it has room.

      - alert: TercetFilesRunningOut
        expr: process_open_fds{job=~"tercet.*"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} has used 80% of its file descriptors'
          description: Raise its limit, or find the client that opens so many connections.
