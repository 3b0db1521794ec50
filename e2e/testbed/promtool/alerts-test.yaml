# For `promtool test rules`: the alerts whose expressions join several metrics.
rule_files: [../../../charts/weir/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'weir_consumer_lag_messages{subscription="a/gone", topic="a/t"}', values: 5x30}
      - {series: 'weir_consumer_lag_messages{subscription="a/busy", topic="a/t"}', values: 5x30}
      - {series: 'weir_consumer_lag_messages{subscription="a/idle", topic="a/t"}', values: 0x30}
      - {series: 'weir_messages_settled_total{subscription="a/busy", topic="a/t"}', values: 0+9x30}
      - {series: 'weir_messages_filtered_total{subscription="a/busy", topic="a/t"}', values: 0x30}
      - {series: 'weir_messages_produced_total{subscription="a/down", topic="a/t"}', values: 0x30}
      - {series: 'weir_messages_unconfirmed_total{subscription="a/down", topic="a/t"}', values: 0+1x30}
      - {series: 'weir_messages_produced_total{subscription="a/busy", topic="a/t"}', values: 0+999x30}
      - {series: 'weir_messages_unconfirmed_total{subscription="a/busy", topic="a/t"}', values: 0+1x30}
    promql_expr_test:
      - expr: count by (alertname, subscription) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="WeirOperatorAbsent"}', value: 1}
          - {labels: '{alertname="WeirConsumerStuck", subscription="a/gone"}', value: 1}
          - {labels: '{alertname="WeirMessagesUnconfirmed", subscription="a/down"}', value: 1}
