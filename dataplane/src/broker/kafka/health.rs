//! Tracks a Kafka client's errors and connections, and probes whether a topic is reachable.

use std::{
    collections::BTreeMap,
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig, ClientContext,
    client::Client,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode},
};
use serde::Deserialize;
use weir_crds::{config::sidecar::KafkaConnection, resources::SaslMechanism};

use crate::{
    broker::CONNECT_TIMEOUT,
    runtime::{
        error::{Error, ErrorKind, Result},
        telemetry::metrics::{Counter, Share, sidecar::BrokerMeter},
    },
};

/// The connection and login settings shared by all kinds of Kafka client.
pub fn client_config(connection: &KafkaConnection) -> ClientConfig {
    // If OpenSSL initialises itself, it frees its state at process exit while librdkafka's threads
    // still use it.
    openssl_sys::init();
    let KafkaConnection { bootstrap_servers, sasl_mechanism, login, tls } = connection;
    let protocol = match (login, tls) {
        (None, None) => "plaintext",
        (None, Some(_)) => "ssl",
        (Some(_), None) => "sasl_plaintext",
        (Some(_), Some(_)) => "sasl_ssl",
    };
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", bootstrap_servers.join(","))
        .set("security.protocol", protocol)
        .set("allow.auto.create.topics", "false")
        .set("enable.metrics.push", "false")
        .set("reconnect.backoff.max.ms", "1000")
        .set("socket.keepalive.enable", "true")
        .set("socket.nagle.disable", "true")
        .set_log_level(RDKafkaLogLevel::Warning);
    if let Some(login) = login {
        let mechanism = match sasl_mechanism {
            SaslMechanism::ScramSha512 => "SCRAM-SHA-512",
            SaslMechanism::ScramSha256 => "SCRAM-SHA-256",
            SaslMechanism::Plain => "PLAIN",
        };
        config
            .set("sasl.mechanism", mechanism)
            .set("sasl.username", &login.username)
            .set("sasl.password", login.password.expose());
    }
    if let Some(ca) = tls.as_ref().and_then(|tls| tls.ca.as_ref()) {
        config.set("ssl.ca.pem", ca);
    }
    if let Some(identity) = tls.as_ref().and_then(|tls| tls.identity.as_ref()) {
        config
            .set("ssl.certificate.pem", &identity.certificate)
            .set("ssl.key.pem", identity.key.expose());
    }
    config
}

/// The error for a client that could not be created.
pub(super) fn creation_error(error: KafkaError) -> Error {
    // Printing this variant whole would show the setting's value, which may be a password.
    let cause = match error {
        KafkaError::ClientConfig(_, description, ..) => description,
        other => other.to_string(),
    };
    ErrorKind::Unavailable
        .because(format!("the Kafka client cannot start: {cause}; check the Broker's Secrets"))
}

/// Counts a client's errors. librdkafka never reports a recovery, so when
/// [`HealthMonitor::error_count`] rises, call [`HealthMonitor::probe`].
#[derive(Clone)]
pub(super) struct HealthMonitor(Arc<HealthState>);

struct HealthState {
    connections: Mutex<Share>,
    failures: Arc<Counter>,
    error_count: AtomicU64,
    /// The last cause, and when one was last logged.
    last: Mutex<Option<(String, Instant)>>,
}

impl HealthMonitor {
    const LOG_INTERVAL: Duration = Duration::from_secs(30);

    pub(super) fn new(config: &ClientConfig) -> Self {
        let BrokerMeter { connections, failures } =
            BrokerMeter::of(config.get("bootstrap.servers").unwrap_or_default());
        let connections = Share::new(connections, 0).into();
        Self(Arc::new(HealthState {
            connections,
            failures,
            error_count: 0.into(),
            last: None.into(),
        }))
    }

    pub(super) fn error_count(&self) -> u64 {
        self.0.error_count.load(Ordering::Relaxed)
    }

    pub(super) fn record_error(&self) {
        self.0.error_count.fetch_add(1, Ordering::Relaxed);
    }

    /// Requests `topic`'s metadata until the topic exists, and returns its partition count. Blocks
    /// for up to [`CONNECT_TIMEOUT`], which covers the delay between creating a resource and
    /// provisioning it.
    pub(super) fn probe(&self, client: &Client<impl ClientContext>, topic: &str) -> Result<i32> {
        const PAUSE: Duration = Duration::from_millis(100);
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        let mut refusal = None;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            if let Ok(metadata) = client.fetch_metadata(Some(topic), left)
                && let Some(found) = metadata.topics().first()
            {
                let Some(code) = found.error() else {
                    *self.0.last.lock() = None;
                    return Ok(found.partitions().len().try_into().unwrap_or(i32::MAX));
                };
                refusal = Some(RDKafkaErrorCode::from(code));
            }
            std::thread::sleep(PAUSE);
        }
        Err(refusal.map_or_else(|| self.unreachable(), |code| refused(topic, code)))
    }

    fn unreachable(&self) -> Error {
        let last = self.0.last.lock();
        let cause = last.as_ref().map_or("no answer", |(cause, _)| cause);
        ErrorKind::Unavailable.because(format!(
            "Kafka cannot be reached ({cause}); retry, and see the Broker's status if it lasts"
        ))
    }
}

/// The error for a topic that the cluster will not serve now.
pub(super) fn refused(topic: &str, code: RDKafkaErrorCode) -> Error {
    ErrorKind::Unavailable.because(format!(
        "Kafka does not serve the topic {topic:?} to this client ({code}); \
         retry once the Topic and the Subscription are Ready"
    ))
}

impl ClientContext for HealthMonitor {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        // Failed connections come as errors too, which are logged at a bounded rate.
        tracing::debug!(facility, "Kafka: {message}");
    }

    fn stats_raw(&self, json: &[u8]) {
        #[derive(Deserialize)]
        struct Statistics<'a> {
            #[serde(borrow)]
            brokers: BTreeMap<&'a str, Node<'a>>,
        }
        #[derive(Deserialize)]
        struct Node<'a> {
            state: &'a str,
            source: &'a str,
        }
        if let Ok(Statistics { brokers }) = serde_json::from_slice(json) {
            let open = brokers.values().filter(|n| n.state == "UP" && n.source != "internal");
            self.0.connections.lock().set(open.count());
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        use RDKafkaErrorCode as Code;
        self.record_error();
        if error.rdkafka_error_code() == Some(Code::AllBrokersDown) {
            return;
        }
        if matches!(
            error.rdkafka_error_code(),
            Some(Code::BrokerTransportFailure | Code::Resolve | Code::Authentication | Code::SSL)
        ) {
            self.0.failures.inc();
        }
        let mut last = self.0.last.lock();
        let recent =
            last.as_ref().map(|(_, at)| *at).filter(|at| at.elapsed() < Self::LOG_INTERVAL);
        if recent.is_none() {
            tracing::warn!("waiting for Kafka: {reason}");
        }
        *last = Some((reason.to_owned(), recent.unwrap_or_else(Instant::now)));
    }
}

/// Owns a client and drops it on a separate thread, since that blocks while the broker is
/// unreachable.
pub(super) struct BackgroundDrop<T: Send + Sync + 'static> {
    client: Arc<T>,
    /// Dropped after `health`, so that it holds the last reference.
    dropper: DropOnThread<T>,
}

struct DropOnThread<T: Send + Sync + 'static> {
    client: Option<Arc<T>>,
    destroyed: tokio_util::sync::CancellationToken,
}

impl<T: Send + Sync + 'static> BackgroundDrop<T> {
    pub(super) fn new(client: T) -> Self {
        let client = Arc::new(client);
        let destroyed = tokio_util::sync::CancellationToken::new();
        Self { dropper: DropOnThread { client: Some(Arc::clone(&client)), destroyed }, client }
    }

    /// Waits until the client has been destroyed.
    pub(super) fn destroyed(&self) -> impl Future<Output = ()> + use<T> {
        self.dropper.destroyed.clone().cancelled_owned()
    }
}

impl<T: Send + Sync + 'static> Deref for BackgroundDrop<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.client
    }
}

impl<T: Send + Sync + 'static> Drop for DropOnThread<T> {
    fn drop(&mut self) {
        let last_reference = (self.client.take(), self.destroyed.clone().drop_guard());
        // If the thread cannot start, the closure is dropped here, which is slow but correct.
        let _ =
            std::thread::Builder::new().name("kafka-close".into()).spawn(|| drop(last_reference));
    }
}
