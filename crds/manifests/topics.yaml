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
                  On RabbitMQ and MQTT, accept a message that is routed to no queue or subscriber, which the
                  broker then drops. By default it is rejected with 503.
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
                    description: |-
                      The Broker's namespace, if it differs from this resource's. For a Topic, the Broker's
                      `allowedNamespaces` must select the Topic's namespace.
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
                  and `Delete` removes them permanently.
                enum:
                - Retain
                - Delete
                type: string
              grants:
                description: |-
                  The other namespaces whose Subscriptions may use this topic, which they call
                  `namespace/name`. The Topic's own namespace needs no grant.
                items:
                  description: Access for one other namespace.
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
                  Settings that apply when the Broker is Kafka. Other brokers ignore them, so the same Topic
                  works on a laptop and in production.
                nullable: true
                properties:
                  config:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    description: |-
                      Kafka topic settings, such as `cleanup.policy: compact`. A setting that you remove returns
                      to the broker's default. Settings that were never listed here are not touched.
                    type: object
                  partitions:
                    description: |-
                      The number of partitions, which limits how many replicas can consume at once. It can grow,
                      which moves keys between partitions, but never shrink. Defaults to the broker's setting.
                    format: int32
                    maximum: 100000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  replicas:
                    description: |-
                      The replication factor. It applies when the topic is created; an existing topic with fewer
                      replicas is `Stalled`. Defaults to the broker's setting.
                    format: int32
                    maximum: 32767.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  restrictAccess:
                    description: |-
                      Let Weir put the first ACL on this topic although it did not create it. On a cluster with
                      `allow.everyone.if.no.acl.found=true`, that locks out every client without an ACL.
                    type: boolean
                type: object
              origin:
                description: >-
                  Set by Weir on a Topic that a caller created over REST. It says which callers
                  may use it.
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
                    description: >-
                      Starts at 1, and grows each time a topic of this name is deleted and created
                      again.
                    format: int32
                    maximum: 2147483647.0
                    minimum: 1.0
                    type: integer
                  name:
                    description: The name that callers use for the topic.
                    maxLength: 512
                    minLength: 1
                    type: string
                  owner:
                    description: >-
                      The Subscription that may use, change and delete the topic. If unset, every
                      caller may.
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
                    description: Metadata from the caller, such as a description.
                    type: object
                required:
                - endpoint
                - generation
                - name
                type: object
              rabbitmq:
                description: Settings that apply when the Broker is RabbitMQ. Other brokers ignore them.
                nullable: true
                properties:
                  exchangeType:
                    default: topic
                    description: |-
                      The exchange type: `topic`, `direct`, `fanout` or `headers`. If the exchange exists with
                      another type, the Topic is `Stalled`.
                    enum:
                    - topic
                    - direct
                    - fanout
                    - headers
                    type: string
                  routingKey:
                    description: |-
                      The default routing key of published messages, and the default binding key of queues. If
                      unset, the key is empty and the queues of a `topic` exchange receive every message.
                    maxLength: 255
                    nullable: true
                    pattern: ^[A-Za-z0-9._:/@= -]+$
                    type: string
                type: object
              retention:
                description: |-
                  How long a message is kept, read or not, such as `90m` or `7d`. If unset, the broker's own
                  setting applies, and the embedded log keeps everything.
                nullable: true
                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                type: string
              schema:
                description: The schemas of keys and bodies. A message that does not match is rejected.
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
                      framed:
                        description: >-
                          Registers `jsonSchema`, and puts its id before each message as Confluent's
                          serializers do.
                        type: boolean
                      jsonSchema:
                        description: |-
                          A JSON Schema. Messages stay JSON on the broker. A `$ref` must point within the schema, or to
                          one of `references`.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      protobuf:
                        description: |-
                          The text of a `.proto` file. Messages are Protobuf's JSON over HTTP, and Protobuf in
                          Confluent's framing on the broker. It needs a registry, as `avro` does.
                        maxLength: 262144
                        nullable: true
                        type: string
                      recordNames:
                        description: |-
                          The full names of the records that may be produced: messages of a Protobuf file, whose first
                          is the default, or `registered` records under a record-name strategy. With several, each
                          message names its own in the header `weir-record-name`.
                        items:
                          maxLength: 512
                          minLength: 1
                          type: string
                        maxItems: 64
                        type: array
                      references:
                        description: The schemas in the registry that this one uses.
                        items:
                          description: Another schema in the registry that a schema uses.
                          properties:
                            name:
                              description: |-
                                What the schema calls it: an Avro type's full name, the path of a Protobuf `import`, or the
                                URL in a `$ref`.
                              maxLength: 1024
                              minLength: 1
                              type: string
                            subject:
                              description: The subject that it is registered under.
                              maxLength: 512
                              minLength: 1
                              type: string
                            version:
                              description: Its version in that subject.
                              format: int32
                              maximum: 1000000000.0
                              minimum: 1.0
                              type: integer
                          required:
                          - name
                          - subject
                          - version
                          type: object
                        maxItems: 64
                        type: array
                      registered:
                        description: |-
                          Uses the schema that the subject has in the registry, and registers nothing. `{}` follows
                          its latest version.
                        nullable: true
                        properties:
                          version:
                            description: >-
                              The version that messages are written with. If unset, it is the subject's
                              latest.
                            format: int32
                            maximum: 1000000000.0
                            minimum: 1.0
                            nullable: true
                            type: integer
                        type: object
                      subject:
                        description: The subject in the registry. If unset, `subjectStrategy` names it.
                        maxLength: 512
                        minLength: 1
                        nullable: true
                        type: string
                      subjectStrategy:
                        description: How the subject is named. The default is `TopicName`.
                        enum:
                        - TopicName
                        - RecordName
                        - TopicRecordName
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of avro, jsonSchema, protobuf and registered
                      rule: "[has(self.avro), has(self.jsonSchema), has(self.protobuf), has(self.registered)].exists_one(given, given)"
                  logicalTypes:
                    description: |-
                      How Avro's decimals, UUIDs, dates and times are delivered. The default is `Raw`. Producers
                      may send the natural forms with either.
                    enum:
                    - Raw
                    - Natural
                    type: string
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
                      framed:
                        description: >-
                          Registers `jsonSchema`, and puts its id before each message as Confluent's
                          serializers do.
                        type: boolean
                      jsonSchema:
                        description: |-
                          A JSON Schema. Messages stay JSON on the broker. A `$ref` must point within the schema, or to
                          one of `references`.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                      protobuf:
                        description: |-
                          The text of a `.proto` file. Messages are Protobuf's JSON over HTTP, and Protobuf in
                          Confluent's framing on the broker. It needs a registry, as `avro` does.
                        maxLength: 262144
                        nullable: true
                        type: string
                      recordNames:
                        description: |-
                          The full names of the records that may be produced: messages of a Protobuf file, whose first
                          is the default, or `registered` records under a record-name strategy. With several, each
                          message names its own in the header `weir-record-name`.
                        items:
                          maxLength: 512
                          minLength: 1
                          type: string
                        maxItems: 64
                        type: array
                      references:
                        description: The schemas in the registry that this one uses.
                        items:
                          description: Another schema in the registry that a schema uses.
                          properties:
                            name:
                              description: |-
                                What the schema calls it: an Avro type's full name, the path of a Protobuf `import`, or the
                                URL in a `$ref`.
                              maxLength: 1024
                              minLength: 1
                              type: string
                            subject:
                              description: The subject that it is registered under.
                              maxLength: 512
                              minLength: 1
                              type: string
                            version:
                              description: Its version in that subject.
                              format: int32
                              maximum: 1000000000.0
                              minimum: 1.0
                              type: integer
                          required:
                          - name
                          - subject
                          - version
                          type: object
                        maxItems: 64
                        type: array
                      registered:
                        description: |-
                          Uses the schema that the subject has in the registry, and registers nothing. `{}` follows
                          its latest version.
                        nullable: true
                        properties:
                          version:
                            description: >-
                              The version that messages are written with. If unset, it is the subject's
                              latest.
                            format: int32
                            maximum: 1000000000.0
                            minimum: 1.0
                            nullable: true
                            type: integer
                        type: object
                      subject:
                        description: The subject in the registry. If unset, `subjectStrategy` names it.
                        maxLength: 512
                        minLength: 1
                        nullable: true
                        type: string
                      subjectStrategy:
                        description: How the subject is named. The default is `TopicName`.
                        enum:
                        - TopicName
                        - RecordName
                        - TopicRecordName
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: set exactly one of avro, jsonSchema, protobuf and registered
                      rule: "[has(self.avro), has(self.jsonSchema), has(self.protobuf), has(self.registered)].exists_one(given, given)"
                type: object
              solace:
                description: Settings that apply when the Broker is Solace. Other brokers ignore them.
                nullable: true
                properties:
                  deliveryMode:
                    default: Persistent
                    description: |-
                      With `Persistent`, a produce succeeds once the broker has stored the message. With `Direct`,
                      it succeeds once the message is sent, so it may be lost; the response is 429 while 10 other
                      messages wait to be sent.
                    enum:
                    - Persistent
                    - Direct
                    type: string
                  maxMessageSize:
                    description: |-
                      The largest message, in bytes, that the topic's queues accept. Defaults to the broker's
                      setting.
                    format: int32
                    maximum: 30000000.0
                    minimum: 1024.0
                    nullable: true
                    type: integer
                type: object
              subtopics:
                description: |-
                  On MQTT and Solace, the topics beneath `topicName` that producers may publish to, such as
                  `+/cmd` for `devices/42/cmd` beneath `devices`. `+` is any one level, and a last `#` is all
                  further levels. By default producers may publish only to `topicName` itself. With subtopics, a
                  `consume` entry that lists no filters reads all topics beneath it.
                items:
                  maxLength: 200
                  pattern: ^(#|[^/#*>][^#*>]*(/#)?)$
                  type: string
                maxItems: 100
                type: array
              topicName:
                description: |-
                  The name on the broker, which cannot change. An existing topic of that name is adopted with
                  its data. By default it is `metadata.name`, with the `guestPrefix` in front if the Broker is
                  in another namespace. On MQTT and Solace it may have levels, as in `shop/orders`, and then
                  includes the topics beneath it. A level `+`, as in `+/telemetry`, stands for any one level.
                maxLength: 249
                nullable: true
                pattern: ^[^\s#*>]([^#*>]*[^\s#*>])?$
                type: string
            required:
            - brokerRef
            type: object
            x-kubernetes-validations:
            - message: >-
                topicName cannot change, since the messages would stay behind; create a new
                Topic
              rule: "has(self.topicName) ? has(oldSelf.topicName) && self.topicName == oldSelf.topicName : !has(oldSelf.topicName)"
            - message: >-
                brokerRef cannot change, since the messages would stay behind; create a new
                Topic
              rule: self.brokerRef == oldSelf.brokerRef
            - message: retention and kafka.config['retention.ms'] set the same thing; keep one
              rule: "!has(self.retention) || !has(self.kafka) || !has(self.kafka.config) || !('retention.ms' in self.kafka.config)"
          status:
            default:
              observedGeneration: -1
            description: The topic's state, as the operator last saw it.
            nullable: true
            properties:
              acceptedSpec:
                description: |-
                  The last spec that the operator accepted, as JSON. It stays in effect while the resource is
                  paused, and while a newer spec is refused by Weir or by the broker.
                nullable: true
                type: string
              conditions:
                description: |-
                  `Ready` is true once the broker matches the spec. `Reconciling` is present while the
                  operator waits or retries, and `Stalled` when only a change to the spec can help. `Warning`
                  is present while the spec works but may do harm, such as to other clients of the broker.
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
                description: What Weir created or set on the broker for this Topic.
                items:
                  description: >-
                    Something that Weir created or set on a broker. Weir removes only what is
                    recorded like this.
                  properties:
                    broker:
                      description: The Broker that holds it, as `namespace/name`.
                      type: string
                    detail:
                      description: Further data needed to find it again, or to detect that it changed.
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
                description: |-
                  The `metadata.generation` that the conditions describe; -1 until the operator has seen the
                  resource.
                format: int64
                nullable: true
                type: integer
              topicName:
                description: |-
                  The name on the broker. Once set it stays the same, even if the Broker's `guestPrefix`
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
