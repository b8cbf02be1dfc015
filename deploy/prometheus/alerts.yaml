# Name this file in Prometheus's `rule_files`. It expects one job for each cluster, whose name starts with `backsight`.
# docs/operations.md says what to do about each alert.
groups:
  - name: backsight
    rules:
      - alert: BacksightNodeDown
        expr: up{job=~"backsight.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: BacksightNodeNotReady
        expr: sum by (job, instance) (rate(backsight_call_duration_seconds_count{method="probe",code="503"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails its readiness probe."

      # The wait is long enough for a rolling upgrade, during which each release is a cluster of its own.
      - alert: BacksightClusterSplit
        expr: backsight_nodes_healthy < on (job) group_left count by (job) (backsight_nodes_healthy)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} can use only {{ $value }} of the nodes that are up."

      # A code has no series until its first call, which `increase` would miss. The part after `or` catches that one.
      - alert: BacksightDataLoss
        expr: >-
          sum by (job, instance) (
            increase(backsight_call_duration_seconds_count{code="DataLoss"}[15m]) > 0
            or backsight_call_duration_seconds_count{code="DataLoss"}
              unless last_over_time(backsight_call_duration_seconds_count{code="DataLoss"}[1h] offset 15m)
          )
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found a damaged or missing object in the store."

      - alert: BacksightInternalError
        expr: >-
          sum by (job, instance) (
            increase(backsight_call_duration_seconds_count{code="Internal"}[15m]) > 0
            or backsight_call_duration_seconds_count{code="Internal"}
              unless last_over_time(backsight_call_duration_seconds_count{code="Internal"}[1h] offset 15m)
          )
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} failed a call through a fault of its own."

      - alert: BacksightQueriesWaiting
        expr: backsight_queries_waiting > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Queries keep waiting for a turn on {{ $labels.instance }}."

      - alert: BacksightReadersStalled
        expr: backsight_queries_stalled > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Clients of {{ $labels.instance }} keep leaving results unread."

      - alert: BacksightQueryMemoryFull
        expr: backsight_query_memory_usage_bytes / backsight_query_memory_limit_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Queries on {{ $labels.instance }} hold {{ $value | humanizePercentage }} of --query-memory."

      - alert: BacksightJobMemoryFull
        expr: backsight_job_memory_usage_bytes / backsight_job_memory_limit_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Jobs on {{ $labels.instance }} hold {{ $value | humanizePercentage }} of --job-memory."

      - alert: BacksightSpillNearlyFull
        expr: backsight_spill_usage_bytes / backsight_spill_limit_bytes > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Spills on {{ $labels.instance }} take {{ $value | humanizePercentage }} of --spill-limit."

      - alert: BacksightConnectionsRefused
        expr: increase(backsight_connections_refused_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} could not accept a connection."
