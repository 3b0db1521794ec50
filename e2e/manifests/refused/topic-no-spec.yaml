# spec: this field is required
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: topic-no-spec
