# Prometheus reads this file as it is. docs/observing.md says what each metric means.
groups:
  - name: weir
    rules:
      - alert: WeirOperatorAbsent
        expr: absent(weir_operator_leader)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of the operator reports, so pods with a sidecar may not be able to start
          description: Look at the operator's pods, and see that Prometheus scrapes them.
      - alert: WeirHasNoLeader
        expr: max by (namespace) (weir_operator_leader) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of the operator in {{ $labels.namespace }} leads, so nothing is provisioned
          description: Its log says why it cannot acquire the Lease.
      - alert: WeirBrokerDown
        expr: min by (broker) (weir_broker_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The operator cannot read the Broker {{ $labels.broker }}
          description: The Broker's status names the cause.
      - alert: WeirResourcesNotReady
        expr: max by (kind, state) (weir_resources{state=~"Stalled|Reconciling"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the kind {{ $labels.kind }} stay {{ $labels.state }}"
          description: "`kubectl get weir -A` shows which, and why."
      - alert: WeirMessagesUnconfirmed
        expr: |
          sum by (subscription, topic) (rate(weir_messages_unconfirmed_total[5m]))
            > 0.01 * sum by (subscription, topic) (rate(weir_messages_produced_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The broker refuses messages of {{ $labels.subscription }} to {{ $labels.topic }}
          description: The sidecar's log and the callers' errors name the cause.
      - alert: WeirConsumerStuck
        expr: |
          max by (subscription, topic) (min_over_time(weir_consumer_lag_messages[10m])) > 0
            unless sum by (subscription, topic) (
              rate(weir_messages_settled_total[10m]) + rate(weir_messages_filtered_total[10m])
            ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Messages wait in {{ $labels.topic }}, and {{ $labels.subscription }} settles none
          description: See whether its application runs, polls and acknowledges.
      - alert: WeirDeliveriesLate
        expr: |
          histogram_quantile(0.5, sum by (subscription, topic, le) (rate(weir_delivery_delay_seconds_bucket[5m]))) > 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.subscription }} is over five minutes behind in {{ $labels.topic }}"
          description: Add replicas, or ask for more messages in each poll.
      - alert: WeirDeadLetters
        expr: sum by (subscription, topic) (increase(weir_messages_dead_lettered_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.subscription }} has given up on messages of {{ $labels.topic }}"
          description: Their headers hold the reason, and `weir redrive` sends them back.
      - alert: WeirDeadLettersRefused
        expr: sum by (subscription, topic) (rate(weir_dead_letter_failures_total[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The dead letters of {{ $labels.subscription }} cannot be published
          description: They are kept and tried again, and hold up their keys. The sidecar's log says why.
      - alert: WeirConfigurationStale
        expr: weir_config_age_seconds > 600
        labels: {severity: warning}
        annotations:
          summary: The sidecar of {{ $labels.namespace }}/{{ $labels.pod }} has lost the operator
          description: It keeps serving, but gets no configuration changes. Its log says what it waits for.
