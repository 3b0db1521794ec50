# spec.subscriptions: the list has 0 entries
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: endpoint-no-callers
spec:
  podSelector: {}
  subscriptions: []
