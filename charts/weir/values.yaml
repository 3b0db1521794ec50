# One image holds the operator and the sidecar. The Containerfile of the repository builds it.
image:
  repository: weir
  # By default, the chart's appVersion.
  tag: ""
  # Such as sha256:…. It is used in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
# For the operator's pods. Pods with a sidecar need their own, or their service account's.
imagePullSecrets: []

# Serve only these namespaces, which must exist, and have no rights in the others. Empty means all.
watchNamespaces: []

crds:
  # Install and upgrade the CRDs with this release. Uninstalling it never removes them.
  install: true

operator:
  # One is the leader. All of them serve the webhooks and the sidecars.
  replicas: 2
  logLevel: info
  # More variables, as in a container.
  env: []
  # About how often each broker is compared with the resources when nothing has changed.
  driftInterval: 2m
  # How long a rotated password keeps working after sidecars were given the new one.
  rotationGrace: 5m
  # How long a serving certificate is valid. It is renewed halfway.
  certificateLifetime: 24h
  # How long one watch request lasts. Keep it below the idle limit of any load balancer in front of
  # the API server. A replica turns unhealthy once a watch has been broken for twice as long.
  watchTimeout: 50s
  # The operator's own identity on Kafka: its projected token, or its role in AWS.
  identity:
    # The Brokers that it may log in to as itself, each as namespace/name. Whoever can edit one of
    # them can have the operator's tokens sent to any address.
    brokers: []
    # The audience of its projected token. Without one it has no such token.
    tokenAudience: ""
  # Such as eks.amazonaws.com/role-arn.
  serviceAccountAnnotations: {}
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 256Mi}
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1
  podLabels: {}
  podAnnotations: {}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # When empty, the replicas prefer different nodes.
  topologySpreadConstraints: []

# The injected container. A change reaches the pods created after it. A pod can override the first
# three values with weir.dev/sidecar-* annotations.
sidecar:
  logLevel: info
  # The audience of a projected token for logging in to Kafka. Without one a sidecar has no such token.
  tokenAudience: ""
  # docs/performance.md has the measurements behind these.
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
  # More variables, as in a container, such as the limits in docs/limits.md.
  # A Secret that one names must be in each pod's namespace.
  env: []
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
    seccompProfile: {type: RuntimeDefault}

tracing:
  # An OTLP collector, such as http://collector.observability:4318. Without one no spans are sent.
  endpoint: ""
  # http/protobuf or grpc.
  protocol: http/protobuf
  # The share of new traces that are sampled. A caller's sampling decision takes precedence.
  sampleRatio: 1

# The first two need the Prometheus operator's CRDs. `labels` are what Prometheus or Grafana select by.
monitoring:
  podMonitor:
    enabled: false
    interval: 30s
    labels: {}
  alerts:
    enabled: false
    labels: {}
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
