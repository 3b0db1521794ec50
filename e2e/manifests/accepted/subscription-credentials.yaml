apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: shop
spec:
  credentials:
    apiKey: {secretName: key}
    basic: {secretName: login}
    jwt: {clientId: "*"}
    mtls: {subject: "CN=billing,O=Shop"}
