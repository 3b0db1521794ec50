apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: apiendpoints.weir.dev
spec:
  group: weir.dev
  names:
    categories:
    - weir
    kind: ApiEndpoint
    plural: apiendpoints
    singular: apiendpoint
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: HTTP routes of your own in front of topics, served by sidecars.
        properties:
          spec:
            description: Which pods serve the routes, for whom, and what each route does.
            properties:
              podSelector:
                description: |-
                  The pods of this namespace whose sidecars serve the routes, on port 7420. A cluster needs
                  it; `weir dev` serves every ApiEndpoint.
                nullable: true
                properties:
                  matchExpressions:
                    description: Further requirements, all of which must hold.
                    items:
                      description: A requirement on one label.
                      properties:
                        key:
                          description: The label's name.
                          type: string
                        operator:
                          description: How the label is compared with `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values for `In` and `NotIn`.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist take none
                        rule: >-
                          (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                          size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: Labels that an object must have, with these values.
                    type: object
                type: object
              routes:
                description: The routes. They are tried before the native API under `/v1/topics`.
                items:
                  description: One method and path, and what a call to it does.
                  properties:
                    consume:
                      description: >-
                        Poll a topic. `POST` to `ack`, `nack` and `extend` below the path settles the
                        messages.
                      nullable: true
                      properties:
                        topic:
                          description: The Topic, as the callers' Subscriptions name it.
                          maxLength: 317
                          pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          type: string
                      required:
                      - topic
                      type: object
                    method:
                      description: The HTTP method. By default it is `POST` to produce and `GET` to consume.
                      enum:
                      - GET
                      - POST
                      - PUT
                      - PATCH
                      - DELETE
                      - null
                      nullable: true
                      type: string
                    path:
                      description: The path, such as `/orders/{region}`. A `{placeholder}` matches one segment.
                      maxLength: 1024
                      pattern: ^/
                      type: string
                    produce:
                      description: Publish the request's body as one message.
                      nullable: true
                      properties:
                        key:
                          description: |-
                            The message's key, in which `{name}` stands for a placeholder of the path, and `{#…}` for a
                            CEL expression over `request`, `message` and `subscription`. Without it the caller's
                            `Weir-Key` header is the key.
                          maxLength: 1024
                          nullable: true
                          type: string
                        topic:
                          description: The Topic, as the callers' Subscriptions name it.
                          maxLength: 317
                          pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          type: string
                      required:
                      - topic
                      type: object
                  required:
                  - path
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of produce and consume
                    rule: has(self.produce) != has(self.consume)
                maxItems: 1000
                type: array
              subscriptions:
                description: |-
                  The Subscriptions of this namespace that may call the routes. A call has its caller's
                  grants and no more.
                items:
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                  type: string
                maxItems: 1000
                minItems: 1
                type: array
            required:
            - subscriptions
            type: object
          status:
            default:
              observedGeneration: -1
            description: Whether the routes can be served.
            nullable: true
            properties:
              acceptedSpec:
                description: |-
                  The last spec that the operator accepted, as JSON. It stays in effect while the resource is
                  paused, and while a newer spec is refused.
                nullable: true
                type: string
              conditions:
                description: |-
                  `Ready` is true once the spec has been seen on the broker. `Reconciling` is present while
                  the operator waits or retries, and `Stalled` when only a change of the spec can help.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: >-
                  The `metadata.generation` that the conditions describe; -1 until the operator
                  has looked.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: ApiEndpoint
        type: object
    served: true
    storage: true
    subresources:
      status: {}
