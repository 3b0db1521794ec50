# A Job that publishes one order, through a route of its own.
apiVersion: v1
kind: ServiceAccount
metadata: {name: checkout}
---
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: checkout}
spec:
  serviceAccountName: checkout
  produce: [{topic: orders}]
---
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata: {name: checkout}
spec:
  podSelector: {matchLabels: {app: checkout}}
  subscriptions: [checkout]
  routes:
    - {path: "/orders/{region}", produce: {topic: orders, key: "{region}"}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: checkout}
spec:
  template:
    metadata:
      labels: {app: checkout, weir.dev/inject: "true"}
    spec:
      serviceAccountName: checkout
      restartPolicy: OnFailure
      containers:
        - name: app
          image: busybox:1.37
          command:
            - sh
            - -c
            - |
              until wget -qO- --header 'Content-Type: application/json' \
                --post-data '{"total": 120}' "$WEIR_URL/orders/eu"
              do sleep 1; done
