{{/*
The operator finds its Service, Lease, Secret and webhook configurations by fixed names, so a
namespace holds one release. Whatever lies outside that namespace has the namespace in its name.
*/}}
{{- define "weir.globalName" -}}
weir-operator.{{ .Release.Namespace }}
{{- end }}

{{- define "weir.selectorLabels" -}}
app.kubernetes.io/name: weir-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "weir.labels" -}}
{{ include "weir.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The metadata of the operator's objects in its own namespace. */}}
{{- define "weir.metadata" -}}
name: weir-operator
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "weir.labels" . | nindent 2 }}
{{- end }}

{{/* The metadata of those outside it. */}}
{{- define "weir.globalMetadata" -}}
name: {{ include "weir.globalName" . }}
labels: {{- include "weir.labels" . | nindent 2 }}
{{- end }}

{{- define "weir.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{/* The parts of the injected container that the values decide. */}}
{{- define "weir.sidecar" -}}
name: weir-sidecar
image: {{ include "weir.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
env: {{ include "weir.env" (list . .Values.sidecar) }}
securityContext: {{ toJson .Values.sidecar.securityContext }}
resources:
  {{- range $bound, $quantities := .Values.sidecar.resources }}
  {{ $bound }}:
    {{- range $resource, $quantity := $quantities }}
    {{ $resource }}: {{ quote $quantity }}
    {{- end }}
  {{- end }}
{{- end }}

{{- define "weir.subjects" -}}
- {kind: ServiceAccount, name: weir-operator, namespace: {{ .Release.Namespace | quote }}}
{{- end }}

{{/* What the operator may do in each namespace that it serves. */}}
{{- define "weir.servingRules" -}}
# patch is for the finalizer.
- apiGroups: [weir.dev]
  resources: [brokers, topics, subscriptions, apiendpoints]
  verbs: [get, list, watch, patch]
- apiGroups: [weir.dev]
  resources: [brokers/status, topics/status, subscriptions/status, apiendpoints/status]
  verbs: [patch]
# For what callers create over REST. It changes only those with the label weir.dev/endpoint.
- apiGroups: [weir.dev]
  resources: [topics, subscriptions]
  verbs: [create, update, delete]
# It asks only for the Secrets that resources name, which RBAC cannot know in advance.
- apiGroups: [""]
  resources: [secrets]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [pods]
  verbs: [get, list, watch]
# For exposed ApiEndpoints. It changes only those that an ApiEndpoint owns.
- apiGroups: [""]
  resources: [services, serviceaccounts]
  verbs: [get, create, patch, delete]
- apiGroups: [apps]
  resources: [deployments]
  verbs: [get, create, patch, delete]
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
{{- end }}

{{/* What both webhooks have in common. The operator fills in caBundle. Takes (list $ PATH). */}}
{{- define "weir.webhook" -}}
{{- $root := first . -}}
admissionReviewVersions: [v1]
sideEffects: None
clientConfig:
  service: {name: weir-operator, namespace: {{ $root.Release.Namespace | quote }}, path: {{ last . }}}
{{- with $root.Values.watchNamespaces }}
namespaceSelector:
  matchExpressions:
    - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
{{- end }}
{{- end }}

{{/* A container's variables, as JSON. Takes (list $ VALUES), whose own `env` takes precedence. */}}
{{- define "weir.env" -}}
{{- $values := last . -}}
{{- $env := list (dict "name" "WEIR_LOG" "value" $values.logLevel) -}}
{{- with (first .).Values.tracing -}}
{{- if .endpoint -}}
{{- $env = concat $env (list
  (dict "name" "WEIR_POD" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.name")))
  (dict "name" "WEIR_POD_NAMESPACE" "valueFrom" (dict "fieldRef" (dict "fieldPath" "metadata.namespace")))
  (dict "name" "OTEL_RESOURCE_ATTRIBUTES" "value" "k8s.namespace.name=$(WEIR_POD_NAMESPACE),k8s.pod.name=$(WEIR_POD)")
  (dict "name" "OTEL_EXPORTER_OTLP_ENDPOINT" "value" .endpoint)
  (dict "name" "OTEL_EXPORTER_OTLP_PROTOCOL" "value" .protocol)
  (dict "name" "OTEL_TRACES_SAMPLER" "value" "parentbased_traceidratio")
  (dict "name" "OTEL_TRACES_SAMPLER_ARG" "value" (toString .sampleRatio))
) -}}
{{- end -}}
{{- end -}}
{{- $given := dict -}}
{{- range $values.env }}{{ $_ := set $given .name true }}{{ end -}}
{{- $kept := list -}}
{{- range $env }}{{ if not (hasKey $given .name) }}{{ $kept = append $kept . }}{{ end }}{{ end -}}
{{- concat $kept ($values.env | default list) | toJson -}}
{{- end }}

{{/* Takes (list $ NAME LABELS). */}}
{{- define "weir.monitoringMetadata" -}}
{{- $root := first . -}}
name: weir-{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{ merge (include "weir.labels" $root | fromYaml) (last . | default dict) | toJson }}
{{- end }}
