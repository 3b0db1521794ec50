# Did you mean "topic"?
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-misspelt-required-field
spec:
  serviceAccountName: app
  consume: [{topik: orders}]
