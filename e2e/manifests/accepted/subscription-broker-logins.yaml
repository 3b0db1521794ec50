apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-broker-logins
spec:
  brokerLogins:
    - {brokerRef: {name: main}, secretName: own, secretKeys: {username: user}, tls: {secretName: certificate}}
    - {brokerRef: {name: main, namespace: kafka}, workloadIdentity: true}
  consume:
    - {topic: orders, group: billing, kafka: {restrictAccess: true, clientConfig: {group.protocol: consumer}}}
