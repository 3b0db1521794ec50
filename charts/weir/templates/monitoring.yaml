{{- $monitoring := .Values.monitoring -}}
{{- if $monitoring.podMonitor.enabled }}
{{- $served := ternary (dict "any" true) (dict "matchNames" .Values.watchNamespaces) (empty .Values.watchNamespaces) }}
{{- $monitors := list
  (list "operator" "admin" (dict "matchNames" (list .Release.Namespace)) (dict "matchLabels" (include "weir.selectorLabels" . | fromYaml)))
  (list "sidecars" "weir-admin" $served (dict "matchLabels" (dict "weir.dev/inject" "true")))
  (list "gateways" "weir-admin" $served (dict "matchExpressions" (list (dict "key" "weir.dev/gateway" "operator" "Exists"))))
}}
{{- range $monitors }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "weir.monitoringMetadata" (list $ (index . 0) $monitoring.podMonitor.labels) | nindent 2 }}
spec:
  namespaceSelector: {{ toJson (index . 2) }}
  selector: {{ toJson (index . 3) }}
  podMetricsEndpoints:
    - {port: {{ index . 1 }}, interval: {{ $monitoring.podMonitor.interval }}}
{{- end }}
{{- end }}
{{- if $monitoring.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "weir.monitoringMetadata" (list . "alerts" $monitoring.alerts.labels) | nindent 2 }}
spec: {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "weir.monitoringMetadata" (list . "dashboard" $monitoring.dashboard.labels) | nindent 2 }}
data:
  weir.json: {{ .Files.Get "monitoring/dashboard.json" | quote }}
{{- end }}
