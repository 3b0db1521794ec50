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
    - jsonPath: .status.url
      name: URL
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
        description: An HTTP API of your own in front of topics and HTTP services.
        properties:
          spec:
            description: Which pods serve the routes, for whom, and what each route does.
            properties:
              anonymous:
                description: |-
                  The Subscription used for requests without credentials. It must be listed in
                  `subscriptions`. A request with a wrong credential is still rejected.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
              axual:
                description: Settings of the dialect `Axual`.
                nullable: true
                properties:
                  cluster:
                    description: The cluster name in responses. Defaults to the endpoint's name.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  environments:
                    additionalProperties:
                      type: string
                    description: |-
                      Maps each Axual environment to a namespace. If empty, the only environment has the name of
                      the endpoint's namespace.
                    type: object
                  groupPattern:
                    description: |-
                      The pattern of an application's group name, such as `acme-main-{environment}-{group}`. It is
                      `{group}` by default. If the result equals the `group` of the caller's `consume` entry, the
                      application reads in that group. Otherwise the result is used as a client id of that entry.
                    maxLength: 100
                    nullable: true
                    pattern: ^([A-Za-z0-9._-]|\{(environment|group)\})+$
                    type: string
                  idleTimeout:
                    description: |-
                      How long a producer or consumer instance (one UUID) lives after its last call; 6m by
                      default.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  maxInstances:
                    description: |-
                      How many producers, and how many consumers, each Subscription may have in a pod; 1000 by
                      default.
                    format: int32
                    maximum: 100000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  topicPattern:
                    description: |-
                      The pattern of a stream's Topic name, or of its topic name on the broker, such as
                      `acme-main-{environment}-{topic}`. It is `{topic}` by default.
                    maxLength: 100
                    nullable: true
                    pattern: ^([A-Za-z0-9._-]|\{(environment|topic)\})+$
                    type: string
                type: object
              basePath:
                description: A path prefix for a product's whole API, such as `/messaging`. Empty by default.
                maxLength: 256
                nullable: true
                pattern: ^(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*/?$
                type: string
              callerRateLimit:
                description: A rate limit for each caller, per pod.
                nullable: true
                properties:
                  burst:
                    description: The number of calls allowed in a burst; `rate` by default.
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  by:
                    description: |-
                      How callers are identified: by `Subscription`, the default, by `Address`, or by the `Header`
                      or `Placeholder` called `name`. A request without that header or placeholder is rejected.
                    enum:
                    - Subscription
                    - Address
                    - Header
                    - Placeholder
                    type: string
                  every:
                    description: The period that `rate` applies to; 1s by default.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  name:
                    description: The name of the header or placeholder.
                    maxLength: 256
                    nullable: true
                    pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                    type: string
                  rate:
                    description: The number of calls allowed per `every`.
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    type: integer
                required:
                - rate
                type: object
              cdap:
                description: Settings of the dialect `CDAP`.
                nullable: true
                properties:
                  namespaces:
                    additionalProperties:
                      type: string
                    description: |-
                      Maps a CDAP namespace to the Kubernetes namespace whose declared Topics it shows. The
                      endpoint's own namespace needs no entry.
                    type: object
                  transactionLifetime:
                    default: 1d1h
                    description: |-
                      How old a write pointer may be when it is published. With `0s` a pointer may be any number,
                      and publishing stored payloads then searches the whole topic for them.
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                type: object
              cors:
                description: Which cross-origin browser requests are allowed.
                nullable: true
                properties:
                  allowCredentials:
                    description: Let pages send cookies and client certificates.
                    type: boolean
                  allowHeaders:
                    description: The headers that pages may send; all by default.
                    items:
                      maxLength: 256
                      pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                      type: string
                    maxItems: 100
                    type: array
                  allowMethods:
                    description: The methods that pages may use; all by default.
                    items:
                      maxLength: 16
                      pattern: ^[A-Z]+$
                      type: string
                    maxItems: 16
                    type: array
                  allowOrigins:
                    description: >-
                      Origins such as `https://shop.example` or `https://*.shop.example`, or `*` for
                      all.
                    items:
                      maxLength: 300
                      minLength: 1
                      type: string
                    maxItems: 100
                    minItems: 1
                    type: array
                  allowPrivateNetwork:
                    description: Let pages of public sites call an address of a private network.
                    type: boolean
                  exposeHeaders:
                    description: The response headers that pages may read, besides the safelisted ones.
                    items:
                      maxLength: 256
                      pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                      type: string
                    maxItems: 100
                    type: array
                  maxAge:
                    description: How long a browser may cache a preflight response.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  preflightStatus:
                    description: The status of a preflight response; 204 by default.
                    format: int32
                    maximum: 299.0
                    minimum: 200.0
                    nullable: true
                    type: integer
                required:
                - allowOrigins
                type: object
              dialect:
                description: |-
                  Which product's HTTP API this endpoint imitates. `Weir`, the default, `Gravitee` and
                  `KrakenD` serve `routes`. `Axual`, `DMaaP` and `CDAP` serve that product's whole API.
                enum:
                - Weir
                - Gravitee
                - Axual
                - KrakenD
                - DMaaP
                - CDAP
                type: string
              dmaap:
                description: Settings of the dialect `DMaaP`.
                nullable: true
                properties:
                  createOnPublish:
                    description: |-
                      Create a missing topic on the first publish, open to every caller. This needs
                      `provisioning`.
                    type: boolean
                  filters:
                    description: |-
                      Apply a poll's `filter`, so that its group never gets the messages which do not match.
                      Otherwise the parameter is ignored, as ONAP's server ignores it.
                    type: boolean
                  maxEmptyPollsPerMinute:
                    default: 10
                    description: |-
                      A consumer with more empty polls per minute, averaged over five minutes, gets 429. 0 means
                      no limit.
                    format: int32
                    maximum: 1000000.0
                    minimum: 0.0
                    type: integer
                  signatureLeeway:
                    default: 10m
                    description: |-
                      How far the date of a signed request may be from now. A signature covers only its date, so
                      an eavesdropper can replay it for this long.
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  transactionIds:
                    description: >-
                      Add transaction ids on every topic, not only on those created with
                      `transactionEnabled`.
                    type: boolean
                type: object
              exposure:
                description: Who can reach an endpoint.
                enum:
                - Pod
                - Cluster
                nullable: true
                type: string
              gravitee:
                description: Settings of the dialect `Gravitee`.
                nullable: true
                properties:
                  encodeMessageId:
                    description: Send ids and cursors in base64. True by default. Both forms are always accepted.
                    nullable: true
                    type: boolean
                  entrypoints:
                    description: >-
                      Which of `HttpGet`, `HttpPost`, `Sse` and `WebSocket` are served. By default
                      all are.
                    items:
                      description: An entrypoint of a Gravitee message API.
                      enum:
                      - HttpGet
                      - HttpPost
                      - Sse
                      - WebSocket
                      type: string
                    maxItems: 4
                    type: array
                  httpGet:
                    description: Settings of `HttpGet`, which reads a `consume` route a page at a time.
                    properties:
                      headersInPayload:
                        description: Include each message's `headers` in the page.
                        type: boolean
                      messagesLimitCount:
                        description: The most messages in a page; 500 by default. `?limit=` can lower it.
                        format: int32
                        maximum: 2000.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                      messagesLimitDuration:
                        description: >-
                          How long a request waits for its page to fill; 5s by default, and at most 1h.
                          `0s` means 1h.
                        nullable: true
                        pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                        type: string
                      metadataInPayload:
                        description: Include each message's `metadata` in the page.
                        type: boolean
                    type: object
                  httpPost:
                    description: Settings of `HttpPost`, which publishes to a `produce` route.
                    properties:
                      requestHeadersToMessage:
                        description: Copy all request headers to the message, except credentials.
                        type: boolean
                    type: object
                  sse:
                    description: Settings of `Sse`, which streams a `consume` route.
                    properties:
                      headersAsComment:
                        description: Send a message's headers as comments of its event.
                        type: boolean
                      heartbeatInterval:
                        description: >-
                          The idle time after which a heartbeat comment is sent, from 2s to 1h; 5s by
                          default.
                        nullable: true
                        pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                        type: string
                      metadataAsComment:
                        description: Send a message's metadata as comments of its event.
                        type: boolean
                    type: object
                  websocket:
                    description: >-
                      Settings of `WebSocket`, which uses the `produce` and the `consume` route of
                      one path.
                    properties:
                      publisher:
                        description: Publish incoming frames. True by default.
                        nullable: true
                        type: boolean
                      subscriber:
                        description: Send the messages that are consumed. True by default.
                        nullable: true
                        type: boolean
                    type: object
                type: object
              jwt:
                description: How JSON Web Tokens are validated.
                nullable: true
                properties:
                  algorithms:
                    description: The allowed signature algorithms. By default, any that fits the key.
                    items:
                      description: How a token is signed.
                      enum:
                      - HS256
                      - HS384
                      - HS512
                      - RS256
                      - RS384
                      - RS512
                      - PS256
                      - PS384
                      - PS512
                      - ES256
                      - ES384
                      - EdDSA
                      type: string
                    maxItems: 12
                    type: array
                  audiences:
                    description: The audiences that `aud` must all contain.
                    items:
                      maxLength: 1024
                      type: string
                    maxItems: 32
                    type: array
                  claimHeaders:
                    additionalProperties:
                      type: string
                    description: |-
                      Request headers to overwrite with claims: a map from header name to claim. To reach a
                      backend, the headers must be listed in `inputHeaders`.
                    type: object
                  clientIdClaim:
                    description: >-
                      The claim with the client id; by default the first of `azp`, `client_id` and
                      `sub`.
                    maxLength: 256
                    nullable: true
                    type: string
                  cookie:
                    description: A cookie to read the token from if the header has none.
                    maxLength: 256
                    nullable: true
                    pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                    type: string
                  forwardToken:
                    description: Leave the token in the request, so that `inputHeaders` can pass it to backends.
                    nullable: true
                    type: boolean
                  header:
                    description: The header with the token; `Authorization` by default.
                    maxLength: 256
                    nullable: true
                    pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                    type: string
                  issuer:
                    description: The required value of `iss`.
                    maxLength: 1024
                    nullable: true
                    type: string
                  jwks:
                    description: "The keys, as a JSON Web Key Set: `{keys: […]}`."
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  jwksCa:
                    description: The CA certificates for `jwksUrl`, in PEM. Defaults to the system's.
                    maxLength: 65536
                    nullable: true
                    type: string
                  jwksRefresh:
                    description: |-
                      How long fetched keys are cached; 15m by default. An unknown key id triggers an earlier
                      fetch.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  jwksSecretName:
                    description: >-
                      A Secret in this namespace with the key set as `jwks.json`. Use it for secret
                      keys.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  jwksUrl:
                    description: The URL to fetch the key set from.
                    maxLength: 2048
                    nullable: true
                    pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                    type: string
                  leeway:
                    description: The allowed clock skew for `exp` and `nbf`; 1s by default.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  roles:
                    description: A token must have at least one of these roles.
                    items:
                      maxLength: 256
                      type: string
                    maxItems: 100
                    type: array
                  rolesClaim:
                    description: The claim with the roles; `roles` by default.
                    maxLength: 256
                    nullable: true
                    type: string
                  scopes:
                    description: Scopes that a token must have.
                    items:
                      maxLength: 256
                      type: string
                    maxItems: 100
                    type: array
                  scopesClaim:
                    description: The claim with the scopes; `scope` by default.
                    maxLength: 256
                    nullable: true
                    type: string
                  scopesMatch:
                    description: How many of the listed scopes a token needs.
                    enum:
                    - All
                    - Any
                    nullable: true
                    type: string
                type: object
              krakend:
                description: Settings of the dialect `KrakenD`.
                nullable: true
                properties:
                  debugEndpoint:
                    description: Answer `{"message":"pong"}` to anybody under `/__debug/`.
                    type: boolean
                  methodNotAllowed:
                    description: >-
                      Answer 405, not 404, for a path that has routes for other methods. True by
                      default.
                    nullable: true
                    type: boolean
                  methodNotAllowedBody:
                    description: The JSON body of a 405.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  notFoundBody:
                    description: The JSON body of a 404.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  redirectFixedPath:
                    description: |-
                      Redirect a path that matches once `//` and `..` are removed, or case is ignored. True by
                      default.
                    nullable: true
                    type: boolean
                  redirectTrailingSlash:
                    description: >-
                      Redirect a path that matches once a trailing slash is added or removed. True by
                      default.
                    nullable: true
                    type: boolean
                  returnErrorMessage:
                    description: Send the text of an error as the body, which is otherwise empty.
                    type: boolean
                type: object
              midSegmentPlaceholders:
                description: Lets a placeholder start within a segment, as in `/report.{format}`.
                type: boolean
              podSelector:
                description: |-
                  Selects the pods in this namespace whose sidecars serve the endpoint. If unset, the endpoint
                  gets its own gateway Deployment. `weir dev` serves every ApiEndpoint.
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
              provisioning:
                description: >-
                  Lets callers create topics, ACLs and API keys over REST. They are stored as
                  resources.
                nullable: true
                properties:
                  brokerRef:
                    description: The Broker of new topics.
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
                  maxKeys:
                    default: 50
                    description: The most API keys created by callers that may exist at once.
                    format: int32
                    maximum: 500.0
                    minimum: 0.0
                    type: integer
                  maxPartitions:
                    default: 16
                    description: The most partitions that a caller may ask for.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                  maxTopics:
                    default: 100
                    description: The most topics created by callers that may exist at once.
                    format: int32
                    maximum: 500.0
                    minimum: 0.0
                    type: integer
                  retention:
                    default: 7d
                    description: The default `retention` of a new topic.
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                required:
                - brokerRef
                type: object
              rateLimit:
                description: A rate limit on all requests to the endpoint together, per pod.
                nullable: true
                properties:
                  burst:
                    description: The number of calls allowed in a burst; `rate` by default.
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  every:
                    description: The period that `rate` applies to; 1s by default.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  rate:
                    description: The number of calls allowed per `every`.
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    type: integer
                required:
                - rate
                type: object
              replicas:
                description: |-
                  The number of pods in the gateway Deployment. If unset, it starts with one and an autoscaler
                  may change it.
                format: int32
                maximum: 1000.0
                minimum: 0.0
                nullable: true
                type: integer
              routes:
                description: The routes. If there are none, the dialect `Weir` serves the native API.
                items:
                  description: One method and path, and what a call to it does.
                  properties:
                    backends:
                      description: The backends to call. Their responses are merged into one object.
                      items:
                        description: |-
                          An HTTP service or a topic. Its response is reshaped by `target`, `allow`, `deny`, `mapping`,
                          `flatmap` and `group`, in that order.
                        properties:
                          allow:
                            description: Keep only these dotted paths.
                            items:
                              maxLength: 256
                              type: string
                            maxItems: 256
                            type: array
                          ca:
                            description: The CA certificates for `https` hosts, in PEM. Defaults to the system's.
                            maxLength: 65536
                            nullable: true
                            type: string
                          circuitBreaker:
                            description: Stop calling it for a while when it keeps failing.
                            nullable: true
                            properties:
                              interval:
                                description: How often the failure count is reset; never by default.
                                nullable: true
                                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                                type: string
                              maxErrors:
                                description: The breaker opens after more than this many consecutive failures.
                                format: int32
                                maximum: 1000000.0
                                minimum: 0.0
                                type: integer
                              openFor:
                                description: >-
                                  How long the breaker stays open before it lets a trial call through; 1m by
                                  default.
                                nullable: true
                                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                                type: string
                            required:
                            - maxErrors
                            type: object
                          consume:
                            description: "Instead of `hosts`: consume one message. It is acknowledged before the caller receives it."
                            nullable: true
                            properties:
                              routingKey:
                                description: |-
                                  For the dialect `Gravitee`: a template of a routing key, which may contain `*` and `#`. Each
                                  key gets its own consumer, which receives the entry's messages that match the key.
                                maxLength: 1024
                                nullable: true
                                type: string
                              topic:
                                description: |-
                                  A template of the Topic's name, as written in the callers' Subscriptions. The caller needs a
                                  grant for it.
                                maxLength: 1024
                                minLength: 1
                                type: string
                            required:
                            - topic
                            type: object
                          deny:
                            description: Remove these dotted paths.
                            items:
                              maxLength: 256
                              type: string
                            maxItems: 256
                            type: array
                          encoding:
                            description: How a backend's response is parsed. Its `Content-Type` is ignored.
                            enum:
                            - json
                            - safejson
                            - string
                            - xml
                            - no-op
                            nullable: true
                            type: string
                          errorDetails:
                            description: |-
                              Return an error status and its body as data. With the value `stock`, the key is
                              `error_stock`.
                            maxLength: 256
                            minLength: 1
                            nullable: true
                            type: string
                          flatmap:
                            description: Steps that reshape the response. Their paths can reach into lists.
                            items:
                              description: One change to a response.
                              properties:
                                op:
                                  description: |-
                                    `Move` the first path to the second, `Delete` every path, or `Append` the first list to the
                                    second and remove it.
                                  enum:
                                  - Move
                                  - Delete
                                  - Append
                                  type: string
                                paths:
                                  description: >-
                                    Dotted paths, in which a part may be a list's index, or `*` for every item or
                                    key.
                                  items:
                                    maxLength: 256
                                    minLength: 1
                                    type: string
                                  maxItems: 100
                                  minItems: 1
                                  type: array
                              required:
                              - op
                              - paths
                              type: object
                            maxItems: 100
                            type: array
                          group:
                            description: The key to put the response under.
                            maxLength: 256
                            minLength: 1
                            nullable: true
                            type: string
                          hosts:
                            description: >-
                              The service's base URLs, such as `http://crm:8080`. Several are called
                              round-robin.
                            items:
                              maxLength: 300
                              pattern: ^https?://[^\s/?#@]+/?$
                              type: string
                            maxItems: 64
                            type: array
                          inputHeaders:
                            description: Narrows the route's `inputHeaders` for this backend.
                            items:
                              maxLength: 256
                              pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                              type: string
                            maxItems: 100
                            type: array
                          inputQueryStrings:
                            description: Narrows the route's `inputQueryStrings` for this backend.
                            items:
                              maxLength: 256
                              type: string
                            maxItems: 100
                            type: array
                          isCollection:
                            description: The response is a JSON list. It is put under `collection`.
                            type: boolean
                          mapping:
                            additionalProperties:
                              type: string
                            description: "Renames top-level keys: a map from old name to new name."
                            type: object
                          method:
                            description: The HTTP method of the call. Defaults to the route's.
                            enum:
                            - GET
                            - POST
                            - PUT
                            - PATCH
                            - DELETE
                            - null
                            nullable: true
                            type: string
                          passErrorStatus:
                            description: >-
                              Pass its error status to the caller, if it is the only backend or the first of
                              a sequence.
                            type: boolean
                          produce:
                            description: |-
                              Instead of `hosts`: publish the request's body and its forwarded headers. This returns no
                              data.
                            nullable: true
                            properties:
                              headers:
                                additionalProperties:
                                  type: string
                                description: Templates of headers for the message. They replace any that the caller gave.
                                type: object
                              key:
                                description: >-
                                  A template of the message's key. Without it the caller's `Weir-Key` header is
                                  the key.
                                maxLength: 1024
                                nullable: true
                                type: string
                              routingKey:
                                description: |-
                                  A template of the routing key, which overrides the Topic's. Brokers without routing keys
                                  ignore it.
                                maxLength: 1024
                                nullable: true
                                type: string
                              topic:
                                description: |-
                                  A template of the Topic's name, as written in the callers' Subscriptions. The caller needs a
                                  grant for it.
                                maxLength: 1024
                                minLength: 1
                                type: string
                            required:
                            - topic
                            type: object
                          rateLimit:
                            description: A rate limit on calls to this backend, per pod. A call over the limit fails.
                            nullable: true
                            properties:
                              burst:
                                description: The number of calls allowed in a burst; `rate` by default.
                                format: int32
                                maximum: 1000000000.0
                                minimum: 1.0
                                nullable: true
                                type: integer
                              every:
                                description: The period that `rate` applies to; 1s by default.
                                nullable: true
                                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                                type: string
                              rate:
                                description: The number of calls allowed per `every`.
                                format: int32
                                maximum: 1000000000.0
                                minimum: 1.0
                                type: integer
                            required:
                            - rate
                            type: object
                          target:
                            description: The dotted path of the object that replaces the response.
                            maxLength: 256
                            minLength: 1
                            nullable: true
                            type: string
                          urlPattern:
                            description: |-
                              A template of the path and query; `/` by default. Besides the path's placeholders it may use
                              `{JWT.claim}`, `{resp0_key}` in a sequence, and `{#…}`. Every value is escaped.
                            maxLength: 2048
                            nullable: true
                            pattern: ^/
                            type: string
                        type: object
                      maxItems: 32
                      minItems: 1
                      type: array
                    cacheTtl:
                      description: >-
                        How long clients and caches may keep a complete response. Weir itself caches
                        nothing.
                      nullable: true
                      pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                      type: string
                    callerRateLimit:
                      description: A rate limit on each caller's requests to the route, per pod.
                      nullable: true
                      properties:
                        burst:
                          description: The number of calls allowed in a burst; `rate` by default.
                          format: int32
                          maximum: 1000000000.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        by:
                          description: |-
                            How callers are identified: by `Subscription`, the default, by `Address`, or by the `Header`
                            or `Placeholder` called `name`. A request without that header or placeholder is rejected.
                          enum:
                          - Subscription
                          - Address
                          - Header
                          - Placeholder
                          type: string
                        every:
                          description: The period that `rate` applies to; 1s by default.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        name:
                          description: The name of the header or placeholder.
                          maxLength: 256
                          nullable: true
                          pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                          type: string
                        rate:
                          description: The number of calls allowed per `every`.
                          format: int32
                          maximum: 1000000000.0
                          minimum: 1.0
                          type: integer
                      required:
                      - rate
                      type: object
                    concurrentCalls:
                      description: Send this many copies of each backend's request, and take the first success.
                      format: int32
                      maximum: 16.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    consume:
                      description: >-
                        Poll or stream a topic. `POST` to `ack`, `nack` and `extend` below the path
                        settles messages.
                      nullable: true
                      properties:
                        routingKey:
                          description: |-
                            For the dialect `Gravitee`: a template of a routing key, which may contain `*` and `#`. Each
                            key gets its own consumer, which receives the entry's messages that match the key.
                          maxLength: 1024
                          nullable: true
                          type: string
                        topic:
                          description: |-
                            A template of the Topic's name, as written in the callers' Subscriptions. The caller needs a
                            grant for it.
                          maxLength: 1024
                          minLength: 1
                          type: string
                      required:
                      - topic
                      type: object
                    description:
                      description: A description for the OpenAPI document.
                      maxLength: 2048
                      nullable: true
                      type: string
                    flatmap:
                      description: Steps that reshape the merged response.
                      items:
                        description: One change to a response.
                        properties:
                          op:
                            description: |-
                              `Move` the first path to the second, `Delete` every path, or `Append` the first list to the
                              second and remove it.
                            enum:
                            - Move
                            - Delete
                            - Append
                            type: string
                          paths:
                            description: >-
                              Dotted paths, in which a part may be a list's index, or `*` for every item or
                              key.
                            items:
                              maxLength: 256
                              minLength: 1
                              type: string
                            maxItems: 100
                            minItems: 1
                            type: array
                        required:
                        - op
                        - paths
                        type: object
                      maxItems: 100
                      type: array
                    inputHeaders:
                      description: The request headers to forward to the backends, or `*` for all. None by default.
                      items:
                        maxLength: 256
                        pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                        type: string
                      maxItems: 100
                      type: array
                    inputQueryStrings:
                      description: >-
                        The query parameters to forward to the backends, or `*` for all. None by
                        default.
                      items:
                        maxLength: 256
                        type: string
                      maxItems: 100
                      type: array
                    jwt:
                      description: >-
                        Require a valid token. Fields that are unset here are taken from the endpoint's
                        `jwt`.
                      nullable: true
                      properties:
                        algorithms:
                          description: The allowed signature algorithms. By default, any that fits the key.
                          items:
                            description: How a token is signed.
                            enum:
                            - HS256
                            - HS384
                            - HS512
                            - RS256
                            - RS384
                            - RS512
                            - PS256
                            - PS384
                            - PS512
                            - ES256
                            - ES384
                            - EdDSA
                            type: string
                          maxItems: 12
                          type: array
                        audiences:
                          description: The audiences that `aud` must all contain.
                          items:
                            maxLength: 1024
                            type: string
                          maxItems: 32
                          type: array
                        claimHeaders:
                          additionalProperties:
                            type: string
                          description: |-
                            Request headers to overwrite with claims: a map from header name to claim. To reach a
                            backend, the headers must be listed in `inputHeaders`.
                          type: object
                        clientIdClaim:
                          description: >-
                            The claim with the client id; by default the first of `azp`, `client_id` and
                            `sub`.
                          maxLength: 256
                          nullable: true
                          type: string
                        cookie:
                          description: A cookie to read the token from if the header has none.
                          maxLength: 256
                          nullable: true
                          pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                          type: string
                        forwardToken:
                          description: Leave the token in the request, so that `inputHeaders` can pass it to backends.
                          nullable: true
                          type: boolean
                        header:
                          description: The header with the token; `Authorization` by default.
                          maxLength: 256
                          nullable: true
                          pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                          type: string
                        issuer:
                          description: The required value of `iss`.
                          maxLength: 1024
                          nullable: true
                          type: string
                        jwks:
                          description: "The keys, as a JSON Web Key Set: `{keys: […]}`."
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        jwksCa:
                          description: The CA certificates for `jwksUrl`, in PEM. Defaults to the system's.
                          maxLength: 65536
                          nullable: true
                          type: string
                        jwksRefresh:
                          description: |-
                            How long fetched keys are cached; 15m by default. An unknown key id triggers an earlier
                            fetch.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        jwksSecretName:
                          description: >-
                            A Secret in this namespace with the key set as `jwks.json`. Use it for secret
                            keys.
                          maxLength: 253
                          nullable: true
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          type: string
                        jwksUrl:
                          description: The URL to fetch the key set from.
                          maxLength: 2048
                          nullable: true
                          pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                          type: string
                        leeway:
                          description: The allowed clock skew for `exp` and `nbf`; 1s by default.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        roles:
                          description: A token must have at least one of these roles.
                          items:
                            maxLength: 256
                            type: string
                          maxItems: 100
                          type: array
                        rolesClaim:
                          description: The claim with the roles; `roles` by default.
                          maxLength: 256
                          nullable: true
                          type: string
                        scopes:
                          description: Scopes that a token must have.
                          items:
                            maxLength: 256
                            type: string
                          maxItems: 100
                          type: array
                        scopesClaim:
                          description: The claim with the scopes; `scope` by default.
                          maxLength: 256
                          nullable: true
                          type: string
                        scopesMatch:
                          description: How many of the listed scopes a token needs.
                          enum:
                          - All
                          - Any
                          nullable: true
                          type: string
                      type: object
                    method:
                      description: The HTTP method. By default it is `POST` to produce, and otherwise `GET`.
                      enum:
                      - GET
                      - POST
                      - PUT
                      - PATCH
                      - DELETE
                      - null
                      nullable: true
                      type: string
                    outputEncoding:
                      description: The format of a route's response.
                      enum:
                      - json
                      - fast-json
                      - json-collection
                      - xml
                      - yaml
                      - negotiate
                      - string
                      - no-op
                      nullable: true
                      type: string
                    path:
                      description: |-
                        The path, such as `/orders/{region}`. A `{placeholder}` matches one segment. A final `/*`
                        matches the rest, which is appended to each `urlPattern`; `/{*name}` gives it a name instead.
                      maxLength: 1024
                      pattern: ^/
                      type: string
                    produce:
                      description: Publish the request's body as one message.
                      nullable: true
                      properties:
                        headers:
                          additionalProperties:
                            type: string
                          description: Templates of headers for the message. They replace any that the caller gave.
                          type: object
                        key:
                          description: >-
                            A template of the message's key. Without it the caller's `Weir-Key` header is
                            the key.
                          maxLength: 1024
                          nullable: true
                          type: string
                        routingKey:
                          description: |-
                            A template of the routing key, which overrides the Topic's. Brokers without routing keys
                            ignore it.
                          maxLength: 1024
                          nullable: true
                          type: string
                        topic:
                          description: |-
                            A template of the Topic's name, as written in the callers' Subscriptions. The caller needs a
                            grant for it.
                          maxLength: 1024
                          minLength: 1
                          type: string
                      required:
                      - topic
                      type: object
                    rateLimit:
                      description: A rate limit on all requests to the route together, per pod.
                      nullable: true
                      properties:
                        burst:
                          description: The number of calls allowed in a burst; `rate` by default.
                          format: int32
                          maximum: 1000000000.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        every:
                          description: The period that `rate` applies to; 1s by default.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        rate:
                          description: The number of calls allowed per `every`.
                          format: int32
                          maximum: 1000000000.0
                          minimum: 1.0
                          type: integer
                      required:
                      - rate
                      type: object
                    requestSchema:
                      description: A JSON Schema that the request body must match.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    sequential:
                      description: >-
                        Call the backends one after another, so that `{resp0_owner.id}` can use an
                        earlier response.
                      type: boolean
                    staticData:
                      description: Data to add to the response.
                      nullable: true
                      properties:
                        data:
                          description: |-
                            These keys replace those of the response. When they are added, the status is 200 even if
                            every backend failed.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        when:
                          description: |-
                            When the data is added: `Always`, the default, on `Success`, when `Errored`, or if the
                            response is `Complete` or `Incomplete`.
                          enum:
                          - Always
                          - Success
                          - Errored
                          - Complete
                          - Incomplete
                          type: string
                      required:
                      - data
                      type: object
                    timeout:
                      description: How long the whole call may take; with backends, 2s by default.
                      nullable: true
                      pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                      type: string
                  required:
                  - path
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of produce, consume and backends
                    rule: "(has(self.produce) ? 1 : 0) + (has(self.consume) ? 1 : 0) + (has(self.backends) ? 1 : 0) == 1"
                maxItems: 1000
                type: array
              subscriptions:
                description: |-
                  The Subscriptions in this namespace that may call the endpoint. A request has only its
                  caller's grants.
                items:
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                  type: string
                maxItems: 1000
                minItems: 1
                type: array
              tls:
                description: Serve the endpoint over TLS only.
                nullable: true
                properties:
                  clientCaSecretName:
                    description: A Secret whose `ca.crt` is the CA for client certificates instead.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  secretName:
                    description: |-
                      A Secret in this namespace with `tls.crt` and `tls.key`. Its `ca.crt`, if present, is the CA
                      for client certificates.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                required:
                - secretName
                type: object
              trustedProxies:
                description: |-
                  The networks, such as `10.0.0.0/8`, whose `X-Forwarded-For` and `X-Real-IP` headers are
                  trusted.
                items:
                  maxLength: 64
                  type: string
                maxItems: 100
                type: array
            required:
            - subscriptions
            type: object
          status:
            default:
              observedGeneration: -1
            description: Whether the routes can be served, and where.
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
              deletedTopics:
                description: |-
                  The last 500 topics that callers deleted, so that a re-created topic gets the next
                  generation.
                items:
                  description: A topic that was created and then deleted over REST.
                  properties:
                    generation:
                      description: Its last generation.
                      format: int32
                      type: integer
                    name:
                      description: The name that callers used.
                      type: string
                  required:
                  - generation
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
              url:
                description: The in-cluster URL of an exposed endpoint.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: ApiEndpoint
        type: object
    served: true
    storage: true
    subresources:
      status: {}
