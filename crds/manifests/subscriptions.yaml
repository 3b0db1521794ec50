apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: subscriptions.weir.dev
spec:
  group: weir.dev
  names:
    categories:
    - weir
    kind: Subscription
    plural: subscriptions
    singular: subscription
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.serviceAccountName
      name: Service Account
      type: string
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
        description: "One client of Weir: who it is and what it may do."
        properties:
          spec:
            description: Who the client is, and which topics it may write and read.
            properties:
              consume:
                description: The topics that the client reads. Its replicas share the messages of each.
                items:
                  description: A topic to read, and how.
                  properties:
                    ackTimeout:
                      default: 30s
                      description: >-
                        How long the client has to acknowledge a message before it is delivered again,
                        up to 12h.
                      pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                      type: string
                    group:
                      description: |-
                        A consumer group to take over at its position, in place of one that Weir names. On a
                        borrowed Broker it must start with the `guestPrefix`.
                      maxLength: 200
                      nullable: true
                      pattern: ^[A-Za-z0-9._-]+$
                      type: string
                    qos:
                      default: AtLeastOnce
                      description: |-
                        When a message counts as consumed. `AtLeastOnce`: when the client acknowledges it.
                        `AtMostOnce`: before it is sent, so it never comes twice but may be lost. `Auto`: as it is
                        sent, with the position stored soon after. `None`: as it is sent, with no position stored.
                      enum:
                      - AtLeastOnce
                      - AtMostOnce
                      - Auto
                      - None
                      type: string
                    startFrom:
                      default: Earliest
                      description: |-
                        Where to begin while no position is stored: `Earliest` is the oldest message kept, and
                        `Latest` the first one published after this entry is provisioned.
                      enum:
                      - Earliest
                      - Latest
                      type: string
                    topic:
                      description: "The Topic: `name` in this namespace, or `namespace/name` in one that grants `Consume`."
                      maxLength: 317
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      type: string
                  required:
                  - topic
                  type: object
                maxItems: 1000
                type: array
              produce:
                description: The topics that the client may write to.
                items:
                  description: A topic to write to.
                  properties:
                    topic:
                      description: "The Topic: `name` in this namespace, or `namespace/name` in one that grants `Produce`."
                      maxLength: 317
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      type: string
                  required:
                  - topic
                  type: object
                maxItems: 1000
                type: array
              serviceAccountName:
                description: >-
                  Pods of this namespace that run as this service account act as this client on
                  port 7420.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
            required:
            - serviceAccountName
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator has seen of the client on its brokers.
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
              groups:
                description: The consumer groups or queues that hold the client's positions.
                items:
                  type: string
                type: array
              inventory:
                description: What Weir made on brokers for this Subscription.
                items:
                  description: >-
                    Something that Weir made or set on a broker. Weir removes nothing that is not
                    recorded so.
                  properties:
                    broker:
                      description: The Broker that holds it, as `namespace/name`.
                      type: string
                    detail:
                      description: Whatever else is needed to find it again or to tell that it changed.
                      type: string
                    kind:
                      description: What it is, such as `Topic`, `TopicSetting`, `User` or `Acl`.
                      type: string
                    name:
                      description: Its name on the broker.
                      type: string
                  required:
                  - broker
                  - kind
                  - name
                  type: object
                type: array
              observedGeneration:
                description: >-
                  The `metadata.generation` that the conditions describe; -1 until the operator
                  has looked.
                format: int64
                nullable: true
                type: integer
              rotation:
                description: How far the rotation of the client's password has come.
                nullable: true
                properties:
                  active:
                    description: The user that sidecars are told to use.
                    format: int32
                    type: integer
                  newest:
                    description: The newest user.
                    format: int32
                    type: integer
                  oldest:
                    description: The oldest user that a sidecar may still be using.
                    format: int32
                    type: integer
                  requested:
                    description: The value of the annotation `weir.dev/rotate` that was last acted on.
                    type: string
                required:
                - active
                - newest
                - oldest
                type: object
              user:
                description: The broker user that sidecars log in as, on Brokers whose access Weir manages.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Subscription
        type: object
    served: true
    storage: true
    subresources:
      status: {}
