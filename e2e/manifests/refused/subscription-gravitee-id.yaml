# spec.gravitee.subscriptionId
apiVersion: weir.dev/v1
kind: Subscription
metadata:
  name: subscription-gravitee-id
spec:
  gravitee: {subscriptionId: billing}
