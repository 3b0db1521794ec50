{{- /*
Helm never upgrades what lies in crds/, so these are templates. Deleting a CRD would delete all of
its resources, so the annotations keep Helm, Flux and Argo CD from doing that.
*/}}
{{- if .Values.crds.install }}
{{- $keep := dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Prune=false,Delete=false" }}
{{- $definitions := .Files.Glob "definitions/*.yaml" }}
{{- if not $definitions }}
{{- fail "the chart's folder definitions has no CRDs; install from a whole copy of the chart" }}
{{- end }}
{{- range $path, $_ := $definitions }}
---
{{ $.Files.Get $path | fromYaml | merge (dict "metadata" (dict "annotations" (deepCopy $keep))) | toYaml }}
{{- end }}
{{- end }}
