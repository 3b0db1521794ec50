# Logs every request of the operator, so that tests can tell what it reads and writes.
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules:
  - level: Metadata
    users: ["system:serviceaccount:weir-system:weir-operator"]
