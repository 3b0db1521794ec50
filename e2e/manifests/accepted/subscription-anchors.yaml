apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-anchors
spec:
  serviceAccountName: app
  produce: [{topic: finance/invoices}]
  consume:
    - topic: orders
      group: billing-v1
      <<: &usual {startFrom: Latest, qos: None, ackTimeout: 500ms}
    - {topic: returns, <<: *usual}
