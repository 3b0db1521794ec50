//! Tracks a Kafka client's errors and connections, and probes whether a topic is reachable.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    ClientContext,
    client::Client,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode},
};
use serde::Deserialize;

use super::{ClientSettings, tokens::TokenRefresher};
use crate::{
    broker::CONNECT_TIMEOUT,
    runtime::{
        error::{Error, ErrorKind, Result},
        telemetry::metrics::{Counter, Share, sidecar::BrokerMeter},
    },
};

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
    tokens: Option<Arc<TokenRefresher>>,
}

impl HealthMonitor {
    const LOG_INTERVAL: Duration = Duration::from_secs(30);

    pub(super) fn new(config: &ClientSettings) -> Self {
        let BrokerMeter { connections, failures } =
            BrokerMeter::of(config.get("bootstrap.servers").unwrap_or_default());
        let connections = Share::new(connections, 0).into();
        Self(Arc::new(HealthState {
            connections,
            failures,
            error_count: 0.into(),
            last: None.into(),
            tokens: config.tokens(),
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

    pub(super) fn unreachable(&self) -> Error {
        if let Some(cause) = self.0.tokens.as_ref().and_then(|tokens| tokens.failure()) {
            return ErrorKind::Unavailable.because(format!("there is no token for Kafka: {cause}"));
        }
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
