# Prometheus alert rules. The thresholds are starting points; alerts.test.yml tests them.
groups:
  - name: flowstead-server
    rules:
      - alert: FlowsteadDown
        expr: up{job="flowstead"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} can't be scraped. Check the server and the scraper's API key."

      - alert: FlowsteadStoreFailed
        expr: flowstead_system_service_up{service="transaction"} == 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} accepts no writes. Check its disk."

      - alert: FlowsteadDiskNearlyFull
        expr: flowstead_disk_free_bytes < 2 * flowstead_disk_reserve_bytes
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} will soon refuse writes. Make room on its disk."

      - alert: FlowsteadServiceDown
        expr: flowstead_system_service_up{service!="transaction"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.service }} is down. GET /v2/system/services/{{ $labels.service }}/status says why."

      - alert: FlowsteadActorsRestarting
        expr: increase(flowstead_actor_restarts_total[15m]) > 5
        labels:
          severity: warning
        annotations:
          summary: "Actors of the role {{ $labels.role }} keep restarting. See the server's log."

      - alert: FlowsteadCommitsSlow
        expr: histogram_quantile(0.9, rate(flowstead_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over a tenth of commits wait more than 250 ms for the disk."

      - alert: FlowsteadRequestsFailing
        expr: |
          sum without (status) (rate(flowstead_http_request_duration_seconds_count{status="5xx", route!~"/healthz|/readyz"}[5m]))
            / sum without (status) (rate(flowstead_http_request_duration_seconds_count[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 5% of {{ $labels.method }} {{ $labels.route }} get a 5xx."

  - name: flowstead-programs
    rules:
      # This includes a flow that is stopped, or was never started, while its inputs wait.
      - alert: FlowsteadFlowletStalled
        expr: flowstead_process_events_pending > 0 unless rate(flowstead_process_events_processed_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.app }}/{{ $labels.program }}/{{ $labels.component }} has inputs and processes none."

      - alert: FlowsteadFlowletBehind
        expr: flowstead_process_events_pending / (rate(flowstead_process_events_processed_total[5m]) > 0) > 300
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.app }}/{{ $labels.program }}/{{ $labels.component }} has over 5 minutes of work waiting."

      - alert: FlowsteadDeadLetters
        expr: flowstead_dead_letters > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.app }}/{{ $labels.program }}/{{ $labels.component }} has dead letters to replay or delete."

      - alert: FlowsteadEventsMissed
        expr: increase(flowstead_process_events_missed_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "Events were removed before {{ $labels.app }}/{{ $labels.program }}/{{ $labels.component }} read them."

      - alert: FlowsteadCallsFailing
        expr: rate(flowstead_query_failures_total[5m]) / rate(flowstead_query_requests_total[5m]) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 5% of calls to {{ $labels.app }}/{{ $labels.program }} fail. See its log."

      - alert: FlowsteadConnectorDown
        expr: flowstead_connector_up == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A connector has an error. GET /v0/connectors/{{ $labels.connector }} shows it."

      - alert: FlowsteadBrokerDown
        expr: flowstead_broker_up == 0 or flowstead_broker_dead_letters > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A topic's broker is away or refuses records. GET /v0/topics/{{ $labels.stream }} shows which."

      - alert: FlowsteadBrokerLostRecords
        expr: delta(flowstead_broker_rewinds[15m]) > 0 or delta(flowstead_broker_missed[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "A topic's broker has lost or dropped records. GET /v0/topics/{{ $labels.stream }} shows which."

  - name: flowstead-views
    rules:
      # A view that someone has stopped has no such series.
      - alert: FlowsteadViewDown
        expr: flowstead_view_up == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The view {{ $labels.view }} has failed or keeps trying. `flowstead views` says why."

      # This includes a view that is stopped while its inputs wait, but not one that is filling.
      - alert: FlowsteadViewBehind
        expr: flowstead_view_lag_seconds > 300 unless flowstead_view_filling == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The view {{ $labels.view }} is over 5 minutes behind its inputs."

      - alert: FlowsteadViewDeadLetters
        expr: flowstead_view_dead_letters > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The view {{ $labels.view }} has left out inputs, which are among its dead letters."

      - alert: FlowsteadViewEventsMissed
        expr: increase(flowstead_view_missed_events_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "Events were removed before the view {{ $labels.view }} read them."
