{{- /* Extends the built-in roles view, edit and admin to Weir's resources, but not to their status. */}}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: weir-{{ $role }}.{{ $.Release.Namespace }}
  labels: {{- include "weir.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [weir.dev]
    resources: [brokers, topics, subscriptions, apiendpoints]
    verbs: [{{ $verbs }}]
{{- end }}
