# promtool test rules deploy/prometheus/alerts-test.yaml
#
# In each test the node `a` is in trouble, and the others are not.
rule_files: [alerts.yaml]

tests:
  - name: a node is down for longer than a restart takes
    interval: 1m
    input_series:
      - series: 'up{job="backsight",instance="a"}'
        values: 1 0x9
      - series: 'up{job="backsight",instance="b"}'
        values: 1 0 1x8
      - series: 'up{job="other",instance="x"}'
        values: 0x10
    alert_rule_test:
      - {alertname: BacksightNodeDown, eval_time: 2m, exp_alerts: []}
      - alertname: BacksightNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: critical}
            exp_annotations: {summary: a does not answer scrapes.}

  - name: a node keeps failing its probe
    interval: 1m
    input_series:
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="a",method="probe",code="503"}'
        values: 0+6x10
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="b",method="probe",code="503"}'
        values: 0 6x9
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="b",method="probe",code="200"}'
        values: 0+6x10
    alert_rule_test:
      - {alertname: BacksightNodeNotReady, eval_time: 5m, exp_alerts: []}
      - alertname: BacksightNodeNotReady
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: critical}
            exp_annotations: {summary: a fails its readiness probe.}

  - name: a node cannot use a peer that is up
    interval: 1m
    input_series:
      - series: 'backsight_nodes_healthy{job="backsight",instance="a"}'
        values: 1x20
      - series: 'backsight_nodes_healthy{job="backsight",instance="b"}'
        values: 2x20
      - series: 'backsight_nodes_healthy{job="other",instance="x"}'
        values: 1x20
    alert_rule_test:
      - {alertname: BacksightClusterSplit, eval_time: 14m, exp_alerts: []}
      - alertname: BacksightClusterSplit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: warning}
            exp_annotations: {summary: a can use only 1 of the nodes that are up.}

  - name: the first call with the code DataLoss
    interval: 1m
    input_series:
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="a",code="DataLoss"}'
        values: _x5 1x30
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="b",code="Ok"}'
        values: 0+9x35
    alert_rule_test:
      - {alertname: BacksightDataLoss, eval_time: 4m, exp_alerts: []}
      - alertname: BacksightDataLoss
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: critical}
            exp_annotations: {summary: a found a damaged or missing object in the store.}
      - {alertname: BacksightDataLoss, eval_time: 21m, exp_alerts: []}

  - name: a later call with the code DataLoss, and none for a gap in the scrapes
    interval: 1m
    input_series:
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="a",code="DataLoss"}'
        values: 1x39 2x20
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="b",code="DataLoss"}'
        values: 1x15 _x20 1x25
    alert_rule_test:
      - {alertname: BacksightDataLoss, eval_time: 39m, exp_alerts: []}
      - alertname: BacksightDataLoss
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: critical}
            exp_annotations: {summary: a found a damaged or missing object in the store.}
      - {alertname: BacksightDataLoss, eval_time: 56m, exp_alerts: []}

  - name: the first call with the code Internal
    interval: 1m
    input_series:
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="a",code="Internal"}'
        values: _x5 1x30
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="b",code="Ok"}'
        values: 0+9x35
    alert_rule_test:
      - {alertname: BacksightInternalError, eval_time: 4m, exp_alerts: []}
      - alertname: BacksightInternalError
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: warning}
            exp_annotations: {summary: a failed a call through a fault of its own.}
      - {alertname: BacksightInternalError, eval_time: 21m, exp_alerts: []}

  - name: a later call with the code Internal, and none for a gap in the scrapes
    interval: 1m
    input_series:
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="a",code="Internal"}'
        values: 1x39 2x20
      - series: 'backsight_call_duration_seconds_count{job="backsight",instance="b",code="Internal"}'
        values: 1x15 _x20 1x25
    alert_rule_test:
      - {alertname: BacksightInternalError, eval_time: 39m, exp_alerts: []}
      - alertname: BacksightInternalError
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: warning}
            exp_annotations: {summary: a failed a call through a fault of its own.}
      - {alertname: BacksightInternalError, eval_time: 56m, exp_alerts: []}

  - name: the queue never empties
    interval: 1m
    input_series:
      - series: 'backsight_queries_waiting{job="backsight",instance="a"}'
        values: 3x15
      - series: 'backsight_queries_waiting{job="backsight",instance="b"}'
        values: 9x5 0 9x8
    alert_rule_test:
      - {alertname: BacksightQueriesWaiting, eval_time: 9m, exp_alerts: []}
      - alertname: BacksightQueriesWaiting
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: warning}
            exp_annotations: {summary: Queries keep waiting for a turn on a.}

  - name: readers stay stalled
    interval: 1m
    input_series:
      - series: 'backsight_queries_stalled{job="backsight",instance="a"}'
        values: 1x35
      - series: 'backsight_queries_stalled{job="backsight",instance="b"}'
        values: 8x10 0x25
    alert_rule_test:
      - {alertname: BacksightReadersStalled, eval_time: 29m, exp_alerts: []}
      - alertname: BacksightReadersStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: info}
            exp_annotations: {summary: Clients of a keep leaving results unread.}

  - name: query memory stays full
    interval: 1m
    input_series:
      - series: 'backsight_query_memory_usage_bytes{job="backsight",instance="a"}'
        values: 95x20
      - series: 'backsight_query_memory_limit_bytes{job="backsight",instance="a"}'
        values: 100x20
      - series: 'backsight_query_memory_usage_bytes{job="backsight",instance="b"}'
        values: 85x20
      - series: 'backsight_query_memory_limit_bytes{job="backsight",instance="b"}'
        values: 100x20
    alert_rule_test:
      - {alertname: BacksightQueryMemoryFull, eval_time: 14m, exp_alerts: []}
      - alertname: BacksightQueryMemoryFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: warning}
            exp_annotations: {summary: Queries on a hold 95% of --query-memory.}

  - name: job memory stays full
    interval: 1m
    input_series:
      - series: 'backsight_job_memory_usage_bytes{job="backsight",instance="a"}'
        values: 95x20
      - series: 'backsight_job_memory_limit_bytes{job="backsight",instance="a"}'
        values: 100x20
      - series: 'backsight_job_memory_usage_bytes{job="backsight",instance="b"}'
        values: 85x20
      - series: 'backsight_job_memory_limit_bytes{job="backsight",instance="b"}'
        values: 100x20
    alert_rule_test:
      - {alertname: BacksightJobMemoryFull, eval_time: 14m, exp_alerts: []}
      - alertname: BacksightJobMemoryFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: warning}
            exp_annotations: {summary: Jobs on a hold 95% of --job-memory.}

  - name: spills near their limit
    interval: 1m
    input_series:
      - series: 'backsight_spill_usage_bytes{job="backsight",instance="a"}'
        values: 85x20
      - series: 'backsight_spill_limit_bytes{job="backsight",instance="a"}'
        values: 100x20
      - series: 'backsight_spill_usage_bytes{job="backsight",instance="b"}'
        values: 75x20
      - series: 'backsight_spill_limit_bytes{job="backsight",instance="b"}'
        values: 100x20
    alert_rule_test:
      - {alertname: BacksightSpillNearlyFull, eval_time: 1m, exp_alerts: []}
      - alertname: BacksightSpillNearlyFull
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: warning}
            exp_annotations: {summary: Spills on a take 85% of --spill-limit.}

  - name: a connection is refused
    interval: 1m
    input_series:
      - series: 'backsight_connections_refused_total{job="backsight",instance="a"}'
        values: 0x4 1x20
      - series: 'backsight_connections_refused_total{job="backsight",instance="b"}'
        values: 0x25
    alert_rule_test:
      - {alertname: BacksightConnectionsRefused, eval_time: 4m, exp_alerts: []}
      - alertname: BacksightConnectionsRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: backsight, instance: a, severity: critical}
            exp_annotations: {summary: a could not accept a connection.}
      - {alertname: BacksightConnectionsRefused, eval_time: 16m, exp_alerts: []}
