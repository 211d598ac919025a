# promtool test rules deploy/monitoring/alerts.test.yaml
# In each test the core in the namespace `ill` must raise the alert, though not at once, and the one in `well` must not.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  # A target of ours is down, and so is a stranger.
  - interval: 1m
    input_series:
      - series: 'up{namespace="ill", job="ims", instance="a:9100"}'
        values: 1 1 0+0x28
      - series: 'ims_sip_open_transactions{namespace="ill", job="ims", instance="a:9100", role="pcscf"}'
        values: 0 0 stale
      - series: 'up{namespace="well", job="web", instance="b:80"}'
        values: 1 1 0+0x28
      - series: 'up{namespace="well", job="ims", instance="c:9100"}'
        values: 1+0x30
      - series: 'ims_sip_open_transactions{namespace="well", job="ims", instance="c:9100", role="pcscf"}'
        values: 0+0x30
    alert_rule_test:
      - {alertname: ImsReplicaDown, eval_time: 3m}
      - alertname: ImsReplicaDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, job: ims, instance: "a:9100", severity: warning}
            exp_annotations: {summary: "a:9100 does not answer Prometheus"}

  # The last HSS goes, and one of two is replaced.
  - interval: 1m
    input_series:
      - series: 'ims_store_operations_total{namespace="ill", role="hss"}'
        values: 1 2 stale
      - series: 'ims_sip_open_transactions{namespace="ill", role="pcscf"}'
        values: 0+0x30
      - series: 'ims_store_operations_total{namespace="well", role="hss", pod="old"}'
        values: 1 2 stale
      - series: 'ims_store_operations_total{namespace="well", role="hss", pod="new"}'
        values: _ _ 0+1x28
    alert_rule_test:
      - {alertname: ImsRoleMissing, eval_time: 3m}
      - alertname: ImsRoleMissing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, role: hss, severity: critical}
            exp_annotations: {summary: "No replica of hss is left"}

  # A tenth fail, and one in a thousand.
  - interval: 1m
    input_series:
      - series: 'ims_register_outcomes_total{namespace="ill", role="pcscf", cause="hss_away"}'
        values: 0+60x30
      - series: 'ims_register_outcomes_total{namespace="ill", role="pcscf", cause="registered"}'
        values: 0+540x30
      - series: 'ims_register_outcomes_total{namespace="ill", role="pcscf", cause="challenged"}'
        values: 0+540x30
      - series: 'ims_register_outcomes_total{namespace="well", role="pcscf", cause="hss_away"}'
        values: 0+1x30
      - series: 'ims_register_outcomes_total{namespace="well", role="pcscf", cause="registered"}'
        values: 0+999x30
    alert_rule_test:
      - {alertname: ImsCoreFailsRegistrations, eval_time: 3m}
      - alertname: ImsCoreFailsRegistrations
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, cause: hss_away, severity: critical}
            exp_annotations: {summary: "10% of registrations fail with hss_away"}

  # Half are refused, and one lone phone is.
  - interval: 1m
    input_series:
      - series: 'ims_register_outcomes_total{namespace="ill", role="pcscf", cause="mac_failure"}'
        values: 0+60x30
      - series: 'ims_register_outcomes_total{namespace="ill", role="pcscf", cause="registered"}'
        values: 0+60x30
      - series: 'ims_register_outcomes_total{namespace="well", role="pcscf", cause="wrong_password"}'
        values: 0+1x30
      - series: 'ims_register_outcomes_total{namespace="well", role="pcscf", cause="deregistered_by_phone"}'
        values: 0+0x30
    alert_rule_test:
      - {alertname: ImsPhonesRefused, eval_time: 3m}
      - alertname: ImsPhonesRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, cause: mac_failure, severity: warning}
            exp_annotations: {summary: "50% of registrations are refused with mac_failure"}

  # No challenge is answered, and each needs a resynchronisation.
  - interval: 1m
    input_series:
      - series: 'ims_register_outcomes_total{namespace="ill", role="pcscf", cause="challenged"}'
        values: 0+60x30
      - series: 'ims_register_outcomes_total{namespace="ill", role="pcscf", cause="registered"}'
        values: 0+0x30
      - series: 'ims_register_outcomes_total{namespace="well", role="pcscf", cause="challenged"}'
        values: 0+120x30
      - series: 'ims_register_outcomes_total{namespace="well", role="pcscf", cause="registered"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ImsChallengesUnanswered, eval_time: 3m}
      - alertname: ImsChallengesUnanswered
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, severity: warning}
            exp_annotations: {summary: "Most challenges lead to neither a registration nor a refusal"}

  # A lasting storm, and a short one beside a guesser.
  - interval: 1m
    input_series:
      - series: 'ims_shed_total{namespace="ill", reason="waited"}'
        values: 0+120x30
      - series: 'ims_shed_total{namespace="well", reason="waited"}'
        values: 0 0 5+0x28
      - series: 'ims_shed_total{namespace="well", reason="guessing"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ImsOverloaded, eval_time: 3m}
      - alertname: ImsOverloaded
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, severity: warning}
            exp_annotations: {summary: "The P-CSCFs turn away 2 requests a second"}

  # Slow and prompt answers.
  - interval: 1m
    input_series:
      - series: 'ims_sip_request_duration_seconds_bucket{namespace="ill", role="pcscf", side="access", le="0.512"}'
        values: 0+60x30
      - series: 'ims_sip_request_duration_seconds_bucket{namespace="ill", role="pcscf", side="access", le="1.024"}'
        values: 0+600x30
      - series: 'ims_sip_request_duration_seconds_bucket{namespace="ill", role="pcscf", side="access", le="+Inf"}'
        values: 0+600x30
      - series: 'ims_sip_request_duration_seconds_bucket{namespace="well", role="pcscf", side="access", le="0.064"}'
        values: 0+600x30
      - series: 'ims_sip_request_duration_seconds_bucket{namespace="well", role="pcscf", side="access", le="+Inf"}'
        values: 0+600x30
    alert_rule_test:
      - {alertname: ImsAnswersSlow, eval_time: 3m}
      - alertname: ImsAnswersSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, severity: warning}
            exp_annotations: {summary: "One request in 20 waits over 995.6ms"}

  # Half fail, and a short outage.
  - interval: 1m
    input_series:
      - series: 'ims_store_operations_total{namespace="ill", store="state", outcome="error"}'
        values: 0+60x30
      - series: 'ims_store_operations_total{namespace="ill", store="state", outcome="ok"}'
        values: 0+60x30
      - series: 'ims_store_operations_total{namespace="well", store="state", outcome="error"}'
        values: 0 0 5+0x28
      - series: 'ims_store_operations_total{namespace="well", store="state", outcome="ok"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ImsStoreFailing, eval_time: 3m}
      - alertname: ImsStoreFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, store: state, severity: critical}
            exp_annotations: {summary: "50% of operations on the state store fail"}

  # A slow and a prompt store.
  - interval: 1m
    input_series:
      - series: 'ims_store_operation_seconds_bucket{namespace="ill", store="state", le="0.128"}'
        values: 0+60x30
      - series: 'ims_store_operation_seconds_bucket{namespace="ill", store="state", le="0.256"}'
        values: 0+600x30
      - series: 'ims_store_operation_seconds_bucket{namespace="ill", store="state", le="+Inf"}'
        values: 0+600x30
      - series: 'ims_store_operation_seconds_bucket{namespace="well", store="state", le="0.002"}'
        values: 0+600x30
      - series: 'ims_store_operation_seconds_bucket{namespace="well", store="state", le="+Inf"}'
        values: 0+600x30
    alert_rule_test:
      - {alertname: ImsStoreSlow, eval_time: 3m}
      - alertname: ImsStoreSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, store: state, severity: warning}
            exp_annotations: {summary: "One operation in 20 on the state store takes over 248.9ms"}

  # Lasting failures, and one failover.
  - interval: 1m
    input_series:
      - series: 'ims_cx_call_failures_total{namespace="ill", role="icscf"}'
        values: 0+60x30
      - series: 'ims_cx_call_failures_total{namespace="well", role="icscf"}'
        values: 0 0 5+0x28
    alert_rule_test:
      - {alertname: ImsCxFailing, eval_time: 3m}
      - alertname: ImsCxFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, role: icscf, severity: warning}
            exp_annotations: {summary: "An HSS replica keeps failing the calls of icscf"}

  # A limit, and rubbish from outside.
  - interval: 1m
    input_series:
      - series: 'ims_sip_dropped_total{namespace="ill", role="pcscf", reason="connection_limit"}'
        values: 0+60x30
      - series: 'ims_sip_dropped_total{namespace="well", role="pcscf", reason="malformed"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ImsSipDropped, eval_time: 3m}
      - alertname: ImsSipDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, role: pcscf, reason: connection_limit, severity: warning}
            exp_annotations: {summary: "pcscf drops SIP for connection_limit"}

  # A backlog, and packets of forgotten phones.
  - interval: 1m
    input_series:
      - series: 'ims_esp_dropped_total{namespace="ill", reason="backlog"}'
        values: 0+60x30
      - series: 'ims_esp_dropped_total{namespace="well", reason="unknown_spi"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ImsEspDropped, eval_time: 3m}
      - alertname: ImsEspDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, reason: backlog, severity: warning}
            exp_annotations: {summary: "The P-CSCF drops protected packets for backlog"}

  # A guesser, and a storm.
  - interval: 1m
    input_series:
      - series: 'ims_credentials_ignored_total{namespace="ill", role="pcscf"}'
        values: 0+60x30
      - series: 'ims_shed_total{namespace="ill", role="pcscf", reason="guessing"}'
        values: 0+0x30
      - series: 'ims_shed_total{namespace="well", role="pcscf", reason="waited"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ImsPasswordGuessing, eval_time: 3m}
      - alertname: ImsPasswordGuessing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, severity: warning}
            exp_annotations: {summary: "A source keeps sending wrong passwords"}

  # Lasting failures, and a restart.
  - interval: 1m
    input_series:
      - series: 'ims_application_server_failures_total{namespace="ill", role="scscf"}'
        values: 0+60x30
      - series: 'ims_application_server_failures_total{namespace="well", role="scscf"}'
        values: 0 0 5+0x28
    alert_rule_test:
      - {alertname: ImsApplicationServerFailing, eval_time: 3m}
      - alertname: ImsApplicationServerFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, severity: warning}
            exp_annotations: {summary: "An application server keeps failing"}

  # Lasting losses, and a burst.
  - interval: 1m
    input_series:
      - series: 'ims_history_dropped_total{namespace="ill", role="pcscf"}'
        values: 0+60x30
      - series: 'ims_history_dropped_total{namespace="well", role="pcscf"}'
        values: 0 0 5+0x28
    alert_rule_test:
      - {alertname: ImsHistoryDropped, eval_time: 3m}
      - alertname: ImsHistoryDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, role: pcscf, severity: info}
            exp_annotations: {summary: "pcscf loses entries, so `ims why` may miss attempts"}

  # A missing Secret, and passes that work.
  - interval: 1m
    input_series:
      - series: 'ims_operator_passes_total{namespace="ill", loop="reconcile", result="SecretMissing"}'
        values: 0+60x30
      - series: 'ims_operator_passes_total{namespace="well", loop="reconcile", result="ok"}'
        values: 0+60x30
    alert_rule_test:
      - {alertname: ImsOperatorFailing, eval_time: 3m}
      - alertname: ImsOperatorFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {namespace: ill, loop: reconcile, result: SecretMissing, severity: warning}
            exp_annotations: {summary: "The operator's reconcile loop keeps ending with SecretMissing"}
