{{- /*
Helm never upgrades what lies in crds/, so these are templates. Deleting a CRD would delete all of
its resources, so the annotations keep Helm, Flux and Argo CD from doing that.
*/}}
{{- if .Values.crds.install }}
{{- $keep := dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Prune=false,Delete=false" }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
---
{{ $.Files.Get $path | fromYaml | merge (dict "metadata" (dict "annotations" (deepCopy $keep))) | toYaml }}
{{- end }}
{{- end }}
