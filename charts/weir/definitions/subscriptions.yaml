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
              brokerLogins:
                description: The client's own logins, for Brokers on which Weir does not create its users.
                items:
                  description: How this client's sidecars log in to one Broker.
                  properties:
                    brokerRef:
                      description: The Broker.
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
                    secretKeys:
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
                    secretName:
                      description: |-
                        A Secret in this namespace that replaces the Broker's `clientSecretName`, and has the same
                        keys. The Broker's access must be `Unmanaged`.
                      maxLength: 253
                      nullable: true
                      pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      type: string
                    tls:
                      description: The client certificate that replaces the Broker's.
                      nullable: true
                      properties:
                        secretKeys:
                          description: The keys of that Secret, where they have other names.
                          nullable: true
                          properties:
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
                          description: A Secret in this namespace with `tls.crt` and `tls.key`.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          type: string
                      required:
                      - secretName
                      type: object
                    workloadIdentity:
                      description: |-
                        Log in as the pod, by the Broker's `kafka.oauth.projectedToken` or `kafka.awsIam.identity`.
                        A Broker of another namespace gets a pod's tokens only with this consent.
                      type: boolean
                  required:
                  - brokerRef
                  type: object
                maxItems: 32
                type: array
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
                    clients:
                      description: |-
                        The limits on consumers that callers name with `Weir-Client-Id`, each of which gets every
                        message. By default there may be 100, and each is kept for 7 days after its last poll.
                      nullable: true
                      properties:
                        expiry:
                          default: 7d
                          description: |-
                            A named consumer that is not polled for this long is removed, with its position or its
                            queue.
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        max:
                          default: 100
                          description: The most named consumers. 0 disables them.
                          format: int32
                          maximum: 1000.0
                          minimum: 0.0
                          type: integer
                      type: object
                    deadLetterTopic:
                      description: |-
                        The Topic for messages that cannot be delivered. It needs no `produce` entry, but a Topic in
                        another namespace must grant `Produce`. If unset, messages are retried for ever.
                      maxLength: 317
                      nullable: true
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      type: string
                    filter:
                      description: |-
                        A CEL expression over `message` and `subscription`, such as `message.json.total > 100`. If
                        it is false, the message is acknowledged without being delivered. If it fails, the message
                        goes to `deadLetterTopic`, or, if that is unset, is delivered with the header `weir-error`.
                      maxLength: 2048
                      nullable: true
                      type: string
                    group:
                      description: |-
                        An existing consumer group or queue to use instead of one that Weir names. On a Broker in
                        another namespace it must start with the `guestPrefix`.
                      maxLength: 200
                      nullable: true
                      pattern: ^[^\s#*>]([^#*>]*[^\s#*>])?$
                      type: string
                    kafka:
                      description: Settings that apply when the Broker is Kafka. Other brokers ignore them.
                      nullable: true
                      properties:
                        clientConfig:
                          additionalProperties:
                            x-kubernetes-int-or-string: true
                          description: |-
                            How sidecars take part in the group, such as `group.protocol: consumer`. It replaces all
                            such settings in the Broker's `kafka.clientConfig`.
                          type: object
                        restrictAccess:
                          description: |-
                            Let Weir put the first ACL on a group that exists already. On a cluster with
                            `allow.everyone.if.no.acl.found=true`, that locks out every member without an ACL.
                          type: boolean
                      type: object
                    maxDeliveries:
                      description: |-
                        How many times a message is delivered before it goes to `deadLetterTopic`; 5 by default. A
                        delivery fails when it is nacked, or when its lease expires.
                      format: int32
                      maximum: 1000000.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    mqtt:
                      description: Settings that apply when the Broker is MQTT. Other brokers ignore them.
                      nullable: true
                      properties:
                        topicFilters:
                          description: |-
                            Topic filters to subscribe to instead of the Topic's name, such as `sensors/+/heat` or
                            `sensors/#` for the Topic `sensors`. Each must start with that name.
                          items:
                            maxLength: 500
                            pattern: ^[^#*>]+(/#)?$
                            type: string
                          maxItems: 100
                          type: array
                      type: object
                    ordering:
                      default: None
                      description: |-
                        With `Key`, a message waits until the previous message with the same key is settled; other
                        keys are not held up. With `None`, a retried message may be overtaken.
                      enum:
                      - None
                      - Key
                      type: string
                    prefetch:
                      description: |-
                        The most messages that one replica holds, leased or fetched ahead. Below this limit it
                        fetches about what its callers are taking. By default 2000 on a log, and 500 on a queue.
                      format: int32
                      maximum: 10000.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    push:
                      description: Deliver messages by `POST` instead of waiting for polls.
                      nullable: true
                      properties:
                        backoff:
                          default: 1s
                          description: |-
                            The wait before a failed message is sent again. It doubles with each failure. A longer
                            `Retry-After` overrides it.
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        ca:
                          description: >-
                            The CA certificates for `url` and `oauth2.tokenUrl`, in PEM. Defaults to the
                            system's.
                          maxLength: 65536
                          nullable: true
                          type: string
                        cloudEvents:
                          description: The content mode of a CloudEvent.
                          enum:
                          - Binary
                          - Structured
                          nullable: true
                          type: string
                        concurrency:
                          default: 8
                          description: How many requests each sidecar has open at once.
                          format: int32
                          maximum: 1000.0
                          minimum: 1.0
                          type: integer
                        dialect:
                          description: |-
                            `Weir` by default. `Gravitee` sends a message's headers under their own names, works at
                            every `qos`, and dead-letters the message at once after a 3xx or 4xx.
                          enum:
                          - Weir
                          - Gravitee
                          type: string
                        headersSecretName:
                          description: >-
                            A Secret in this namespace, each key of which is sent as a header, such as
                            `Authorization`.
                          maxLength: 253
                          nullable: true
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          type: string
                        maxBackoff:
                          default: 1m
                          description: The upper limit of `backoff`.
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        oauth2:
                          description: Send a bearer token, which is fetched with OAuth 2's client credentials grant.
                          nullable: true
                          properties:
                            scopes:
                              description: The scopes to ask for.
                              items:
                                maxLength: 256
                                type: string
                              maxItems: 100
                              type: array
                            secretName:
                              description: A Secret in this namespace, with `clientId` and `clientSecret`.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                              type: string
                            tokenUrl:
                              description: The token endpoint.
                              maxLength: 2048
                              pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                              type: string
                          required:
                          - secretName
                          - tokenUrl
                          type: object
                        timeout:
                          description: >-
                            How long a request may take. It must be below `ackTimeout`, and defaults to 90%
                            of it.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        url:
                          description: >-
                            The URL that each message is posted to. A 2xx acknowledges it. Redirects are
                            not followed.
                          maxLength: 2048
                          pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                          type: string
                      required:
                      - url
                      type: object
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
                    rabbitmq:
                      description: Settings that apply when the Broker is RabbitMQ. Other brokers ignore them.
                      nullable: true
                      properties:
                        headers:
                          additionalProperties:
                            type: string
                          description: |-
                            On a `headers` exchange, the header values that a message must all have. If empty, the queue
                            receives every message.
                          type: object
                        queueType:
                          description: |-
                            `Quorum` or `Classic`. If unset, a new queue is `Quorum` and an existing queue keeps its
                            type. If the queue exists with the other type, the Subscription is `Stalled`.
                          enum:
                          - Quorum
                          - Classic
                          nullable: true
                          type: string
                        routingKeys:
                          description: |-
                            The queue's binding keys, which override the Topic's `routingKey`. On a `topic` exchange,
                            `*` matches one word and `#` any number.
                          items:
                            maxLength: 255
                            pattern: ^[A-Za-z0-9._:/@= *#-]+$
                            type: string
                          maxItems: 100
                          type: array
                      type: object
                    retry:
                      description: |-
                        How long a failed message waits before it comes again. By default the first retry comes at
                        once, and later ones back off from 1s to 1m. A nack's own `delay` takes precedence, and so do
                        `push.backoff` and `push.maxBackoff` where they differ from their defaults.
                      nullable: true
                      properties:
                        backoff:
                          default: 1s
                          description: >-
                            The wait before the first retry that is not immediate. It doubles with each
                            further failure.
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        immediate:
                          default: 1
                          description: How many retries come at once, before the backoff starts.
                          format: int32
                          maximum: 100.0
                          minimum: 0.0
                          type: integer
                        jitterPercent:
                          default: 20
                          description: |-
                            Each wait is shortened at random by up to this percentage, so that messages which failed
                            together are not all retried together.
                          format: int32
                          maximum: 100.0
                          minimum: 0.0
                          type: integer
                        maxBackoff:
                          default: 1m
                          description: The upper limit of `backoff`, at most 12h.
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                      type: object
                    solace:
                      description: Settings that apply when the Broker is Solace. Other brokers ignore them.
                      nullable: true
                      properties:
                        topicSubscriptions:
                          description: |-
                            Topic subscriptions to use instead of the Topic's name, such as `shop/*/paid` or `shop/>`
                            for the Topic `shop`. Each must start with that name.
                          items:
                            maxLength: 250
                            pattern: ^[^#+>]+(/>)?$
                            type: string
                          maxItems: 100
                          type: array
                      type: object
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
                  x-kubernetes-validations:
                  - message: maxDeliveries needs deadLetterTopic, so that nothing is dropped silently
                    rule: "!has(self.maxDeliveries) || has(self.deadLetterTopic)"
                maxItems: 1000
                type: array
              credentials:
                description: The credentials that authenticate this client on an exposed ApiEndpoint.
                properties:
                  apiKey:
                    description: |-
                      An API key, from the Secret's `apiKey`. Callers send it as `Weir-Api-Key`, as `X-Api-Key` or
                      as a bearer token.
                    nullable: true
                    properties:
                      secretName:
                        description: A Secret in this namespace. Changing or deleting it revokes the credential.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                    required:
                    - secretName
                    type: object
                  basic:
                    description: Basic authentication, with the Secret's `username` and `password`.
                    nullable: true
                    properties:
                      secretName:
                        description: A Secret in this namespace. Changing or deleting it revokes the credential.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                    required:
                    - secretName
                    type: object
                  jwt:
                    description: A token that is valid under the endpoint's `jwt` settings.
                    nullable: true
                    properties:
                      clientId:
                        description: >-
                          The client id in the token, or `*` for every valid token that matches no other
                          Subscription.
                        maxLength: 512
                        minLength: 1
                        type: string
                    required:
                    - clientId
                    type: object
                  mtls:
                    description: A client certificate from a CA that the endpoint's `tls` trusts.
                    nullable: true
                    properties:
                      subject:
                        description: The certificate's whole subject, such as `CN=billing,O=Shop`, in any order.
                        maxLength: 1024
                        minLength: 1
                        type: string
                    required:
                    - subject
                    type: object
                  signature:
                    description: Signed requests of the dialect `DMaaP`, with the Secret's `keyId` and `secret`.
                    nullable: true
                    properties:
                      secretName:
                        description: A Secret in this namespace. Changing or deleting it revokes the credential.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                    required:
                    - secretName
                    type: object
                type: object
              gravitee:
                description: Keep the names that Gravitee gave this client on its brokers.
                nullable: true
                properties:
                  subscriptionId:
                    description: |-
                      The UUID of the client's subscription in Gravitee. Its groups, queues, shared subscriptions
                      and connections keep Gravitee's names, and so keep their positions. On a Broker in another
                      namespace this works only if the `guestPrefix` is empty.
                    pattern: ^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$
                    type: string
                required:
                - subscriptionId
                type: object
              origin:
                description: Set by Weir on a Subscription that represents an API key created over REST.
                nullable: true
                properties:
                  endpoint:
                    description: The ApiEndpoint that accepts the key, in this namespace.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  keyId:
                    description: The key's public id.
                    maxLength: 64
                    minLength: 1
                    type: string
                  properties:
                    additionalProperties:
                      type: string
                    description: Metadata from the caller, such as a description.
                    type: object
                  sponsor:
                    description: |-
                      The Subscription that created the key, directly or through another key. The key is accepted
                      only while this is listed in the endpoint's `subscriptions`.
                    maxLength: 253
                    type: string
                required:
                - endpoint
                - keyId
                - sponsor
                type: object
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
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
            type: object
          status:
            default:
              observedGeneration: -1
            description: The client's state on its brokers, as the operator last saw it.
            nullable: true
            properties:
              acceptedSpec:
                description: |-
                  The last spec that the operator accepted, as JSON. It stays in effect while the resource is
                  paused, and while a newer spec is refused by Weir or by the broker.
                nullable: true
                type: string
              clients:
                description: The consumers that callers have named.
                items:
                  description: A consumer that a caller has named.
                  properties:
                    expired:
                      description: It is being removed from the broker.
                      type: boolean
                    id:
                      description: The client id that the caller gave.
                      type: string
                    lastPolled:
                      description: When it was last in use, to within a tenth of `clients.expiry`.
                      format: date-time
                      type: string
                    startFrom:
                      description: >-
                        The start position that the caller asked for. It overrides the entry's
                        `startFrom`.
                      nullable: true
                      pattern: ^(Earliest|Latest)$
                      type: string
                    topic:
                      description: The Topic that it reads, as `namespace/name`.
                      type: string
                  required:
                  - id
                  - lastPolled
                  - topic
                  type: object
                type: array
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
              groups:
                description: The consumer groups or queues that hold the client's positions.
                items:
                  type: string
                type: array
              inventory:
                description: What Weir created on brokers for this Subscription.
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
              observedGrants:
                description: |-
                  A digest of the topics and named consumers that were last provisioned. It is set only for
                  callers of DMaaP and CDAP endpoints, whose grants can change while their spec does not.
                nullable: true
                type: string
              rotation:
                description: The progress of the client's password rotation.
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
