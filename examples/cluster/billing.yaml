# A Deployment that polls for orders, prints each and acknowledges it.
apiVersion: v1
kind: ServiceAccount
metadata: {name: billing}
---
apiVersion: weir.dev/v1
kind: Subscription
metadata: {name: billing}
spec:
  serviceAccountName: billing
  consume: [{topic: orders}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: billing}
spec:
  selector: {matchLabels: {app: billing}}
  template:
    metadata:
      labels: {app: billing, weir.dev/inject: "true"}
    spec:
      serviceAccountName: billing
      containers:
        - name: app
          image: busybox:1.37
          command:
            - sh
            - -c
            - |
              trap exit TERM
              orders=$WEIR_URL/v1/topics/orders
              while true; do
                batch=$(wget -qO- "$orders/messages?max=1&wait=5s") || sleep 1
                receipt=$(echo "$batch" | sed -n 's/.*"receipt":"\([^"]*\)".*/\1/p')
                [ -n "$receipt" ] || continue
                echo "$batch"
                wget -qO- --header 'Content-Type: application/json' \
                  --post-data "{\"receipts\": [\"$receipt\"]}" "$orders/ack" && echo acknowledged
              done
