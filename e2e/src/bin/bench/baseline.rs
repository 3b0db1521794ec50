//! What Weir is measured against: the same client libraries and the same durability, with no
//! routing, grants, limits or metrics. Each runs in a process of its own.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{Router, body::Bytes, routing::post, serve::ListenerExt};
use lapin::{BasicProperties, options::BasicPublishOptions};
use rdkafka::{
    ClientConfig, Message,
    consumer::{BaseConsumer, Consumer},
    producer::{FutureProducer, FutureRecord},
};
use rumqttc::v5::{AsyncClient, Event, Incoming, MqttOptions, mqttbytes::QoS};
use tokio::sync::oneshot;
use weir_e2e::{
    eventually,
    kafka::ADMIN,
    process::{self, Process, Usage},
    scratch,
};

use crate::load::{PAUSE, SECONDS, Sample, field, message, percentiles};

/// A baseline that serves `POST /`.
pub(crate) struct Handler {
    pub(crate) process: Process,
    pub(crate) url: String,
}

fn command(args: &[&str]) -> std::process::Command {
    let mut command = process::command(std::env::current_exe().unwrap());
    command.arg("baseline").args(args);
    command
}

/// Starts the handler `kind` for a `topic` of the broker at `broker`.
pub(crate) async fn handler(kind: &str, broker: &str, topic: &str) -> Handler {
    let address = scratch::address();
    let process = Process::spawn(command(&[kind, broker, topic, &address.to_string()]));
    eventually("the baseline to listen", async || tokio::net::TcpStream::connect(address).await)
        .await;
    Handler { process, url: format!("http://{address}/") }
}

/// Runs a baseline that has no HTTP, and that measures itself.
pub(crate) async fn client(kind: &str, broker: &str, topic: &str) -> Sample {
    let printed = process::run(command(&[kind, broker, topic]), "").await.ok();
    let number = |name| field::<f64>(&printed, name);
    Sample {
        messages: number("messages"),
        seconds: number("seconds"),
        latency: printed.contains("median").then(|| (number("median"), number("p99"))),
        cpu_seconds: number("cpu"),
        peak_megabytes: number("peak"),
    }
}

pub(crate) async fn run(args: &[&str]) {
    match *args {
        ["kafka", broker, topic, at] => serve(at, kafka(broker, topic, false)).await,
        ["kafka-batches", broker, topic, at] => serve(at, kafka(broker, topic, true)).await,
        ["rabbitmq", url, exchange, at] => serve(at, rabbitmq(url, exchange).await).await,
        ["mqtt", broker, topic, at] => serve(at, mqtt(broker.parse().unwrap(), topic)).await,
        ["consumer", broker, topic] => consume(broker, topic),
        ["relay", broker, topic] => relay(broker, topic),
        _ => panic!("there is no baseline {args:?}"),
    }
}

async fn serve(address: &str, router: Router) {
    let listener = tokio::net::TcpListener::bind(address).await.unwrap();
    axum::serve(listener.tap_io(|socket| socket.set_nodelay(true).unwrap()), router).await.unwrap();
}

pub(crate) fn kafka_settings(broker: &str) -> ClientConfig {
    let mut settings = ClientConfig::new();
    settings.set("bootstrap.servers", broker).set("socket.nagle.disable", "true");
    settings.set("security.protocol", "sasl_plaintext").set("sasl.mechanism", "SCRAM-SHA-512");
    settings.set("sasl.username", ADMIN.0).set("sasl.password", ADMIN.1);
    settings
}

fn producer(broker: &str, linger: &str) -> FutureProducer {
    let mut settings = kafka_settings(broker);
    settings.set("enable.idempotence", "true").set("linger.ms", linger).create().unwrap()
}

/// It sends each line of a batch as it is. Lingering slows single messages, and speeds batches up.
fn kafka(broker: &str, topic: &str, has_lines: bool) -> Router {
    let (producer, topic) =
        (producer(broker, if has_lines { "1" } else { "0" }), Arc::<str>::from(topic));
    let handle = async move |body: Bytes| {
        let send = |body| {
            producer.send_result(FutureRecord::<(), [u8]>::to(&topic).payload(body)).unwrap()
        };
        if has_lines {
            let lines = str::from_utf8(&body).unwrap().lines();
            for sent in lines.map(|line| send(line.as_bytes())).collect::<Vec<_>>() {
                sent.await.unwrap().unwrap();
            }
        } else {
            send(&body).await.unwrap().unwrap();
        }
    };
    Router::new().route("/", post(handle))
}

async fn rabbitmq(url: &str, exchange: &str) -> Router {
    let connection = lapin::Connection::connect(url, lapin::ConnectionProperties::default());
    let connection = Box::leak(Box::new(Box::pin(connection).await.unwrap()));
    let (channel, exchange) =
        (connection.create_channel().await.unwrap(), Arc::<str>::from(exchange));
    channel.confirm_select(lapin::options::ConfirmSelectOptions::default()).await.unwrap();
    let handle = async move |body: Bytes| {
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let persistent = BasicProperties::default().with_delivery_mode(2);
        let sent = channel.basic_publish((*exchange).into(), "".into(), options, &body, persistent);
        assert!(sent.await.unwrap().await.unwrap().is_ack());
    };
    Router::new().route("/", post(handle))
}

/// A broker confirms in the order of sending, so each PUBACK is for the oldest waiting request.
fn mqtt(broker: SocketAddr, topic: &str) -> Router {
    let mut options = MqttOptions::new("bare", broker.ip().to_string(), broker.port());
    let mut network = options.network_options();
    network.set_tcp_nodelay(true);
    options.set_credentials("bare", "bare").set_network_options(network);
    let (client, mut events) = AsyncClient::new(options, 1024);
    let waiting = Arc::new(Mutex::new(VecDeque::<oneshot::Sender<()>>::new()));
    let (confirmed, topic) = (Arc::clone(&waiting), topic.to_owned());
    tokio::spawn(async move {
        loop {
            if let Event::Incoming(Incoming::PubAck(_)) = events.poll().await.unwrap() {
                let _ = confirmed.lock().unwrap().pop_front().unwrap().send(());
            }
        }
    });
    let handle = async move |body: Bytes| {
        let (reply, confirmation) = oneshot::channel();
        waiting.lock().unwrap().push_back(reply);
        client.try_publish(topic, QoS::AtLeastOnce, false, body).unwrap();
        confirmation.await.unwrap();
    };
    Router::new().route("/", post(handle))
}

/// A new group's only member, which has been given its partitions.
fn consumer(broker: &str, topic: &str, start: &str) -> BaseConsumer {
    let mut settings = kafka_settings(broker);
    settings
        .set("group.id", format!("bare-{}", std::process::id()))
        .set("auto.offset.reset", start);
    // The default of a second would leave it idle for most of a run.
    let consumer: BaseConsumer = settings.set("fetch.queue.backoff.ms", "5").create().unwrap();
    consumer.subscribe(&[topic]).unwrap();
    consumer
}

/// Reads the backlog, and commits in the background.
fn consume(broker: &str, topic: &str) {
    let consumer = consumer(broker, topic, "earliest");
    let next = || assert!(consumer.iter().next().unwrap().unwrap().payload().is_some());
    next();
    measure(|| (0..100).for_each(|_| next()), 100);
}

/// Sends one message at a time, and waits for it to come back.
fn relay(broker: &str, topic: &str) {
    let (producer, consumer, body) =
        (producer(broker, "0"), consumer(broker, topic, "latest"), message());
    let send =
        || drop(producer.send_result(FutureRecord::<(), str>::to(topic).payload(&body)).unwrap());
    while consumer.poll(Duration::from_millis(200)).is_none() {
        send();
    }
    while consumer.poll(Duration::from_millis(200)).is_some() {}
    let mut latencies = Vec::new();
    let round = || {
        std::thread::sleep(PAUSE);
        let began = Instant::now();
        send();
        consumer.iter().next().unwrap().unwrap();
        latencies.push(began.elapsed().as_secs_f64() * 1e3);
    };
    measure(round, 1);
    let (median, p99) = percentiles(latencies);
    println!("median: {median}\np99: {p99}");
}

/// Repeats `step`, which handles so many `messages`, for the length of a run.
fn measure(mut step: impl FnMut(), messages: u32) {
    let (began, before, mut count) = (Instant::now(), Usage::of(std::process::id()), 0);
    while began.elapsed().as_secs() < SECONDS.into() {
        step();
        count += messages;
    }
    let (seconds, after) = (began.elapsed().as_secs_f64(), Usage::of(std::process::id()));
    let (cpu, peak) = (after.cpu_seconds - before.cpu_seconds, after.peak_megabytes);
    println!("messages: {count}\nseconds: {seconds}\ncpu: {cpu}\npeak: {peak}");
}
