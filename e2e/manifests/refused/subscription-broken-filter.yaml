# spec.consume[0].filter: it is not valid CEL
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: subscription-broken-filter}
spec:
  consume: [{topic: orders, filter: "message.json.total >"}]
