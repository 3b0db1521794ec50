apiVersion: v2
name: weir
description: Message brokers over plain HTTP, from declared resources
type: application
version: 0.1.0
appVersion: 0.1.0
# The first release in which native sidecars are stable.
kubeVersion: ">=1.33.0-0"
keywords: [kafka, messaging, operator, sidecar]
