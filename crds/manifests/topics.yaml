apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: topics.weir.dev
spec:
  group: weir.dev
  names:
    categories:
    - weir
    kind: Topic
    plural: topics
    singular: topic
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.brokerRef.name
      name: Broker
      type: string
    - jsonPath: .status.topicName
      name: Topic Name
      priority: 1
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
        description: A named stream of messages on a Broker.
        properties:
          spec:
            description: >-
              Which broker holds the topic, how it keeps messages, and which other namespaces
              may use it.
            properties:
              allowUnroutable:
                description: |-
                  On RabbitMQ and MQTT, accept a message that no queue or subscriber takes, which the broker
                  then drops. By default it is refused with 503.
                type: boolean
              brokerRef:
                description: The Broker that holds the topic. It cannot change.
                properties:
                  name:
                    description: The Broker's name.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  namespace:
                    description: >-
                      The Broker's namespace, if it is another one. Its `allowedNamespaces` must
                      admit this one.
                    maxLength: 63
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    type: string
                required:
                - name
                type: object
              deletionPolicy:
                default: Retain
                description: |-
                  What deleting this resource does: `Retain` leaves the topic and its messages on the broker,
                  and `Delete` removes them for good.
                enum:
                - Retain
                - Delete
                type: string
              grants:
                description: |-
                  The other namespaces whose Subscriptions may use this topic, which they call
                  `namespace/name`. The Topic's own namespace needs no grant.
                items:
                  description: Consent for one other namespace.
                  properties:
                    access:
                      description: "What they may do: `Produce`, `Consume` or both."
                      items:
                        description: A way to use a topic.
                        enum:
                        - Produce
                        - Consume
                        type: string
                      maxItems: 2
                      minItems: 1
                      type: array
                    namespace:
                      description: The namespace whose Subscriptions may use the topic.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - access
                  - namespace
                  type: object
                maxItems: 1000
                type: array
              kafka:
                description: |-
                  Settings that apply when the Broker is Kafka. Other brokers pass over them, so that one
                  Topic serves on a laptop and in production.
                nullable: true
                properties:
                  config:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    description: |-
                      Kafka's topic settings, such as `cleanup.policy: compact`. One that is taken out returns to
                      the broker's default; those never named here are left alone.
                    type: object
                  partitions:
                    description: |-
                      The number of partitions, which is the most replicas that can consume at once. It can grow,
                      which moves keys between partitions, but never shrink. By default it is the broker's.
                    format: int32
                    maximum: 100000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  replicas:
                    description: |-
                      How many nodes keep each partition. It is set when the topic is created, and a topic that
                      has fewer is `Stalled`. By default it is the broker's.
                    format: int32
                    maximum: 32767.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                type: object
              origin:
                description: >-
                  Set by Weir on a Topic that a caller made over REST. It says which callers may
                  use it.
                nullable: true
                properties:
                  consumers:
                    description: The Subscriptions besides the owner that may read it.
                    items:
                      maxLength: 253
                      type: string
                    maxItems: 1500
                    type: array
                  endpoint:
                    description: The ApiEndpoint, in this namespace.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  generation:
                    description: 1, and one more each time that a topic of this name was deleted and made again.
                    format: int32
                    maximum: 2147483647.0
                    minimum: 1.0
                    type: integer
                  name:
                    description: What its callers call the topic.
                    maxLength: 512
                    minLength: 1
                    type: string
                  owner:
                    description: >-
                      The Subscription that may use, change and delete it. Without one, every caller
                      may.
                    maxLength: 253
                    nullable: true
                    type: string
                  producers:
                    description: The Subscriptions besides the owner that may write to it.
                    items:
                      maxLength: 253
                      type: string
                    maxItems: 1500
                    type: array
                  properties:
                    additionalProperties:
                      type: string
                    description: What the caller has said about it, such as a description.
                    type: object
                required:
                - endpoint
                - generation
                - name
                type: object
              rabbitmq:
                description: Settings that apply when the Broker is RabbitMQ. Other brokers pass over them.
                nullable: true
                properties:
                  exchangeType:
                    default: topic
                    description: |-
                      How the exchange routes: `topic`, `direct`, `fanout` or `headers`. An exchange that exists
                      with another type is `Stalled`.
                    enum:
                    - topic
                    - direct
                    - fanout
                    - headers
                    type: string
                  routingKey:
                    description: |-
                      What messages are published with, and what queues are bound with unless they say otherwise.
                      Without it the key is empty, and the queues of a `topic` exchange take everything.
                    maxLength: 255
                    nullable: true
                    pattern: ^[A-Za-z0-9._:/-]+$
                    type: string
                type: object
              retention:
                description: |-
                  How long a message is kept, read or not, such as `90m` or `7d`. Without it the broker's own
                  setting holds; the embedded log then keeps everything.
                nullable: true
                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                type: string
              schema:
                description: The schemas of keys and bodies. A message that does not fit is refused.
                nullable: true
                properties:
                  key:
                    description: The schema of keys. A message may still have no key.
                    nullable: true
                    properties:
                      avro:
                        description: |-
                          An Avro schema, as JSON text. Messages are JSON over HTTP, and Avro in Confluent's framing on
                          the broker. It needs the Broker's `schemaRegistry`, except on the embedded log.
                        maxLength: 262144
                        nullable: true
                        type: string
                      jsonSchema:
                        description: >-
                          A JSON Schema. Messages stay JSON on the broker. A `$ref` must point within the
                          schema.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of avro and jsonSchema
                      rule: has(self.avro) != has(self.jsonSchema)
                  value:
                    description: The schema of bodies. A message may still be a tombstone.
                    nullable: true
                    properties:
                      avro:
                        description: |-
                          An Avro schema, as JSON text. Messages are JSON over HTTP, and Avro in Confluent's framing on
                          the broker. It needs the Broker's `schemaRegistry`, except on the embedded log.
                        maxLength: 262144
                        nullable: true
                        type: string
                      jsonSchema:
                        description: >-
                          A JSON Schema. Messages stay JSON on the broker. A `$ref` must point within the
                          schema.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of avro and jsonSchema
                      rule: has(self.avro) != has(self.jsonSchema)
                type: object
              solace:
                description: Settings that apply when the Broker is Solace. Other brokers pass over them.
                nullable: true
                properties:
                  deliveryMode:
                    default: Persistent
                    description: |-
                      `Persistent` answers once the broker has stored a message. `Direct` answers once it is on
                      its way, may lose it, and refuses with 429 while 10 others wait to be sent.
                    enum:
                    - Persistent
                    - Direct
                    type: string
                  maxMessageSize:
                    description: >-
                      The largest message in bytes that the topic's queues take. By default it is the
                      broker's.
                    format: int32
                    maximum: 30000000.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                type: object
              topicName:
                description: |-
                  The name on the broker, which cannot change. A topic that exists there is adopted with its
                  data. By default it is `metadata.name`, after the `guestPrefix` of a borrowed Broker. On MQTT
                  and Solace it may have levels, as in `shop/orders`, and covers those beneath it.
                maxLength: 249
                nullable: true
                pattern: ^[A-Za-z0-9._-]+(/[A-Za-z0-9._-]+)*$
                type: string
            required:
            - brokerRef
            type: object
            x-kubernetes-validations:
            - message: topicName cannot change, since the messages would stay behind; make a new Topic
              rule: "has(self.topicName) ? has(oldSelf.topicName) && self.topicName == oldSelf.topicName : !has(oldSelf.topicName)"
            - message: brokerRef cannot change, since the messages would stay behind; make a new Topic
              rule: self.brokerRef == oldSelf.brokerRef
            - message: retention and kafka.config['retention.ms'] set the same thing; keep one
              rule: "!has(self.retention) || !has(self.kafka) || !has(self.kafka.config) || !('retention.ms' in self.kafka.config)"
          status:
            default:
              observedGeneration: -1
            description: What the operator has seen of the topic.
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
              inventory:
                description: What Weir made or set on the broker for this Topic.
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
              topicName:
                description: >-
                  The name on the broker. Once set it holds, even if the Broker's `guestPrefix`
                  changes.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Topic
        type: object
    served: true
    storage: true
    subresources:
      status: {}
