# A firing and a quiet case for each alert, with a sample a minute: promtool test rules alerts.test.yml
rule_files:
  - alerts.yml

tests:
  - name: a server that stays away
    interval: 1m
    input_series:
      - series: up{job="flowstead",instance="a"}
        values: 1 0x10
    alert_rule_test:
      - alertname: FlowsteadDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, job: flowstead, instance: a }
            exp_annotations:
              summary: "a can't be scraped. Check the server and the scraper's API key."

  - name: a short restart
    interval: 1m
    input_series:
      - series: up{job="flowstead",instance="a"}
        values: 1 1 1 1 0 0 1
    alert_rule_test:
      - alertname: FlowsteadDown
        eval_time: 5m
        exp_alerts: []

  - name: a failed store
    interval: 1m
    input_series:
      - series: flowstead_system_service_up{service="transaction",instance="a"}
        values: 1 0
    alert_rule_test:
      - alertname: FlowsteadStoreFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, service: transaction, instance: a }
            exp_annotations:
              summary: "a accepts no writes. Check its disk."

  - name: a sound store
    interval: 1m
    input_series:
      - series: flowstead_system_service_up{service="transaction",instance="a"}
        values: 1 1
    alert_rule_test:
      - alertname: FlowsteadStoreFailed
        eval_time: 1m
        exp_alerts: []

  - name: a disk that fills up
    interval: 1m
    input_series:
      - series: flowstead_disk_free_bytes{instance="a"}
        values: 900 150
      - series: flowstead_disk_reserve_bytes{instance="a"}
        values: 100 100
    alert_rule_test:
      - alertname: FlowsteadDiskNearlyFull
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: "a will soon refuse writes. Make room on its disk."

  - name: a disk with room
    interval: 1m
    input_series:
      - series: flowstead_disk_free_bytes{instance="a"}
        values: 900 250
      - series: flowstead_disk_reserve_bytes{instance="a"}
        values: 100 100
    alert_rule_test:
      - alertname: FlowsteadDiskNearlyFull
        eval_time: 1m
        exp_alerts: []

  - name: a service that stays down
    interval: 1m
    input_series:
      - series: flowstead_system_service_up{service="streams"}
        values: 1 0x10
    alert_rule_test:
      - alertname: FlowsteadServiceDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, service: streams }
            exp_annotations:
              summary: "streams is down. GET /v2/system/services/streams/status says why."

  - name: a service that comes back
    interval: 1m
    input_series:
      - series: flowstead_system_service_up{service="streams"}
        values: 1 1 1 1 0 0 1
    alert_rule_test:
      - alertname: FlowsteadServiceDown
        eval_time: 5m
        exp_alerts: []

  - name: a restart each minute
    interval: 1m
    input_series:
      - series: flowstead_actor_restarts_total{role="flowlet"}
        values: 0+1x20
    alert_rule_test:
      - alertname: FlowsteadActorsRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, role: flowlet }
            exp_annotations:
              summary: "Actors of the role flowlet keep restarting. See the server's log."

  - name: one restart
    interval: 1m
    input_series:
      - series: flowstead_actor_restarts_total{role="flowlet"}
        values: 0x10 1x10
    alert_rule_test:
      - alertname: FlowsteadActorsRestarting
        eval_time: 20m
        exp_alerts: []

  - name: half of the commits are slow
    interval: 1m
    input_series:
      - series: flowstead_commit_duration_seconds_bucket{le="0.25"}
        values: 0+50x20
      - series: flowstead_commit_duration_seconds_bucket{le="0.5"}
        values: 0+100x20
      - series: flowstead_commit_duration_seconds_bucket{le="+Inf"}
        values: 0+100x20
    alert_rule_test:
      - alertname: FlowsteadCommitsSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "Over a tenth of commits wait more than 250 ms for the disk."

  - name: few commits are slow
    interval: 1m
    input_series:
      - series: flowstead_commit_duration_seconds_bucket{le="0.25"}
        values: 0+99x20
      - series: flowstead_commit_duration_seconds_bucket{le="0.5"}
        values: 0+100x20
      - series: flowstead_commit_duration_seconds_bucket{le="+Inf"}
        values: 0+100x20
    alert_rule_test:
      - alertname: FlowsteadCommitsSlow
        eval_time: 20m
        exp_alerts: []

  - name: a tenth of requests fail
    interval: 1m
    input_series:
      - series: flowstead_http_request_duration_seconds_count{method="POST",route="/v2/apps",status="2xx"}
        values: 0+90x20
      - series: flowstead_http_request_duration_seconds_count{method="POST",route="/v2/apps",status="5xx"}
        values: 0+10x20
    alert_rule_test:
      - alertname: FlowsteadRequestsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, method: POST, route: /v2/apps }
            exp_annotations:
              summary: "Over 5% of POST /v2/apps get a 5xx."

  - name: few requests fail, apart from probes
    interval: 1m
    input_series:
      - series: flowstead_http_request_duration_seconds_count{method="POST",route="/v2/apps",status="2xx"}
        values: 0+99x20
      - series: flowstead_http_request_duration_seconds_count{method="POST",route="/v2/apps",status="5xx"}
        values: 0+1x20
      - series: flowstead_http_request_duration_seconds_count{method="GET",route="/readyz",status="5xx"}
        values: 0+4x20
    alert_rule_test:
      - alertname: FlowsteadRequestsFailing
        eval_time: 20m
        exp_alerts: []

  - name: inputs wait and none is processed
    interval: 1m
    input_series:
      - series: flowstead_process_events_pending{app="A",program="F",component="f"}
        values: 5x20
      - series: flowstead_process_events_processed_total{app="A",program="F",component="f"}
        values: 100x20
    alert_rule_test:
      - alertname: FlowsteadFlowletStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, app: A, program: F, component: f }
            exp_annotations:
              summary: "A/F/f has inputs and processes none."

  - name: a flowlet at work, and an idle one
    interval: 1m
    input_series:
      - series: flowstead_process_events_pending{app="A",program="F",component="f"}
        values: 5x20
      - series: flowstead_process_events_processed_total{app="A",program="F",component="f"}
        values: 0+60x20
      - series: flowstead_process_events_pending{app="A",program="F",component="idle"}
        values: 0x20
      - series: flowstead_process_events_processed_total{app="A",program="F",component="idle"}
        values: 100x20
    alert_rule_test:
      - alertname: FlowsteadFlowletStalled
        eval_time: 20m
        exp_alerts: []

  - name: ten minutes of work wait
    interval: 1m
    input_series:
      - series: flowstead_process_events_pending{app="A",program="F",component="f"}
        values: 600x20
      - series: flowstead_process_events_processed_total{app="A",program="F",component="f"}
        values: 0+60x20
    alert_rule_test:
      - alertname: FlowsteadFlowletBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, app: A, program: F, component: f }
            exp_annotations:
              summary: "A/F/f has over 5 minutes of work waiting."

  - name: a fast flowlet, and a stalled one
    interval: 1m
    input_series:
      - series: flowstead_process_events_pending{app="A",program="F",component="f"}
        values: 600x20
      - series: flowstead_process_events_processed_total{app="A",program="F",component="f"}
        values: 0+6000x20
      - series: flowstead_process_events_pending{app="A",program="F",component="stalled"}
        values: 600x20
      - series: flowstead_process_events_processed_total{app="A",program="F",component="stalled"}
        values: 100x20
    alert_rule_test:
      - alertname: FlowsteadFlowletBehind
        eval_time: 20m
        exp_alerts: []

  - name: a dead letter stays
    interval: 1m
    input_series:
      - series: flowstead_dead_letters{app="A",program="F",component="f"}
        values: 0 1x10
    alert_rule_test:
      - alertname: FlowsteadDeadLetters
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, app: A, program: F, component: f }
            exp_annotations:
              summary: "A/F/f has dead letters to replay or delete."

  - name: a dead letter was replayed
    interval: 1m
    input_series:
      - series: flowstead_dead_letters{app="A",program="F",component="f"}
        values: 1x7 0x3
    alert_rule_test:
      - alertname: FlowsteadDeadLetters
        eval_time: 10m
        exp_alerts: []

  - name: events have just been missed
    interval: 1m
    input_series:
      - series: flowstead_process_events_missed_total{app="A",program="F",component="f"}
        values: 0x4 7x30
    alert_rule_test:
      - alertname: FlowsteadEventsMissed
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, app: A, program: F, component: f }
            exp_annotations:
              summary: "Events were removed before A/F/f read them."

  - name: events were missed long ago
    interval: 1m
    input_series:
      - series: flowstead_process_events_missed_total{app="A",program="F",component="f"}
        values: 0x4 7x30
    alert_rule_test:
      - alertname: FlowsteadEventsMissed
        eval_time: 30m
        exp_alerts: []

  - name: a broker has just lost records
    interval: 1m
    input_series:
      - series: flowstead_broker_rewinds{stream="t"}
        values: 0x4 1x30
    alert_rule_test:
      - alertname: FlowsteadBrokerLostRecords
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, stream: t }
            exp_annotations:
              summary: "A topic's broker has lost or dropped records. GET /v0/topics/t shows which."

  - name: a broker lost records long ago
    interval: 1m
    input_series:
      - series: flowstead_broker_rewinds{stream="t"}
        values: 0x4 1x30
    alert_rule_test:
      - alertname: FlowsteadBrokerLostRecords
        eval_time: 30m
        exp_alerts: []

  - name: a tenth of calls fail
    interval: 1m
    input_series:
      - series: flowstead_query_requests_total{app="A",program="P"}
        values: 0+100x20
      - series: flowstead_query_failures_total{app="A",program="P"}
        values: 0+10x20
    alert_rule_test:
      - alertname: FlowsteadCallsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, app: A, program: P }
            exp_annotations:
              summary: "Over 5% of calls to A/P fail. See its log."

  - name: few calls fail, or none is made
    interval: 1m
    input_series:
      - series: flowstead_query_requests_total{app="A",program="P"}
        values: 0+100x20
      - series: flowstead_query_failures_total{app="A",program="P"}
        values: 0+1x20
      - series: flowstead_query_requests_total{app="A",program="Idle"}
        values: 9x20
      - series: flowstead_query_failures_total{app="A",program="Idle"}
        values: 9x20
    alert_rule_test:
      - alertname: FlowsteadCallsFailing
        eval_time: 20m
        exp_alerts: []

  - name: an error stays
    interval: 1m
    input_series:
      - series: flowstead_connector_up{connector="c"}
        values: 1 0x10
    alert_rule_test:
      - alertname: FlowsteadConnectorDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, connector: c }
            exp_annotations:
              summary: "A connector has an error. GET /v0/connectors/c shows it."

  - name: a short outage
    interval: 1m
    input_series:
      - series: flowstead_connector_up{connector="c"}
        values: 1x7 0x2
    alert_rule_test:
      - alertname: FlowsteadConnectorDown
        eval_time: 10m
        exp_alerts: []

  - name: a broker that stays away
    interval: 1m
    input_series:
      - series: flowstead_broker_up{stream="t"}
        values: 1 0x10
    alert_rule_test:
      - alertname: FlowsteadBrokerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, stream: t }
            exp_annotations:
              summary: "A topic's broker is away or refuses records. GET /v0/topics/t shows which."

  - name: a broker that is away briefly
    interval: 1m
    input_series:
      - series: flowstead_broker_up{stream="t"}
        values: 1x7 0x2
    alert_rule_test:
      - alertname: FlowsteadBrokerDown
        eval_time: 10m
        exp_alerts: []

  - name: a view has failed
    interval: 1m
    input_series:
      - series: flowstead_view_up{view="v"}
        values: 1 0x10
    alert_rule_test:
      - alertname: FlowsteadViewDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, view: v }
            exp_annotations:
              summary: "The view v has failed or keeps trying. `flowstead views` says why."

  - name: a view tries again once
    interval: 1m
    input_series:
      - series: flowstead_view_up{view="v"}
        values: 1x9 0
    alert_rule_test:
      - alertname: FlowsteadViewDown
        eval_time: 10m
        exp_alerts: []

  - name: a view falls ever further behind
    interval: 1m
    input_series:
      - series: flowstead_view_lag_seconds{view="v"}
        values: 0+60x20
      - series: flowstead_view_filling{view="v"}
        values: 0x20
    alert_rule_test:
      - alertname: FlowsteadViewBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, view: v }
            exp_annotations:
              summary: "The view v is over 5 minutes behind its inputs."

  - name: a view that keeps up, and one that fills from old events
    interval: 1m
    input_series:
      - series: flowstead_view_lag_seconds{view="v"}
        values: 1x20
      - series: flowstead_view_filling{view="v"}
        values: 0x20
      - series: flowstead_view_lag_seconds{view="new"}
        values: 86400x20
      - series: flowstead_view_filling{view="new"}
        values: 1x20
    alert_rule_test:
      - alertname: FlowsteadViewBehind
        eval_time: 20m
        exp_alerts: []

  - name: a view's dead letter stays
    interval: 1m
    input_series:
      - series: flowstead_view_dead_letters{view="v"}
        values: 0 1x10
    alert_rule_test:
      - alertname: FlowsteadViewDeadLetters
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, view: v }
            exp_annotations:
              summary: "The view v has left out inputs, which are among its dead letters."

  - name: a view's dead letter was deleted
    interval: 1m
    input_series:
      - series: flowstead_view_dead_letters{view="v"}
        values: 1x7 0x3
    alert_rule_test:
      - alertname: FlowsteadViewDeadLetters
        eval_time: 10m
        exp_alerts: []

  - name: a view has just missed events
    interval: 1m
    input_series:
      - series: flowstead_view_missed_events_total{view="v"}
        values: 0x4 7x30
    alert_rule_test:
      - alertname: FlowsteadViewEventsMissed
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, view: v }
            exp_annotations:
              summary: "Events were removed before the view v read them."

  - name: a view missed events long ago
    interval: 1m
    input_series:
      - series: flowstead_view_missed_events_total{view="v"}
        values: 0x4 7x30
    alert_rule_test:
      - alertname: FlowsteadViewEventsMissed
        eval_time: 30m
        exp_alerts: []
