apiVersion: weir.dev/v1
kind: Broker
metadata:
  name: broker-oauth
spec:
  kafka:
    bootstrapServers: ["kafka:9093"]
    saslMechanism: OAUTHBEARER
    oauth: {tokenUrl: "https://issuer.invalid/token", scopes: [kafka], extensions: {logicalCluster: lkc-1}}
    clientConfig: {compression.type: zstd, request.timeout.ms: 60000}
    allowEveryoneIfNoAclFound: false
  tls: {secretName: user, caSecretName: ca, secretKeys: {ca: ca.pem, certificate: user.crt, privateKey: user.key}}
  clientSecretName: client
  clientSecretKeys: {clientId: id, clientSecret: secret}
