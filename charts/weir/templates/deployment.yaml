{{- $operator := .Values.operator -}}
{{- /* An upgrade with --reuse-values has no such value. */ -}}
{{- $identity := $operator.identity | default dict -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "weir.metadata" . | nindent 2 }}
spec:
  replicas: {{ $operator.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "weir.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "weir.labels" . | fromYaml) ($operator.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with $operator.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: weir-operator
      enableServiceLinks: false
      securityContext: {{- toYaml $operator.podSecurityContext | nindent 8 }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $field := list "priorityClassName" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $operator $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not $operator.topologySpreadConstraints }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "weir.selectorLabels" . | nindent 14 }}
      {{- end }}
      {{- with $identity.tokenAudience }}
      volumes:
        - name: broker-token
          projected:
            sources:
              - serviceAccountToken: {audience: {{ quote . }}, expirationSeconds: 3600, path: token}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "weir.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [weir, operator]
          args:
            - --drift-interval={{ $operator.driftInterval }}
            - --rotation-grace={{ $operator.rotationGrace }}
            - --certificate-lifetime={{ $operator.certificateLifetime }}
            - --watch-timeout={{ $operator.watchTimeout }}
            {{- with .Values.watchNamespaces }}
            - --watch-namespaces={{ join "," . }}
            {{- end }}
            {{- with $identity.brokers }}
            - --identity-brokers={{ join "," . }}
            {{- end }}
            {{- with .Values.sidecar.tokenAudience }}
            - {{ print "--sidecar-token-audience=" . | quote }}
            {{- end }}
          {{- if $identity.tokenAudience }}
          volumeMounts:
            - {name: broker-token, mountPath: /var/run/weir/broker-token, readOnly: true}
          {{- end }}
          env:
            {{- if $identity.tokenAudience }}
            - {name: WEIR_BROKER_TOKEN_FILE, value: /var/run/weir/broker-token/token}
            {{- end }}
            - {name: WEIR_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: WEIR_REPLICA, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            {{- include "weir.env" (list . $operator) | fromJsonArray | toYaml | nindent 12 }}
            {{- /* Its references to variables are for the sidecar's pod, so they are escaped here. */}}
            - name: WEIR_SIDECAR
              value: {{ include "weir.sidecar" . | fromYaml | toJson | replace "$" "$$" | quote }}
          ports:
            - {name: https, containerPort: 7443}
            - {name: admin, containerPort: 7422}
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          # Keeps serving until the Service has stopped sending requests here.
          lifecycle: {preStop: {sleep: {seconds: 3}}}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext: {{- toYaml $operator.securityContext | nindent 12 }}
          resources: {{- toYaml $operator.resources | nindent 12 }}
