apiVersion: weir.dev/v1
kind: ApiEndpoint
metadata:
  name: shop
spec:
  replicas: 2
  subscriptions: [guest]
  anonymous: guest
  dialect: KrakenD
  krakend: {redirectFixedPath: false, notFoundBody: {error: {code: 404}}}
  tls: {secretName: shop-tls}
  jwt: {jwks: {keys: [{kty: oct, k: c2VjcmV0}]}, scopesMatch: Any}
  cors: {allowOrigins: ["*"], maxAge: 1h}
  callerRateLimit: {rate: 10, every: 1m, by: Header, name: X-User}
  trustedProxies: [10.0.0.0/8]
  routes:
    - path: /files/*
      outputEncoding: no-op
      backends: [{hosts: ["http://files:8080"], encoding: no-op}]
    - path: /customers/{id}
      jwt: {roles: [support]}
      sequential: true
      staticData: {data: {source: {name: shop}}, when: Complete}
      backends:
        - hosts: ["https://crm"]
          urlPattern: /people/{id}
          flatmap: [{op: Delete, paths: [cards.*.number]}]
        - hosts: ["http://ledger:8080"]
          urlPattern: /balances/{resp0_account}
          circuitBreaker: {maxErrors: 0}
