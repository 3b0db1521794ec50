apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: brokers.weir.dev
spec:
  group: weir.dev
  names:
    categories:
    - weir
    kind: Broker
    plural: brokers
    singular: broker
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.type
      name: Type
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
        description: An existing message broker on which Weir manages topics and users.
        properties:
          spec:
            description: Where the broker is, how Weir logs in to it, and which namespaces may use it.
            properties:
              accessControl:
                description: |-
                  `Managed` gives each Subscription a broker user that can access only its topics. It is the
                  default when `adminSecretName` is set. With `Unmanaged`, sidecars log in with
                  `clientSecretName`, or without a login.
                enum:
                - Managed
                - Unmanaged
                nullable: true
                type: string
              adminSecretKeys:
                description: The keys of that Secret, where they have other names.
                nullable: true
                properties:
                  accessKeyId:
                    description: With `kafka.awsIam`, the key of the access key's id.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  clientId:
                    description: With `kafka.oauth`, the key of the client's id.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  clientSecret:
                    description: With `kafka.oauth`, the key of the client's secret.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  password:
                    description: The key of the password.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  secretAccessKey:
                    description: With `kafka.awsIam`, the key of the secret access key.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  sessionToken:
                    description: >-
                      With `kafka.awsIam`, the key of the session token, which only temporary keys
                      have.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  username:
                    description: The key of the user's name.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                type: object
              adminSecretName:
                description: |-
                  A Secret in this namespace with the `username` and `password` that Weir uses to create
                  topics and users. They never leave the operator.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
              allowedNamespaces:
                description: |-
                  A label selector for the other namespaces whose Topics may use this Broker. `{}` allows all.
                  By default only the Broker's own namespace may use it.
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
              clientSecretKeys:
                description: The keys of that Secret, where they have other names.
                nullable: true
                properties:
                  accessKeyId:
                    description: With `kafka.awsIam`, the key of the access key's id.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  clientId:
                    description: With `kafka.oauth`, the key of the client's id.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  clientSecret:
                    description: With `kafka.oauth`, the key of the client's secret.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  password:
                    description: The key of the password.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  secretAccessKey:
                    description: With `kafka.awsIam`, the key of the secret access key.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  sessionToken:
                    description: >-
                      With `kafka.awsIam`, the key of the session token, which only temporary keys
                      have.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                  username:
                    description: The key of the user's name.
                    maxLength: 253
                    nullable: true
                    pattern: ^[A-Za-z0-9._-]+$
                    type: string
                type: object
              clientSecretName:
                description: |-
                  A Secret in this namespace with the `username` and `password` that sidecars share when
                  `accessControl` is `Unmanaged`, unless their Subscription has `brokerLogins`. Without
                  `adminSecretName`, topics are created with it too.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
              embedded:
                description: >-
                  A durable log in the data folder of `weir dev`. It has no settings, and works
                  only there.
                nullable: true
                type: object
              guestPrefix:
                default: "{namespace}."
                description: |-
                  The prefix that other namespaces must give their topic and group names, so that they cannot
                  access each other's data. `{namespace}` is replaced by their namespace. `""` requires no
                  prefix.
                maxLength: 100
                pattern: ^([A-Za-z0-9._-]|\{namespace\})*$
                type: string
              kafka:
                description: An Apache Kafka cluster.
                nullable: true
                properties:
                  allowEveryoneIfNoAclFound:
                    description: |-
                      The cluster's `allow.everyone.if.no.acl.found`, whose value Kafka does not reveal. If unset,
                      Weir assumes `true` unless Kafka shows that the cluster does not set it at all.
                    nullable: true
                    type: boolean
                  awsIam:
                    description: |-
                      Log in to Amazon MSK with IAM. The Broker's and the Subscriptions' Secrets then hold an
                      `accessKeyId`, a `secretAccessKey` and, for temporary keys, a `sessionToken`.
                    nullable: true
                    properties:
                      identity:
                        description: |-
                          Where an operator or a sidecar that is given no Secret gets its keys: `WebIdentity` (IAM
                          roles for service accounts) or `PodIdentity` (EKS Pod Identity). No other source is tried.
                        enum:
                        - WebIdentity
                        - PodIdentity
                        nullable: true
                        type: string
                      region:
                        description: The cluster's region, such as `eu-west-1`.
                        maxLength: 32
                        pattern: ^[a-z]+(-[a-z]+)+-[0-9]+$
                        type: string
                    required:
                    - region
                    type: object
                  bootstrapServers:
                    description: Some of the cluster's nodes, each as `host:port`.
                    items:
                      maxLength: 260
                      pattern: ^([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$
                      type: string
                    maxItems: 32
                    minItems: 1
                    type: array
                  clientConfig:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    description: |-
                      Client settings under librdkafka's names, such as `compression.type: zstd`. Those that could
                      break a guarantee of Weir's are refused.
                    type: object
                  oauth:
                    description: Log in with OAuth 2 access tokens.
                    nullable: true
                    properties:
                      assertionClientId:
                        description: |-
                          Exchange the projected token at `tokenUrl`, as the assertion of this client, as Entra
                          requires. If unset, Kafka gets the projected token itself.
                        maxLength: 256
                        minLength: 1
                        nullable: true
                        type: string
                      ca:
                        description: The CA certificates for `tokenUrl`, in PEM. Defaults to the system's.
                        maxLength: 65536
                        nullable: true
                        type: string
                      extensions:
                        additionalProperties:
                          type: string
                        description: >-
                          SASL extensions, such as Confluent Cloud's `logicalCluster` and
                          `identityPoolId`.
                        type: object
                      projectedToken:
                        description: |-
                          An operator or a sidecar that is given no Secret logs in with its pod's projected service
                          account token.
                        type: boolean
                      scopes:
                        description: The scopes to ask `tokenUrl` for.
                        items:
                          maxLength: 256
                          type: string
                        maxItems: 100
                        type: array
                      tokenUrl:
                        description: |-
                          The token endpoint. The Broker's and the Subscriptions' Secrets then hold a `clientId` and a
                          `clientSecret`, for the client credentials grant.
                        maxLength: 2048
                        nullable: true
                        pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                        type: string
                    type: object
                  saslMechanism:
                    default: SCRAM-SHA-512
                    description: |-
                      The SASL mechanism: `SCRAM-SHA-512`, `SCRAM-SHA-256`, `PLAIN`, or `OAUTHBEARER` with `oauth`
                      or `awsIam`. Users that Weir creates always use SCRAM, with SHA-512 unless this is
                      `SCRAM-SHA-256`.
                    enum:
                    - SCRAM-SHA-512
                    - SCRAM-SHA-256
                    - PLAIN
                    - OAUTHBEARER
                    type: string
                required:
                - bootstrapServers
                type: object
              mqtt:
                description: >-
                  An MQTT 5 broker. `Managed` access needs Mosquitto with its dynamic security
                  plugin.
                nullable: true
                properties:
                  sessionExpiry:
                    default: 1d
                    description: |-
                      How long the broker keeps the messages of a `consume` entry that nobody polls, such as `7d`.
                      `Never` turns expiry off.
                    pattern: ^Never$|^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  url:
                    description: The listener, as in `mqtt://mosquitto:1883`, or `mqtts://` for TLS.
                    maxLength: 300
                    pattern: ^mqtts?://[^@/]+/?$
                    type: string
                required:
                - url
                type: object
              rabbitmq:
                description: A virtual host of RabbitMQ.
                nullable: true
                properties:
                  managementUrl:
                    description: The management plugin, as in `http://rabbit:15672`. Only the operator calls it.
                    maxLength: 600
                    pattern: ^https?://[^@]+$
                    type: string
                  url:
                    description: |-
                      The AMQP 0-9-1 listener and the virtual host, as in `amqp://rabbit:5672/%2f`, or `amqps://`
                      for TLS. The virtual host must exist, and is `/` by default.
                    maxLength: 600
                    pattern: ^amqps?://[^@]+$
                    type: string
                required:
                - managementUrl
                - url
                type: object
              schemaRegistry:
                description: The schema registry for the schemas of this Broker's Topics.
                nullable: true
                properties:
                  clientSecretName:
                    description: >-
                      A Secret of the same form for sidecars, which only read. If unset, they use
                      `secretName`.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  secretName:
                    description: |-
                      A Secret in this namespace with any of: a `username` and `password`, or else a bearer `token`;
                      a `tls.crt` and `tls.key` for mutual TLS; a `ca.crt` to trust. Schemas are registered with it.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  url:
                    description: The registry's URL, such as `https://registry:8081`.
                    maxLength: 1024
                    pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                    type: string
                required:
                - url
                type: object
              solace:
                description: |-
                  A Solace message VPN. Weir has been tested only against stand-ins, never against a real
                  Solace broker.
                nullable: true
                properties:
                  amqpUrl:
                    description: The VPN's AMQP 1.0 listener, as in `amqp://solace:5672`, or `amqps://` for TLS.
                    maxLength: 300
                    pattern: ^amqps?://[^@/]+/?$
                    type: string
                  clientProfile:
                    default: default
                    description: |-
                      The client profile of the users that Weir creates. It must allow guaranteed sending and
                      receiving, and shared subscriptions for `qos: None`.
                    maxLength: 32
                    pattern: ^#?[A-Za-z0-9_-]+$
                    type: string
                  mqttUrl:
                    description: |-
                      The VPN's MQTT listener, as in `mqtt://solace:1883`. Only `qos: None` and retained messages
                      need it.
                    maxLength: 300
                    nullable: true
                    pattern: ^mqtts?://[^@/]+/?$
                    type: string
                  sempUrl:
                    description: The management listener, as in `http://solace:8080`. Only the operator calls it.
                    maxLength: 600
                    pattern: ^https?://[^@]+$
                    type: string
                  vpn:
                    default: default
                    description: The message VPN that the listeners belong to. It must exist.
                    maxLength: 32
                    pattern: ^[^*?]+$
                    type: string
                required:
                - amqpUrl
                - sempUrl
                type: object
              tls:
                description: "Connect over TLS. `tls: {}` trusts the system's CA certificates."
                nullable: true
                properties:
                  caSecretName:
                    description: >-
                      A Secret in this namespace with the `ca.crt` to trust. That of `secretName` is
                      then ignored.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  secretKeys:
                    description: The keys of those Secrets, where they have other names.
                    nullable: true
                    properties:
                      ca:
                        description: The key of the CA certificates; `ca.crt` by default.
                        maxLength: 253
                        nullable: true
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                      certificate:
                        description: The key of the certificate; `tls.crt` by default.
                        maxLength: 253
                        nullable: true
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                      privateKey:
                        description: The key of its private key; `tls.key` by default.
                        maxLength: 253
                        nullable: true
                        pattern: ^[A-Za-z0-9._-]+$
                        type: string
                    type: object
                  secretName:
                    description: |-
                      A Secret in this namespace with the `ca.crt` to trust and, for mutual TLS, `tls.crt` and
                      `tls.key`. Sidecars use the same client certificate as the operator, unless their
                      Subscription has one in `brokerLogins`.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                type: object
            type: object
            x-kubernetes-validations:
            - message: set exactly one of kafka, rabbitmq, mqtt, solace and embedded
              rule: "[has(self.kafka), has(self.rabbitmq), has(self.mqtt), has(self.solace), has(self.embedded)].exists_one(set, set)"
            - message: a Broker's type cannot change; make a new Broker
              rule: >-
                has(self.kafka) == has(oldSelf.kafka) && has(self.rabbitmq) ==
                has(oldSelf.rabbitmq) && has(self.mqtt) == has(oldSelf.mqtt) && has(self.solace) ==
                has(oldSelf.solace) && has(self.embedded) == has(oldSelf.embedded)
            - message: "accessControl: Managed needs adminSecretName, to create users with"
              rule: "!has(self.accessControl) || self.accessControl != 'Managed' || has(self.adminSecretName)"
            - message: "with adminSecretName, sidecars get users of their own; remove clientSecretName, or set accessControl: Unmanaged"
              rule: "!has(self.clientSecretName) || !has(self.adminSecretName) || (has(self.accessControl) && self.accessControl == 'Unmanaged')"
            - message: >-
                the embedded log has no connection to secure; remove tls, adminSecretName and
                clientSecretName
              rule: "!has(self.embedded) || !(has(self.tls) || has(self.adminSecretName) || has(self.clientSecretName))"
          status:
            default:
              observedGeneration: -1
            description: The broker's state, as the operator last saw it.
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
              observedGeneration:
                description: |-
                  The `metadata.generation` that the conditions describe; -1 until the operator has seen the
                  resource.
                format: int64
                nullable: true
                type: integer
              type:
                description: The broker type, such as `Kafka`.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Broker
        type: object
    served: true
    storage: true
    subresources:
      status: {}
