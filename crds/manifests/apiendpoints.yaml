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
                  One of `subscriptions`, as which callers act who bring no credential. A wrong credential is
                  refused all the same.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
              axual:
                description: Settings of the dialect `Axual`.
                nullable: true
                properties:
                  cluster:
                    description: What answers call the cluster; the endpoint's name by default.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  environments:
                    additionalProperties:
                      type: string
                    description: |-
                      The namespace that each environment stands for. Without any, the only environment is called
                      as the endpoint's own namespace.
                    type: object
                  groupPattern:
                    description: |-
                      What an application's group is called, such as `acme-main-{environment}-{group}`. It is
                      `{group}` by default. If that is the `group` of the caller's `consume` entry, the application
                      reads there. Any other name is a client id of that entry.
                    maxLength: 100
                    nullable: true
                    pattern: ^([A-Za-z0-9._-]|\{(environment|group)\})+$
                    type: string
                  idleTimeout:
                    description: >-
                      How long the producer or consumer of a UUID outlasts its last call; 6m by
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
                      What a stream's Topic, or else its topic on the broker, is called, such as
                      `acme-main-{environment}-{topic}`. It is `{topic}` by default.
                    maxLength: 100
                    nullable: true
                    pattern: ^([A-Za-z0-9._-]|\{(environment|topic)\})+$
                    type: string
                type: object
              basePath:
                description: >-
                  What the paths of a product's whole API start with, such as `/messaging`;
                  nothing by default.
                maxLength: 256
                nullable: true
                pattern: ^(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*/?$
                type: string
              callerRateLimit:
                description: A limit on all the calls of each caller, in each pod.
                nullable: true
                properties:
                  burst:
                    description: How many calls may come at once; `rate` by default.
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  by:
                    description: |-
                      What tells callers apart: their `Subscription` by default, their `Address`, or the `Header`
                      or `Placeholder` called `name`. A call that lacks it is refused.
                    enum:
                    - Subscription
                    - Address
                    - Header
                    - Placeholder
                    type: string
                  every:
                    description: The time that `rate` is for; 1s by default.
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
                    description: How many calls may be made in `every`.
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
                      For a namespace of CDAP's, the namespace whose declared Topics it shows. The endpoint's own
                      namespace needs no entry.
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
                description: Which web pages of other origins may call it.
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
                    description: The headers of answers that pages may read, besides the usual ones.
                    items:
                      maxLength: 256
                      pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                      type: string
                    maxItems: 100
                    type: array
                  maxAge:
                    description: How long a browser may keep the answer to a preflight.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  preflightStatus:
                    description: The status of that answer; 204 by default.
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
                  Whose manners it has. `Weir`, the default, `Gravitee` and `KrakenD` serve `routes`. `Axual`,
                  `DMaaP` and `CDAP` serve that product's whole API.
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
                      Create a topic that does not exist when something is published to it, open to every caller.
                      It needs `provisioning`.
                    type: boolean
                  filters:
                    description: |-
                      Apply a poll's `filter`, so that its group never gets the messages which do not match.
                      Otherwise the parameter is ignored, as ONAP's server ignores it.
                    type: boolean
                  maxEmptyPollsPerMinute:
                    default: 10
                    description: >-
                      A consumer whose polls come back empty more often, over five minutes, gets 429.
                      0 is no limit.
                    format: int32
                    maximum: 1000000.0
                    minimum: 0.0
                    type: integer
                  signatureLeeway:
                    default: 10m
                    description: |-
                      How far the date of a signed request may be from now. A signature covers only its date, so
                      whoever overhears it can use it for this long.
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  transactionIds:
                    description: >-
                      Give transaction ids on every topic, and not only on those made with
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
                    description: Send ids and cursors in base64. True by default. Both forms are always taken.
                    nullable: true
                    type: boolean
                  entrypoints:
                    description: >-
                      Which of `HttpGet`, `HttpPost`, `Sse` and `WebSocket` are served. By default
                      all are.
                    items:
                      description: A way into a message API.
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
                        description: Give each item its `headers`.
                        type: boolean
                      messagesLimitCount:
                        description: The most messages of a page, which `?limit=` can lower; 500 by default.
                        format: int32
                        maximum: 2000.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                      messagesLimitDuration:
                        description: >-
                          How long a page waits to be filled; 5s by default, and 1h at most, which `0s`
                          stands for.
                        nullable: true
                        pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                        type: string
                      metadataInPayload:
                        description: Give each item its `metadata`.
                        type: boolean
                    type: object
                  httpPost:
                    description: Settings of `HttpPost`, which publishes to a `produce` route.
                    properties:
                      requestHeadersToMessage:
                        description: Give the message all headers of the request, but for its credentials.
                        type: boolean
                    type: object
                  sse:
                    description: Settings of `Sse`, which streams a `consume` route.
                    properties:
                      headersAsComment:
                        description: Send a message's headers as comments of its event.
                        type: boolean
                      heartbeatInterval:
                        description: The silence after which a comment is sent; 5s by default, and 2s to 1h.
                        nullable: true
                        pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                        type: string
                      metadataAsComment:
                        description: Send its metadata likewise.
                        type: boolean
                    type: object
                  websocket:
                    description: >-
                      Settings of `WebSocket`, which uses the `produce` and the `consume` route of
                      one path.
                    properties:
                      publisher:
                        description: Publish the frames that come. True by default.
                        nullable: true
                        type: boolean
                      subscriber:
                        description: Send the messages that are consumed. True by default.
                        nullable: true
                        type: boolean
                    type: object
                type: object
              jwt:
                description: Which JSON Web Tokens are valid.
                nullable: true
                properties:
                  algorithms:
                    description: >-
                      The algorithms that a token may be signed with; any that fits its key by
                      default.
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
                    description: What `aud` must hold, all of them.
                    items:
                      maxLength: 1024
                      type: string
                    maxItems: 32
                    type: array
                  claimHeaders:
                    additionalProperties:
                      type: string
                    description: >-
                      Claims by the names of request headers that they overwrite. `inputHeaders` must
                      pass those.
                    type: object
                  clientIdClaim:
                    description: >-
                      The claim with the client id; by default the first of `azp`, `client_id` and
                      `sub`.
                    maxLength: 256
                    nullable: true
                    type: string
                  cookie:
                    description: A cookie that has the token where the header does not.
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
                    description: What `iss` must be.
                    maxLength: 1024
                    nullable: true
                    type: string
                  jwks:
                    description: "The keys, as a JSON Web Key Set: `{keys: […]}`."
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  jwksCa:
                    description: >-
                      The authorities that `jwksUrl` is checked against, in PEM; the system's by
                      default.
                    maxLength: 65536
                    nullable: true
                    type: string
                  jwksRefresh:
                    description: >-
                      How long fetched keys are kept; 15m by default. An unknown key id fetches them
                      sooner.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  jwksSecretName:
                    description: >-
                      A Secret of this namespace with such a set as `jwks.json`, for keys that are
                      secret.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  jwksUrl:
                    description: Where to fetch such a set.
                    maxLength: 2048
                    nullable: true
                    pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                    type: string
                  leeway:
                    description: How far clocks may differ, for `exp` and `nbf`; 1s by default.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  roles:
                    description: Roles of which a token must have one.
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
                    description: >-
                      Redirect a path that matches without its `//` and `..`, or in another case.
                      True by default.
                    nullable: true
                    type: boolean
                  redirectTrailingSlash:
                    description: >-
                      Redirect a path that matches with a final slash added or removed. True by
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
                  The pods of this namespace whose sidecars serve it. Without it the endpoint gets a gateway
                  Deployment of its own. `weir dev` serves every ApiEndpoint.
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
                  Lets callers create topics, ACLs and keys over REST, which are stored as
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
                  maxKeys:
                    default: 50
                    description: How many API keys callers may have made at one time.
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
                    description: How many topics callers may have made at one time.
                    format: int32
                    maximum: 500.0
                    minimum: 0.0
                    type: integer
                  retention:
                    default: 7d
                    description: The `retention` of a topic whose caller names none.
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                required:
                - brokerRef
                type: object
              rateLimit:
                description: A limit on all of its calls together, in each pod.
                nullable: true
                properties:
                  burst:
                    description: How many calls may come at once; `rate` by default.
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  every:
                    description: The time that `rate` is for; 1s by default.
                    nullable: true
                    pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                    type: string
                  rate:
                    description: How many calls may be made in `every`.
                    format: int32
                    maximum: 1000000000.0
                    minimum: 1.0
                    type: integer
                required:
                - rate
                type: object
              replicas:
                description: |-
                  How many pods its gateway Deployment has. Without it that starts with one, and may be scaled
                  by others.
                format: int32
                maximum: 1000.0
                minimum: 0.0
                nullable: true
                type: integer
              routes:
                description: The routes. With none, the dialect `Weir` offers the native API.
                items:
                  description: One method and path, and what a call to it does.
                  properties:
                    backends:
                      description: What to call. Their answers are merged into one object.
                      items:
                        description: |-
                          An HTTP service or a topic. Its answer goes through `target`, `allow`, `deny`, `mapping`,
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
                            description: >-
                              The authorities that `https` hosts are checked against, in PEM; the system's by
                              default.
                            maxLength: 65536
                            nullable: true
                            type: string
                          circuitBreaker:
                            description: Stop calling it for a while when it keeps failing.
                            nullable: true
                            properties:
                              interval:
                                description: How often the count starts afresh; never by default.
                                nullable: true
                                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                                type: string
                              maxErrors:
                                description: It opens when more calls than this fail in a row.
                                format: int32
                                maximum: 1000000.0
                                minimum: 0.0
                                type: integer
                              openFor:
                                description: How long calls fail at once, before one is let through to decide; 1m by default.
                                nullable: true
                                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                                type: string
                            required:
                            - maxErrors
                            type: object
                          consume:
                            description: "In place of `hosts`: take one message. It is acknowledged before the caller has it."
                            nullable: true
                            properties:
                              routingKey:
                                description: |-
                                  In the dialect `Gravitee`, a template of a routing key, which may have `*` and `#`. Each key
                                  gets a consumer of its own, with those of the `consume` entry's messages that match it.
                                maxLength: 1024
                                nullable: true
                                type: string
                              topic:
                                description: >-
                                  A template of the Topic, as the callers' Subscriptions name it. It needs a
                                  grant.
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
                            description: How a backend's answer is read. Its `Content-Type` does not count.
                            enum:
                            - json
                            - safejson
                            - string
                            - xml
                            - no-op
                            nullable: true
                            type: string
                          errorDetails:
                            description: >-
                              With the value `stock`, a failing status and its body become data under
                              `error_stock`.
                            maxLength: 256
                            minLength: 1
                            nullable: true
                            type: string
                          flatmap:
                            description: Steps that reshape the answer, and that reach into lists.
                            items:
                              description: One change to an answer.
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
                            description: The key to put the answer under.
                            maxLength: 256
                            minLength: 1
                            nullable: true
                            type: string
                          hosts:
                            description: Where the service is, such as `http://crm:8080`. Several take turns.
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
                            description: The answer is a JSON list, and is put under `collection`.
                            type: boolean
                          mapping:
                            additionalProperties:
                              type: string
                            description: New names for top-level keys, by their old names.
                            type: object
                          method:
                            description: The method to call it with; the route's by default.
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
                              Answer with its failing status, if it is the only backend or the first of a
                              sequence.
                            type: boolean
                          produce:
                            description: "In place of `hosts`: publish the body, with the headers that pass. It gives no data."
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
                                description: >-
                                  A template of the routing key, in place of the Topic's. Brokers that have none
                                  pass over it.
                                maxLength: 1024
                                nullable: true
                                type: string
                              topic:
                                description: >-
                                  A template of the Topic, as the callers' Subscriptions name it. It needs a
                                  grant.
                                maxLength: 1024
                                minLength: 1
                                type: string
                            required:
                            - topic
                            type: object
                          rateLimit:
                            description: A limit on the calls to it from each pod. A call over it fails.
                            nullable: true
                            properties:
                              burst:
                                description: How many calls may come at once; `rate` by default.
                                format: int32
                                maximum: 1000000000.0
                                minimum: 1.0
                                nullable: true
                                type: integer
                              every:
                                description: The time that `rate` is for; 1s by default.
                                nullable: true
                                pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                                type: string
                              rate:
                                description: How many calls may be made in `every`.
                                format: int32
                                maximum: 1000000000.0
                                minimum: 1.0
                                type: integer
                            required:
                            - rate
                            type: object
                          target:
                            description: The dotted path of the object that takes the answer's place.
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
                        Let clients and caches keep a complete answer this long. Weir itself keeps
                        nothing.
                      nullable: true
                      pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                      type: string
                    callerRateLimit:
                      description: A limit on each caller's calls of the route, in each pod.
                      nullable: true
                      properties:
                        burst:
                          description: How many calls may come at once; `rate` by default.
                          format: int32
                          maximum: 1000000000.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        by:
                          description: |-
                            What tells callers apart: their `Subscription` by default, their `Address`, or the `Header`
                            or `Placeholder` called `name`. A call that lacks it is refused.
                          enum:
                          - Subscription
                          - Address
                          - Header
                          - Placeholder
                          type: string
                        every:
                          description: The time that `rate` is for; 1s by default.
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
                          description: How many calls may be made in `every`.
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
                            In the dialect `Gravitee`, a template of a routing key, which may have `*` and `#`. Each key
                            gets a consumer of its own, with those of the `consume` entry's messages that match it.
                          maxLength: 1024
                          nullable: true
                          type: string
                        topic:
                          description: >-
                            A template of the Topic, as the callers' Subscriptions name it. It needs a
                            grant.
                          maxLength: 1024
                          minLength: 1
                          type: string
                      required:
                      - topic
                      type: object
                    description:
                      description: What it is for, as the OpenAPI document tells it.
                      maxLength: 2048
                      nullable: true
                      type: string
                    flatmap:
                      description: Steps that reshape the merged answer.
                      items:
                        description: One change to an answer.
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
                      description: >-
                        The request's headers that reach the backends, or `*` for all. None do by
                        default.
                      items:
                        maxLength: 256
                        pattern: ^[A-Za-z0-9!#$%&*+.^_|~-]+$
                        type: string
                      maxItems: 100
                      type: array
                    inputQueryStrings:
                      description: >-
                        The query parameters that reach the backends, or `*` for all. None do by
                        default.
                      items:
                        maxLength: 256
                        type: string
                      maxItems: 100
                      type: array
                    jwt:
                      description: >-
                        Admit only callers with a token. What this leaves out is as in the endpoint's
                        `jwt`.
                      nullable: true
                      properties:
                        algorithms:
                          description: >-
                            The algorithms that a token may be signed with; any that fits its key by
                            default.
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
                          description: What `aud` must hold, all of them.
                          items:
                            maxLength: 1024
                            type: string
                          maxItems: 32
                          type: array
                        claimHeaders:
                          additionalProperties:
                            type: string
                          description: >-
                            Claims by the names of request headers that they overwrite. `inputHeaders` must
                            pass those.
                          type: object
                        clientIdClaim:
                          description: >-
                            The claim with the client id; by default the first of `azp`, `client_id` and
                            `sub`.
                          maxLength: 256
                          nullable: true
                          type: string
                        cookie:
                          description: A cookie that has the token where the header does not.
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
                          description: What `iss` must be.
                          maxLength: 1024
                          nullable: true
                          type: string
                        jwks:
                          description: "The keys, as a JSON Web Key Set: `{keys: […]}`."
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        jwksCa:
                          description: >-
                            The authorities that `jwksUrl` is checked against, in PEM; the system's by
                            default.
                          maxLength: 65536
                          nullable: true
                          type: string
                        jwksRefresh:
                          description: >-
                            How long fetched keys are kept; 15m by default. An unknown key id fetches them
                            sooner.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        jwksSecretName:
                          description: >-
                            A Secret of this namespace with such a set as `jwks.json`, for keys that are
                            secret.
                          maxLength: 253
                          nullable: true
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          type: string
                        jwksUrl:
                          description: Where to fetch such a set.
                          maxLength: 2048
                          nullable: true
                          pattern: ^https?://[^\s/?#@]+([/?][^\s#]*)?$
                          type: string
                        leeway:
                          description: How far clocks may differ, for `exp` and `nbf`; 1s by default.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        roles:
                          description: Roles of which a token must have one.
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
                      description: How a route writes its answer.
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
                          description: >-
                            A template of the routing key, in place of the Topic's. Brokers that have none
                            pass over it.
                          maxLength: 1024
                          nullable: true
                          type: string
                        topic:
                          description: >-
                            A template of the Topic, as the callers' Subscriptions name it. It needs a
                            grant.
                          maxLength: 1024
                          minLength: 1
                          type: string
                      required:
                      - topic
                      type: object
                    rateLimit:
                      description: A limit on all calls of the route together, in each pod.
                      nullable: true
                      properties:
                        burst:
                          description: How many calls may come at once; `rate` by default.
                          format: int32
                          maximum: 1000000000.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                        every:
                          description: The time that `rate` is for; 1s by default.
                          nullable: true
                          pattern: ^([0-9]{1,9}(ms|s|m|h|d)){1,5}$
                          type: string
                        rate:
                          description: How many calls may be made in `every`.
                          format: int32
                          maximum: 1000000000.0
                          minimum: 1.0
                          type: integer
                      required:
                      - rate
                      type: object
                    requestSchema:
                      description: A JSON Schema that the request's body must fit.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    sequential:
                      description: >-
                        Call the backends one after another, so that `{resp0_owner.id}` can use an
                        earlier answer.
                      type: boolean
                    staticData:
                      description: Data to add to the answer.
                      nullable: true
                      properties:
                        data:
                          description: >-
                            Its keys replace those of the answer. Where it applies, a failure of all
                            backends is a 200.
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        when:
                          description: |-
                            When it applies: `Always` by default, on `Success` or when `Errored`, or if the answer is
                            `Complete` or `Incomplete`.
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
                  The Subscriptions of this namespace that may call it. A call has its caller's grants and no
                  more.
                items:
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                  type: string
                maxItems: 1000
                minItems: 1
                type: array
              tls:
                description: Serve it over TLS only.
                nullable: true
                properties:
                  clientCaSecretName:
                    description: A Secret whose `ca.crt` is that authority instead.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  secretName:
                    description: |-
                      A Secret of this namespace with `tls.crt` and `tls.key`. Its `ca.crt`, if it has one, is the
                      authority of client certificates.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                required:
                - secretName
                type: object
              trustedProxies:
                description: >-
                  The networks, such as `10.0.0.0/8`, whose `X-Forwarded-For` and `X-Real-IP` are
                  believed.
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
              deletedTopics:
                description: |-
                  The last 500 topics that callers deleted, so that one which is made again gets the next
                  generation.
                items:
                  description: A topic that was made and deleted over REST.
                  properties:
                    generation:
                      description: Its last generation.
                      format: int32
                      type: integer
                    name:
                      description: What callers called it.
                      type: string
                  required:
                  - generation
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
              url:
                description: Where callers in the cluster reach an exposed endpoint.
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
