//! The released API of `weir-crds`, with one module here for each public module there.

mod root {
    use std::{collections::BTreeMap, sync::Arc, time::Duration};

    use weir_crds::{
        resources::{ApiEndpoint, ApiEndpointSpec, Broker, Exposure, Subscription, Topic},
        *,
    };

    structs! {
        Fault { reason: Reason, field: String, message: String }
        Id { namespace: String, name: String }
        Sensitive {}
        Span {}
        Resources {
            brokers: BTreeMap<Id, Arc<Broker>>, topics: BTreeMap<Id, Arc<Topic>>,
            subscriptions: BTreeMap<Id, Arc<Subscription>>, endpoints: BTreeMap<Id,
            Arc<ApiEndpoint>>, namespaces: BTreeMap<String, Labels>, secrets: BTreeMap<Id,
            SecretData>
        }
        Resolution {}
        RootKey {}
    }

    enums! {
        BrokerType { Embedded, Kafka, RabbitMq, Mqtt, Solace }
        Capability { Replay, Replicas, SingleAcks, LastingFailureCounts, TopicLevels }
        Reason {
            Invalid, Unsupported, Conflict, NotFound, NotGranted, SecretNotFound, DependencyNotReady
        }
        Kind { Broker, Topic, Subscription, ApiEndpoint }
        Host { Cluster, Local }
        Workload {
            Pod { service_account: Id, labels: Labels }, Local { service_account: Option<String> }
        }
    }

    items! {
        BrokerType::can: fn(BrokerType, Capability) -> bool;
        BrokerType::max_unsettled: fn(BrokerType) -> u16;
        BrokerType::name: fn(BrokerType) -> &'static str;
        BrokerType::ALL: [BrokerType; 5];
        Reason::is_waiting: fn(Reason) -> bool;
        Id::parse: fn(&str, &str) -> Id;
        Id::seen_from: fn(&Id, &str) -> String;
        Sensitive::expose: fn(&Sensitive) -> &str;
        Span::seconds: fn(u64) -> Span;
        Span::whole_seconds: fn(Span) -> u32;
        Span::get: fn(Span) -> Duration;
        Span::PATTERN: &str;
        exposure_of: fn(&ApiEndpointSpec, Host) -> Exposure;
        resolve: fn(&Resources, Host, &RootKey) -> Resolution;
        Resolution::brokers: fn(&Resolution) -> &BTreeMap<Id, desired::Broker>;
        Resolution::faults_of: for<'a> fn(&'a Resolution, Kind, &Id) -> &'a [Fault];
        Resolution::subscription: for<'a> fn(&'a Resolution, &Id) -> Option<&'a
            sidecar::Subscription>;
        Resolution::grants_digest: fn(&Resolution, &Id) -> Option<String>;
        Resolution::sidecar_config: fn(&Resolution, &Workload) -> sidecar::Config;
        RootKey::new: fn(&[u8]) -> RootKey;
    }

    calls! {
        () -> String = did_you_mean("", [""]);
        (reason: Reason) -> Fault = Fault::new(reason, "", String::new());
        () -> Id = Id::new("", String::new());
        (topic: &Topic) -> Id = Id::of(topic);
        (all: &Resources) -> Option<Id> = all.secret_ids().next();
        (all: &Resolution) -> Option<(Kind, &Id, &Fault)> = all.faults().next();
        (labels: Labels) -> BTreeMap<String, String> = labels;
        (data: SecretData) -> BTreeMap<String, Sensitive> = data;
        (bytes: usize) -> usize = Size(bytes).0;
    }
}

mod desired {
    use std::{
        collections::{BTreeMap, BTreeSet},
        time::Duration,
    };

    use weir_crds::{
        Id,
        desired::*,
        resources::{DeletionPolicy, KafkaTopic},
        schema,
        sidecar::{self, Connection, Consumer, Destination, Login, TopicSettings},
    };

    structs! {
        Broker {
            id: Id, admin: Connection, topics: BTreeMap<Id, Topic>, clients: BTreeMap<Id, Client>,
            faulty: BTreeSet<Id>
        }
        Topic {
            name: String, retention: Option<Duration>, kafka: KafkaTopic, settings: TopicSettings,
            registrations: Vec<Registration>, deletion_policy: DeletionPolicy, deleting: bool
        }
        Registration { part: schema::Part, schema: String, registry: Option<sidecar::Registry> }
        Client {
            logins: Vec<Login>, active_login: Option<Login>, produce: Vec<Destination>,
            consume: Vec<Consumer>, expired: Vec<Consumer>, group_prefixes: Vec<String>,
            guarded_prefix: Option<String>
        }
    }

    items! {
        Client::may_adopt: fn(&Client, &str) -> bool;
    }

    calls! {
        (client: &Client) -> Option<&Consumer> = client.queues().next();
    }
}

mod expression {
    use weir_crds::expression::*;

    structs! {
        Expression {}
    }

    items! {
        from_json: fn(serde_json::Value) -> Value;
        Expression::compile: fn(&str, &[&str]) -> Result<Expression, String>;
        Expression::mentions: fn(&Expression, &str) -> bool;
    }

    calls! {
        () -> Value = map([("", Value::Null)]);
        (it: &Expression) -> Result<Value, String> = it.evaluate([("", Value::Null)]);
    }
}

mod made {
    use weir_crds::{
        Id,
        made::*,
        resources::{DeletedTopic, Subscription, Topic},
        sidecar::{Change, Denial, Endpoint},
    };

    structs! {
        Made { topics: Vec<Topic>, keys: Vec<Subscription>, deleted: Vec<DeletedTopic> }
    }

    enums! {
        Edit {
            PutTopic { 0: Box<Topic> }, DeleteTopic { 0: Box<Topic>, 1: Vec<DeletedTopic> },
            PutKey { 0: Box<Subscription> }, DeleteKey { 0: Box<Subscription> }
        }
    }

    items! {
        Made::decide: fn(&Made, &Endpoint, &Id, Change) -> Result<Edit, Denial>;
        Made::apply: fn(&mut Made, Edit);
    }

    calls! {
        (topic: &Topic) -> Denial = Edit::name_taken(topic);
    }
}

mod resources {
    use std::{collections::BTreeMap, time::Duration};

    use k8s_openapi::{
        apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition,
        apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta, Time},
        jiff::Timestamp,
    };
    use serde_json::Value;
    use weir_crds::{BrokerType, Fault, Id, Span, resources::*, sidecar::Denial};

    structs! {
        ApiEndpointSpec {
            pod_selector: Option<Selector>, replicas: Option<i32>, subscriptions: Vec<String>,
            exposure: Option<Exposure>, dialect: Dialect, base_path: Option<String>,
            provisioning: Option<Provisioning>, anonymous: Option<String>, tls: Option<EndpointTls>,
            jwt: Option<Jwt>, cors: Option<Cors>, rate_limit: Option<RateLimit>,
            caller_rate_limit: Option<CallerRateLimit>, trusted_proxies: Vec<String>,
            mid_segment_placeholders: bool, krakend: Option<KrakendSettings>,
            dmaap: Option<DmaapSettings>, cdap: Option<CdapSettings>,
            gravitee: Option<GraviteeSettings>, axual: Option<AxualSettings>, routes: Vec<Route>
        }
        KrakendSettings {
            return_error_message: bool, redirect_trailing_slash: Option<bool>,
            redirect_fixed_path: Option<bool>, method_not_allowed: Option<bool>,
            not_found_body: Option<Value>, method_not_allowed_body: Option<Value>,
            debug_endpoint: bool
        }
        ApiEndpointStatus {
            progress: Progress, url: Option<String>, deleted_topics: Vec<DeletedTopic>
        }
        AxualSettings {
            environments: BTreeMap<String, String>, topic_pattern: Option<String>,
            group_pattern: Option<String>, cluster: Option<String>, idle_timeout: Option<Span>,
            max_instances: Option<i32>
        }
        Backend {
            hosts: Vec<String>, url_pattern: Option<String>, method: Option<Method>,
            ca: Option<String>, produce: Option<ProduceRoute>, consume: Option<ConsumeRoute>,
            input_headers: Vec<String>, input_query_strings: Vec<String>,
            encoding: Option<BackendEncoding>, is_collection: bool, target: Option<String>,
            allow: Vec<String>, deny: Vec<String>, mapping: BTreeMap<String, String>,
            flatmap: Vec<FlatmapStep>, group: Option<String>, error_details: Option<String>,
            pass_error_status: bool, rate_limit: Option<RateLimit>,
            circuit_breaker: Option<CircuitBreaker>
        }
        FlatmapStep { op: FlatmapOp, paths: Vec<String> }
        BrokerSpec {
            kafka: Option<KafkaBroker>, rabbitmq: Option<RabbitMqBroker>, mqtt: Option<MqttBroker>,
            solace: Option<SolaceBroker>, embedded: Option<EmbeddedBroker>, tls: Option<BrokerTls>,
            admin_secret_name: Option<String>, client_secret_name: Option<String>,
            access_control: Option<AccessControl>, schema_registry: Option<SchemaRegistry>,
            allowed_namespaces: Option<Selector>, guest_prefix: String
        }
        KafkaBroker { bootstrap_servers: Vec<String>, sasl_mechanism: SaslMechanism }
        EmbeddedBroker {}
        BrokerTls { secret_name: Option<String> }
        BrokerStatus { progress: Progress, broker_type: Option<String> }
        CdapSettings { namespaces: BTreeMap<String, String>, transaction_lifetime: Span }
        Clients { max: i32, expiry: Span }
        NamedClient {
            topic: String, id: String, start_from: Option<StartFrom>, last_polled: Time,
            expired: bool
        }
        Credentials {
            api_key: Option<CredentialSecret>, basic: Option<CredentialSecret>,
            signature: Option<CredentialSecret>, jwt: Option<JwtCredential>,
            mtls: Option<MtlsCredential>
        }
        CredentialSecret { secret_name: String }
        JwtCredential { client_id: String }
        MtlsCredential { subject: String }
        EndpointTls { secret_name: String, client_ca_secret_name: Option<String> }
        Jwt {
            jwks: Option<Value>, jwks_secret_name: Option<String>, jwks_url: Option<String>,
            jwks_ca: Option<String>, jwks_refresh: Option<Span>, algorithms: Vec<Algorithm>,
            issuer: Option<String>, audiences: Vec<String>, leeway: Option<Span>,
            client_id_claim: Option<String>, roles: Vec<String>, roles_claim: Option<String>,
            scopes: Vec<String>, scopes_match: Option<ScopesMatch>, scopes_claim: Option<String>,
            header: Option<String>, cookie: Option<String>, claim_headers: BTreeMap<String, String>,
            forward_token: Option<bool>
        }
        DmaapSettings {
            create_on_publish: bool, filters: bool, transaction_ids: bool,
            max_empty_polls_per_minute: i32, signature_leeway: Span
        }
        GraviteeSettings {
            entrypoints: Vec<Entrypoint>, http_get: HttpGetEntrypoint,
            http_post: HttpPostEntrypoint, sse: SseEntrypoint, websocket: WebSocketEntrypoint,
            encode_message_id: Option<bool>
        }
        HttpGetEntrypoint {
            messages_limit_count: Option<i32>, messages_limit_duration: Option<Span>,
            headers_in_payload: bool, metadata_in_payload: bool
        }
        HttpPostEntrypoint { request_headers_to_message: bool }
        SseEntrypoint {
            heartbeat_interval: Option<Span>, headers_as_comment: bool, metadata_as_comment: bool
        }
        WebSocketEntrypoint { publisher: Option<bool>, subscriber: Option<bool> }
        GraviteeSubscription { subscription_id: String }
        MqttBroker { url: String, session_expiry: SessionExpiry }
        MqttConsume { topic_filters: Vec<String> }
        RateLimit { rate: i32, every: Option<Span>, burst: Option<i32> }
        CallerRateLimit { limit: RateLimit, by: CallerKey, name: Option<String> }
        Cors {
            allow_origins: Vec<String>, allow_methods: Vec<String>, allow_headers: Vec<String>,
            expose_headers: Vec<String>, allow_credentials: bool, allow_private_network: bool,
            max_age: Option<Span>, preflight_status: Option<i32>
        }
        CircuitBreaker { max_errors: i32, interval: Option<Span>, open_for: Option<Span> }
        Provisioning {
            broker_ref: BrokerRef, max_topics: i32, max_partitions: i32, max_keys: i32,
            retention: Span
        }
        TopicOrigin {
            endpoint: String, name: String, generation: i32, owner: Option<String>,
            producers: Vec<String>, consumers: Vec<String>, properties: Properties
        }
        KeyOrigin { endpoint: String, key_id: String, sponsor: String, properties: Properties }
        DeletedTopic { name: String, generation: i32 }
        Push {
            url: String, concurrency: i32, timeout: Option<Span>, backoff: Span, max_backoff: Span,
            headers_secret_name: Option<String>, cloud_events: Option<CloudEventsMode>,
            dialect: PushDialect, oauth2: Option<PushOAuth2>, ca: Option<String>
        }
        PushOAuth2 { token_url: String, secret_name: String, scopes: Vec<String> }
        RabbitMqBroker { url: String, management_url: String }
        RabbitMqTopic { exchange_type: ExchangeType, routing_key: Option<String> }
        RabbitMqConsume {
            routing_keys: Vec<String>, headers: BTreeMap<String, String>,
            queue_type: Option<QueueType>
        }
        Binding { exchange: String, key: String, arguments: BTreeMap<String, String> }
        Route {
            path: String, method: Option<Method>, description: Option<String>, jwt: Option<Jwt>,
            rate_limit: Option<RateLimit>, caller_rate_limit: Option<CallerRateLimit>,
            request_schema: Option<Value>, produce: Option<ProduceRoute>,
            consume: Option<ConsumeRoute>, timeout: Option<Span>, cache_ttl: Option<Span>,
            concurrent_calls: Option<i32>, input_headers: Vec<String>,
            input_query_strings: Vec<String>, output_encoding: Option<OutputEncoding>,
            sequential: bool, flatmap: Vec<FlatmapStep>, static_data: Option<StaticData>,
            backends: Vec<Backend>
        }
        ProduceRoute {
            topic: String, key: Option<String>, routing_key: Option<String>,
            headers: BTreeMap<String, String>
        }
        ConsumeRoute { topic: String, routing_key: Option<String> }
        StaticData { data: Value, when: StaticWhen }
        TopicSchemas { key: Option<SchemaSource>, value: Option<SchemaSource> }
        SchemaSource { avro: Option<String>, json_schema: Option<serde_json::Value> }
        SchemaRegistry {
            url: String, secret_name: Option<String>, client_secret_name: Option<String>
        }
        Selector { match_labels: BTreeMap<String, String>, match_expressions: Vec<Requirement> }
        Requirement { key: String, operator: Operator, values: Vec<String> }
        SolaceBroker {
            amqp_url: String, mqtt_url: Option<String>, semp_url: String, vpn: String,
            client_profile: String
        }
        SolaceTopic { delivery_mode: DeliveryMode, max_message_size: Option<i32> }
        SolaceConsume { topic_subscriptions: Vec<String> }
        Progress {
            observed_generation: Option<i64>, conditions: Vec<Condition>,
            accepted_spec: Option<String>
        }
        Owned { broker: String, kind: String, name: String, detail: String }
        SubscriptionSpec {
            service_account_name: Option<String>, credentials: Credentials,
            gravitee: Option<GraviteeSubscription>, produce: Vec<Produce>, consume: Vec<Consume>,
            origin: Option<KeyOrigin>
        }
        Produce { topic: String }
        Consume {
            topic: String, start_from: StartFrom, qos: Qos, ack_timeout: Span,
            max_deliveries: Option<i32>, dead_letter_topic: Option<String>, ordering: Ordering,
            filter: Option<String>, push: Option<Push>, clients: Option<Clients>,
            group: Option<String>, rabbitmq: Option<RabbitMqConsume>, mqtt: Option<MqttConsume>,
            solace: Option<SolaceConsume>
        }
        SubscriptionStatus {
            progress: Progress, user: Option<String>, groups: Vec<String>,
            clients: Vec<NamedClient>, observed_grants: Option<String>, rotation: Option<Rotation>,
            inventory: Vec<Owned>
        }
        Rotation { requested: String, oldest: i32, active: i32, newest: i32 }
        TopicSpec {
            broker_ref: BrokerRef, topic_name: Option<String>, retention: Option<Span>,
            schema: Option<TopicSchemas>, deletion_policy: DeletionPolicy,
            kafka: Option<KafkaTopic>, rabbitmq: Option<RabbitMqTopic>, solace: Option<SolaceTopic>,
            allow_unroutable: bool, grants: Vec<Grant>, origin: Option<TopicOrigin>
        }
        BrokerRef { name: String, namespace: Option<String> }
        KafkaTopic {
            partitions: Option<i32>, replicas: Option<i32>, config: BTreeMap<String, Setting>
        }
        Grant { namespace: String, access: Vec<Access> }
        TopicStatus { progress: Progress, topic_name: Option<String>, inventory: Vec<Owned> }
        Broker { metadata: ObjectMeta, spec: BrokerSpec, status: Option<BrokerStatus> }
        Topic { metadata: ObjectMeta, spec: TopicSpec, status: Option<TopicStatus> }
        Subscription {
            metadata: ObjectMeta, spec: SubscriptionSpec, status: Option<SubscriptionStatus>
        }
        ApiEndpoint {
            metadata: ObjectMeta, spec: ApiEndpointSpec, status: Option<ApiEndpointStatus>
        }
    }

    enums! {
        Exposure { Pod, Cluster }
        Dialect { Weir, Gravitee, Axual, KrakenD, DMaaP, CDAP }
        BackendEncoding { Json, Safejson, String, Xml, NoOp }
        FlatmapOp { Move, Delete, Append }
        SaslMechanism { ScramSha512, ScramSha256, Plain }
        AccessControl { Managed, Unmanaged }
        Algorithm {
            HS256, HS384, HS512, RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA
        }
        ScopesMatch { All, Any }
        Entrypoint { HttpGet, HttpPost, Sse, WebSocket }
        SessionExpiry { Never, After { 0: Span } }
        CallerKey { Subscription, Address, Header, Placeholder }
        PushDialect { Weir, Gravitee }
        CloudEventsMode { Binary, Structured }
        ExchangeType { Topic, Direct, Fanout, Headers }
        QueueType { Quorum, Classic }
        Method { Get, Post, Put, Patch, Delete }
        OutputEncoding { Json, FastJson, JsonCollection, Xml, Yaml, Negotiate, String, NoOp }
        StaticWhen { Always, Success, Errored, Complete, Incomplete }
        Operator { In, NotIn, Exists, DoesNotExist }
        DeliveryMode { Persistent, Direct }
        StartFrom { Earliest, Latest }
        Ordering { None, Key }
        Qos { AtLeastOnce, AtMostOnce, Auto, None }
        DeletionPolicy { Retain, Delete }
        Setting { Number { 0: serde_json::Number }, Text { 0: String } }
        Access { Produce, Consume }
    }

    items! {
        exposed_name: fn(&str) -> String;
        NATIVE_PATH: &str;
        EXPOSED_PORT: u16;
        ApiEndpointSpec::base_path: fn(&ApiEndpointSpec) -> &str;
        AxualSettings::idle: fn(&AxualSettings) -> Span;
        BrokerSpec::broker_type: fn(&BrokerSpec) -> BrokerType;
        MAX_CLIENT_ID: usize;
        Clients::renewal: fn(Clients) -> Duration;
        Clients::check_room: fn(Clients, usize) -> Result<(), Denial>;
        Subscription::admit_client: fn(&Subscription, &mut Vec<NamedClient>, &Id, (&str,
            Option<StartFrom>), Timestamp) -> Result<(), Denial>;
        Subscription::client_expiry: fn(&Subscription, &NamedClient) -> Timestamp;
        Subscription::expire_clients: fn(&Subscription, &mut Vec<NamedClient>, bool, Timestamp);
        Jwt::over: fn(&Jwt, Option<&Jwt>) -> Jwt;
        HttpGetEntrypoint::duration: fn(&HttpGetEntrypoint) -> Span;
        SseEntrypoint::heartbeat: fn(&SseEntrypoint) -> Span;
        GraviteeSettings::serves: fn(&GraviteeSettings, Entrypoint) -> bool;
        GraviteeSettings::publishes_frames_to: fn(&GraviteeSettings, &Route) -> bool;
        definitions: fn() -> Vec<CustomResourceDefinition>;
        PAUSED_ANNOTATION: &str;
        MqttConsume::filters: fn(&MqttConsume, &str) -> Vec<String>;
        ENDPOINT_LABEL: &str;
        TopicOrigin::members: fn(&TopicOrigin, Access) -> &[String];
        RabbitMqConsume::bindings: fn(&RabbitMqConsume, &str, &RabbitMqTopic) -> Vec<Binding>;
        Method::as_str: fn(Method) -> &'static str;
        Route::method: fn(&Route) -> Method;
        Route::is_no_op: fn(&Route) -> bool;
        SolaceConsume::subscriptions: fn(&SolaceConsume, &str) -> Vec<String>;
        SolaceConsume::mqtt_filters: fn(&SolaceConsume, &str) -> Vec<String>;
        FILTER_VARIABLES: &[&str];
        MAX_ACK_TIMEOUT: Span;
        Topic::broker: fn(&Topic) -> Id;
        Broker::new: fn(&str, BrokerSpec) -> Broker;
        Topic::new: fn(&str, TopicSpec) -> Topic;
        Subscription::new: fn(&str, SubscriptionSpec) -> Subscription;
        ApiEndpoint::new: fn(&str, ApiEndpointSpec) -> ApiEndpoint;
        Validate::validate: fn(&Broker) -> Vec<Fault>;
        Validate::validate: fn(&Topic) -> Vec<Fault>;
        Validate::validate: fn(&Subscription) -> Vec<Fault>;
        Validate::validate: fn(&ApiEndpoint) -> Vec<Fault>;
    }

    calls! {
        (it: &ApiEndpointSpec) -> Option<&str> = it.secret_names().next();
        (it: &ApiEndpointSpec) -> Option<&str> = it.key_set_names().next();
        (it: &BrokerSpec) -> Option<&str> = it.secret_names().next();
        (it: &Credentials) -> Option<&str> = it.secret_names().next();
        (it: &SubscriptionSpec) -> Option<&str> = it.secret_names().next();
        () -> Option<u8> = parse_network("").map(|network| network.prefix_len());
        (subject: Subject) -> Vec<(String, String)> = subject;
        (properties: Properties) -> BTreeMap<String, String> = properties;
    }
}

mod schema {
    use weir_crds::schema::*;

    enums! {
        Schema { Avro { 0: String }, Json { 0: String } }
        Part { Key, Value }
    }

    items! {
        compile_json: fn(&str) -> Result<Validator, String>;
        check_reads: fn(&str, &str) -> Result<(), String>;
        Part::name: fn(Part) -> &'static str;
        Part::subject: fn(Part, &str) -> String;
    }

    calls! {
        () -> Result<String, String> = compile_avro("").map(|schema| schema.canonical_form());
    }
}

mod sidecar {
    use std::collections::{BTreeMap, BTreeSet};

    use weir_crds::{
        Id, Sensitive, Span,
        resources::{
            Access, ApiEndpointSpec, Clients, CloudEventsMode, KeyOrigin, MqttConsume, Ordering,
            Properties, Provisioning, PushDialect, Qos, RabbitMqConsume, RabbitMqTopic, Route,
            SaslMechanism, SessionExpiry, SolaceConsume, SolaceTopic, StartFrom, Subject,
            TopicOrigin,
        },
        schema::Schema,
        sidecar::*,
    };

    structs! {
        Config {
            version: u32, subscriptions: Vec<Subscription>, guests: BTreeSet<Id>,
            endpoints: Vec<Endpoint>, declared_topics: BTreeMap<String, BTreeSet<String>>
        }
        Subscription {
            id: Id, receipt_key: Sensitive, connections: BTreeMap<String, Connection>,
            client_naming: ClientNaming, produce: Vec<Destination>, consume: Vec<Consumer>,
            schemas: Vec<Schemas>, fan_out: Vec<FanOut>
        }
        KafkaConnection {
            bootstrap_servers: Vec<String>, sasl_mechanism: SaslMechanism, login: Option<Login>,
            tls: Option<Tls>
        }
        Login { username: String, password: Sensitive }
        Tls { ca: Option<String>, identity: Option<TlsIdentity> }
        TlsIdentity { certificate: String, key: Sensitive }
        Destination { topic: Id, broker: Id, name: String, settings: TopicSettings }
        Consumer {
            source: Destination, group: String, settings: ConsumeSettings, start_from: StartFrom,
            qos: Qos, ack_timeout: Span, ordering: Ordering, dead_letters: Option<DeadLetters>,
            filter: Option<String>, push: Option<Push>
        }
        DeadLetters { max_deliveries: u32, to: Destination }
        Catalog {
            topics: Vec<ListedTopic>, keys: BTreeMap<String, KeyOrigin>, pending: BTreeSet<Id>
        }
        ListedTopic {
            id: Id, topic_name: String, retention: Option<Span>, origin: Option<TopicOrigin>,
            is_ready: bool
        }
        Schemas {
            of: Destination, key: Option<Schema>, value: Option<Schema>, registry: Option<Registry>
        }
        Registry { url: String, login: Option<Login>, ca: Option<String> }
        Push {
            url: String, concurrency: usize, timeout: Span, backoff: Span, max_backoff: Span,
            headers: BTreeMap<String, Sensitive>, cloud_events: Option<CloudEventsMode>,
            dialect: PushDialect, oauth2: Option<OAuth2>, ca: Option<String>
        }
        OAuth2 { token_url: String, client: Login, scopes: Vec<String> }
        FanOut {
            topic: Id, prefix: String, suffix: Option<String>, starts: BTreeMap<String, StartFrom>,
            limits: Clients, named: BTreeSet<String>
        }
        Endpoint {
            id: Id, subscriptions: Vec<Id>, gravitee_ids: BTreeMap<String, String>,
            routes: Vec<Route>, base_paths: Vec<String>, settings: ApiEndpointSpec,
            exposed: Option<Exposed>, catalog: Option<Catalog>
        }
        Exposed {
            tls: Option<ServerTls>, callers: Vec<Proofs>, key_sets: BTreeMap<String, Sensitive>
        }
        ServerTls { identity: TlsIdentity, client_ca: Option<String> }
        Proofs {
            subscription: Id, api_key: Option<Sensitive>, login: Option<Login>,
            signature: Option<Login>, client_id: Option<String>, subject: Option<Subject>
        }
        Entrance { server: Server, login: Option<Login>, tls: Tls }
        RabbitMqConnection { entrance: Entrance, vhost: String, management_url: String }
        MqttConnection { entrance: Entrance, session_expiry: SessionExpiry }
        SolaceConnection {
            entrance: Entrance, mqtt: Option<Server>, semp_url: String, vpn: String,
            client_profile: String
        }
        TopicSettings {
            retention: Option<Span>, allow_unroutable: bool, rabbitmq: RabbitMqTopic,
            solace: SolaceTopic
        }
        ConsumeSettings { rabbitmq: RabbitMqConsume, mqtt: MqttConsume, solace: SolaceConsume }
        NewTopic {
            name: String, is_owned: bool, partitions: Option<i32>, retention: Option<Span>,
            properties: Properties
        }
        Server { host: String, port: u16, secure: bool }
    }

    enums! {
        Connection {
            Kafka { 0: KafkaConnection }, RabbitMq { 0: RabbitMqConnection },
            Mqtt { 0: MqttConnection }, Solace { 0: SolaceConnection }, Embedded
        }
        ClientNaming { Weir, Gravitee }
        Request {
            Client { subscription: Id, topic: Id, id: String, start_from: Option<StartFrom> },
            Provision { endpoint: Id, caller: Id, change: Change }
        }
        Change {
            CreateTopic { 0: NewTopic }, UpdateTopic { name: String, retention: Span,
            properties: Properties }, DeleteTopic { name: String }, SetAccess { name: String,
            subscription: String, access: Access, is_allowed: bool }, CreateKey { key_id: String,
            properties: Properties }, UpdateKey { key_id: String, properties: Properties },
            DeleteKey { key_id: String }
        }
        Denial {
            Forbidden { 0: String }, Invalid { 0: String }, Exists { 0: String },
            Missing { 0: String }, OverLimit { 0: String }, Later { 0: String }
        }
    }

    items! {
        VERSION: u32;
        STREAM_PATH: &str;
        HEARTBEAT: Span;
        Config::fan_out: for<'a> fn(&'a Config, &Id, &Id) -> Option<&'a FanOut>;
        Config::endpoint: for<'a> fn(&'a Config, &Id) -> Result<&'a Endpoint, Denial>;
        Catalog::made: for<'a> fn(&'a Catalog, &str) -> Option<(&'a ListedTopic, &'a TopicOrigin)>;
        Catalog::key: for<'a> fn(&'a Catalog, &str) -> Option<(&'a String, &'a KeyOrigin)>;
        FanOut::consumer: fn(&FanOut, &Consumer, &str) -> Consumer;
        Endpoint::provisioning: fn(&Endpoint) -> Result<&Provisioning, Denial>;
        Consumer::transient_queue: fn(&Consumer) -> String;
        REQUEST_PATH: &str;
        Change::new_member: fn(&Change) -> Option<&str>;
    }
}

mod template {
    use weir_crds::{expression::Expression, template::*};

    structs! {
        Template {}
        RoutePath { shape: String, placeholders: Vec<String>, has_wildcard: bool }
    }

    enums! {
        Part { Literal { 0: String }, Placeholder { 0: String }, Expression { 0: Expression } }
        Source { Path, Claim { 0: &str }, Answer { backend: usize, path: &str } }
    }

    items! {
        Template::parse: fn(&str) -> Result<Template, String>;
        Template::parts: fn(&Template) -> &[Part];
        Template::mentions: fn(&Template, &str) -> bool;
        Source::of: fn(&'static str) -> Source<'static>;
        RoutePath::parse: fn(&str) -> Result<RoutePath, String>;
        RoutePath::REST: &str;
    }
}
