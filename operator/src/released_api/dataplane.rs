//! The released API of `weir-dataplane`.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::Arc,
    time::Duration,
};

use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use weir_crds::{
    Id,
    resources::{SessionExpiry, StartFrom},
    sidecar::{
        Config, Consumer, Denial, Entrance, KafkaConnection, MqttConnection, RabbitMqConnection,
        Registry, Request, Tls,
    },
};
use weir_dataplane::{
    Addresses, DRAIN_PATH, Limits, ListenArgs, Operator, Sidecar,
    embedded::{self, Log, LogError, TopicInfo},
    kafka,
    mqtt::{self, Board, Hello, Link, Mark},
    net::{self, NetError},
    process, rabbitmq,
    registry::{self, Client, RegistryError},
    telemetry::{
        Telemetry,
        metrics::{self, Counter, Gauge, Histogram, Metric, Share},
        traces,
    },
};

type Labels = [&'static str; 1];

structs! {
    Addresses { listen: SocketAddr, expose: Option<SocketAddr>, admin: SocketAddr }
    TopicInfo { retention: Option<Duration>, groups: BTreeSet<String> }
    Board { sessions: BTreeMap<u8, Mark> }
    Hello {
        client_id: String, session_expiry: Option<u32>, window: Option<u16>,
        will_clear: Option<String>
    }
    Mark { topic: String, filters: Vec<String>, user: Option<String> }
}

enums! {
    LogError {
        Open { 0: String }, NoTopic { 0: String }, Busy, Unreadable { 0: String },
        Unconfirmed { 0: String }
    }
    NetError { Unreachable { 0: String }, Refused { 0: String }, Tls { 0: String } }
}

items! {
    DRAIN_PATH: &str;
    Limits::enforce: fn(Limits);
    Limits::variables: fn() -> Vec<(String, String)>;
    Limits::check: fn(&str, &str) -> Result<(), String>;
    Sidecar::start: fn(ListenArgs, SocketAddr, Option<IpAddr>, Option<Log>) -> io::Result<Sidecar>;
    Sidecar::addresses: fn(&Sidecar) -> Addresses;
    Sidecar::attach: fn(&Sidecar, Arc<dyn Operator>);
    Sidecar::serve: fn(&Sidecar, &Config);
    Sidecar::confirm: fn(&Sidecar);
    Sidecar::configure: fn(&Sidecar, &Config);
    embedded::topic_key: fn(&Id, &str) -> String;
    kafka::client_config: fn(&KafkaConnection) -> rdkafka::ClientConfig;
    mqtt::ROSTER_ROOT: &str;
    mqtt::roster_filter: fn(&str) -> String;
    mqtt::seconds: fn(SessionExpiry) -> u32;
    mqtt::session_id: fn(&str, u8) -> String;
    mqtt::share: fn(&str, &[String]) -> Vec<String>;
    Board::group_of: fn(&Publish) -> Option<&str>;
    Board::hear: fn(&mut Board, &Publish, Option<&str>);
    Board::check_format: fn(&Board, &str) -> Result<(), NetError>;
    Board::claimed: fn(&Board) -> BTreeSet<u8>;
    Hello::passing: fn(&str) -> Hello;
    process::init: fn();
    registry::subject_path: fn(&str) -> String;
    Client::new: fn(&Registry) -> Result<Client, RegistryError>;
    RegistryError::is_verdict: fn(&RegistryError) -> bool;
    Telemetry::start: fn(&'static str) -> Telemetry;
    Metric::counter: fn(&'static str, Labels, &'static str) -> Metric<Counter, 1>;
    Metric::gauge: fn(&'static str, Labels, &'static str) -> Metric<Gauge, 1>;
    Metric::durations: fn(&'static str, Labels, &'static str) -> Metric<Histogram, 1>;
    Metric::series: fn(&'static Metric<Gauge, 1>, [&str; 1]) -> Arc<Gauge>;
    Share::new: fn(Arc<Gauge>, usize) -> Share;
    metrics::render: fn() -> ([(axum::http::HeaderName, &'static str); 1], String);
    traces::fail: fn(&tracing::Span, String, &str);
}

calls! {
    (sidecar: Sidecar) -> () = sidecar.shutdown().await;
    (folder: &Path) -> Result<Log, LogError> = Log::open(folder);
    (log: Log) -> Result<BTreeMap<String, TopicInfo>, LogError> = log.topics().await;
    (log: Log, time: Option<Duration>) -> Result<(), LogError> = log.put_topic("", time).await;
    (log: Log) -> Result<(), LogError> = log.delete_topic("").await;
    (log: Log, start: StartFrom) -> Result<(), LogError> = log.create_group("", "", start).await;
    (log: Log) -> Result<(), LogError> = log.delete_group("", "").await;
    (log: Log) -> Result<i64, LogError> = log.lag("", "").await;
    (log: Log) -> Result<Vec<(u32, String)>, LogError> = log.schemas("").await;
    (log: Log) -> Result<(), LogError> = log.add_schema("", "").await;
    (to: &MqttConnection, consumer: &Consumer) -> Result<(), NetError> =
        mqtt::prepare(to, consumer, "").await;
    (to: &Entrance, hello: Hello) -> Result<Link, NetError> =
        Link::open(to, hello, |_: Publish| ()).await;
    (link: Link, message: Publish) -> Result<(), NetError> = link.publish(message).await;
    (link: Link, all: &[String], qos: QoS) -> Result<(), NetError> = link.subscribe(all, qos).await;
    (link: Link, all: Vec<String>) -> Result<(), NetError> = link.unsubscribe(all).await;
    (link: Link) -> Result<(), NetError> = link.round_trip().await;
    (link: Link) -> () = link.close().await;
    (error: &io::Error) -> NetError = NetError::of("", error);
    (tls: &Tls) -> Result<rustls::ClientConfig, NetError> = net::tls_config(tls).await;
    () -> () = process::shutdown_signal().await;
    (to: &RabbitMqConnection) -> Result<lapin::Connection, NetError> =
        rabbitmq::connect(to, "").await;
    (client: Client) -> Result<Option<u32>, RegistryError> = client.id_of("", "").await;
    (client: Client) -> Result<Option<String>, RegistryError> = client.call("", Some("")).await;
    () -> tracing::Span = traces::span(tracing::Span::none);
    () -> Arc<dyn Operator> = Arc::new(OwnOperator);
}

/// Other crates implement [`Operator`], so it may gain no required method.
struct OwnOperator;

#[async_trait::async_trait]
impl Operator for OwnOperator {
    async fn ask(&self, _: Request) -> Result<(), Denial> {
        Ok(())
    }
}
