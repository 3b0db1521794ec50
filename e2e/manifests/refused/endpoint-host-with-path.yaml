# spec.routes[0].backends[0].hosts[0]
apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: shop
spec:
  subscriptions: [app]
  routes:
    - {path: /a, backends: [{hosts: ["http://crm/people"]}]}
