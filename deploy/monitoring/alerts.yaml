# Prometheus rules for kube-ims. docs/operate/monitoring.md has the remedy for each alert,
# and alerts.test.yaml its test.
# Cores are told apart by the label `namespace`. Without that label, all that Prometheus scrapes is one core.
groups:
  - name: kube-ims
    rules:
      - alert: ImsReplicaDown
        # A target is ours if it has served one of these series, whatever its job is called.
        expr: |
          up == 0 and on (job, instance) (
            last_over_time(ims_sip_open_transactions[1d]) or last_over_time(ims_store_operations_total{role="hss"}[1d])
          )
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus"

      - alert: ImsRoleMissing
        expr: |
          group by (namespace, role) (
            last_over_time(ims_sip_open_transactions[1d]) or last_over_time(ims_store_operations_total{role="hss"}[1d])
          )
          unless group by (namespace, role) (ims_sip_open_transactions or ims_store_operations_total{role="hss"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No replica of {{ $labels.role }} is left"

      - alert: ImsCoreFailsRegistrations
        expr: |
          sum by (namespace, cause) (
            rate(ims_register_outcomes_total{role="pcscf", cause=~"icscf_away|scscf_away|hss_away|store_away|no_capable_scscf"}[5m])
          )
          / on (namespace) group_left
          sum by (namespace) (rate(ims_register_outcomes_total{role="pcscf", cause!="challenged"}[5m]))
          > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of registrations fail with {{ $labels.cause }}"

      - alert: ImsPhonesRefused
        expr: |
          (
            sum by (namespace, cause) (
              rate(ims_register_outcomes_total{role="pcscf", cause!~"registered|challenged|deregistered_by_phone|nothing_to_deregister|icscf_away|scscf_away|hss_away|store_away|no_capable_scscf"}[5m])
            ) > 0.1
          )
          / on (namespace) group_left
          sum by (namespace) (rate(ims_register_outcomes_total{role="pcscf", cause!="challenged"}[5m]))
          > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of registrations are refused with {{ $labels.cause }}"

      - alert: ImsChallengesUnanswered
        expr: |
          sum by (namespace) (rate(ims_register_outcomes_total{role="pcscf", cause="challenged"}[5m])) > 0.1
          > 3 * sum by (namespace) (rate(ims_register_outcomes_total{role="pcscf", cause!="challenged"}[5m]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Most challenges lead to neither a registration nor a refusal

      - alert: ImsOverloaded
        expr: sum by (namespace) (rate(ims_shed_total{reason!="guessing"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The P-CSCFs turn away {{ $value | humanize }} requests a second"

      - alert: ImsAnswersSlow
        expr: |
          histogram_quantile(0.95,
            sum by (namespace, le) (rate(ims_sip_request_duration_seconds_bucket{role="pcscf", side="access"}[5m]))
          ) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One request in 20 waits over {{ $value | humanizeDuration }}"

      - alert: ImsStoreFailing
        expr: |
          sum by (namespace, store) (rate(ims_store_operations_total{outcome="error"}[5m]))
          / sum by (namespace, store) (rate(ims_store_operations_total[5m]))
          > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of operations on the {{ $labels.store }} store fail"

      - alert: ImsStoreSlow
        expr: |
          histogram_quantile(0.95, sum by (namespace, store, le) (rate(ims_store_operation_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One operation in 20 on the {{ $labels.store }} store takes over {{ $value | humanizeDuration }}"

      - alert: ImsCxFailing
        expr: sum by (namespace, role) (rate(ims_cx_call_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "An HSS replica keeps failing the calls of {{ $labels.role }}"

      - alert: ImsSipDropped
        expr: |
          sum by (namespace, role, reason) (rate(ims_sip_dropped_total{reason=~"connection_limit|queue_full"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.role }} drops SIP for {{ $labels.reason }}"

      - alert: ImsEspDropped
        expr: |
          sum by (namespace, reason) (rate(ims_esp_dropped_total{reason=~"backlog|unrecorded|connection_limit"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The P-CSCF drops protected packets for {{ $labels.reason }}"

      - alert: ImsPasswordGuessing
        expr: |
          sum by (namespace) (
            rate(ims_shed_total{reason="guessing"}[5m]) or rate(ims_credentials_ignored_total[5m])
          ) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A source keeps sending wrong passwords

      - alert: ImsApplicationServerFailing
        expr: sum by (namespace) (rate(ims_application_server_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An application server keeps failing

      - alert: ImsHistoryDropped
        expr: sum by (namespace, role) (rate(ims_history_dropped_total[5m])) > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.role }} loses entries, so `ims why` may miss attempts"

      - alert: ImsOperatorFailing
        expr: sum by (namespace, loop, result) (rate(ims_operator_passes_total{result!="ok"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The operator's {{ $labels.loop }} loop keeps ending with {{ $labels.result }}"
