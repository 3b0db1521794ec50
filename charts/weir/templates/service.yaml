apiVersion: v1
kind: Service
metadata: {{- include "weir.metadata" . | nindent 2 }}
spec:
  selector: {{- include "weir.selectorLabels" . | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
