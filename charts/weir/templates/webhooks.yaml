apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata: {{- include "weir.globalMetadata" . | nindent 2 }}
webhooks:
  - name: inject.weir.dev
    {{- include "weir.webhook" (list . "/webhooks/inject") | nindent 4 }}
    # A pod that asks for a sidecar never starts without one. No other pod depends on Weir, and the
    # operator's own must be able to start while it is unavailable.
    failurePolicy: Fail
    objectSelector:
      matchLabels: {weir.dev/inject: "true"}
      matchExpressions:
        - {key: app.kubernetes.io/name, operator: NotIn, values: [weir-operator]}
    reinvocationPolicy: IfNeeded
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: {{- include "weir.globalMetadata" . | nindent 2 }}
webhooks:
  - name: validate.weir.dev
    {{- include "weir.webhook" (list . "/webhooks/validate") | nindent 4 }}
    # An invalid resource that is admitted while the operator is unavailable is rejected in its status, and has no effect.
    failurePolicy: Ignore
    timeoutSeconds: 5
    # A faulty resource must still be able to lose its finalizer.
    matchConditions:
      - name: spec-changes
        expression: oldObject == null || object.spec != oldObject.spec
    rules:
      - apiGroups: [weir.dev]
        apiVersions: [v1]
        resources: [brokers, topics, subscriptions, apiendpoints]
        operations: [CREATE, UPDATE]
