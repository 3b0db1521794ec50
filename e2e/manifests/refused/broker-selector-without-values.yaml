# matchExpressions[0]: In and NotIn need values
apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-selector-without-values
spec:
  kafka: {bootstrapServers: ["kafka:9092"]}
  allowedNamespaces: {matchExpressions: [{key: team, operator: In}]}
