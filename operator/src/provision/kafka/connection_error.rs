//! Captures why the connection to Kafka fails. A call only times out; librdkafka logs the cause
//! separately.

use parking_lot::Mutex;
use rdkafka::{
    ClientContext,
    config::RDKafkaLogLevel,
    consumer::ConsumerContext,
    error::KafkaError,
    producer::{DeliveryResult, ProducerContext},
};

use crate::provision::BrokerError;

/// The latest failure of a connection.
#[derive(Default)]
pub(super) struct ConnectionError(Mutex<Option<BrokerError>>);

impl ConnectionError {
    pub(super) fn latest(&self) -> Option<BrokerError> {
        self.0.lock().clone()
    }

    pub(super) fn clear(&self) {
        *self.0.lock() = None;
    }
}

impl ClientContext for ConnectionError {
    // Uses the log instead of `error`, because a listener that closes on the wrong protocol shows
    // only here.
    fn log(&self, _: RDKafkaLogLevel, facility: &str, line: &str) {
        tracing::debug!(target: "librdkafka", "{facility} {line}");
        if facility == "FAIL" {
            *self.0.lock() = Some(explain(line));
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!(target: "librdkafka", "{error}: {reason}");
    }
}

impl ConsumerContext for ConnectionError {}

impl ProducerContext for ConnectionError {
    type DeliveryOpaque = ();

    fn delivery(&self, _: &DeliveryResult<'_>, (): ()) {}
}

/// Classifies a log line, and removes the parts that vary, which would keep rewriting status.
fn explain(line: &str) -> BrokerError {
    let line = line.strip_prefix("[thrd:").and_then(|l| l.split_once("]: ")).map_or(line, |l| l.1);
    let cause = line.split_once(" (after ").map_or(line, |(cause, _)| cause);
    if cause.contains("SSL") || cause.contains("certificate") {
        BrokerError::Tls(format!("{cause}; check spec.tls and the certificates in its Secret"))
    } else if cause.contains("SASL") {
        BrokerError::Authentication(format!(
            "{cause}; check the Broker's credentials, and spec.kafka.saslMechanism"
        ))
    } else if cause.contains("Disconnected") {
        // A listener closes the connection silently if a client skips TLS or the login.
        BrokerError::Unreachable(format!(
            "{cause}; check whether the listener needs spec.tls or a Secret to log in with"
        ))
    } else {
        unreachable(cause)
    }
}

pub(super) fn unreachable(cause: &str) -> BrokerError {
    BrokerError::Unreachable(format!(
        "{cause}; check that Kafka runs, and spec.kafka.bootstrapServers"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_cause_always_reads_the_same() {
        let line = |after: &str| {
            format!("[thrd:k:9092/bootstrap]: k:9092/bootstrap: Connection refused (after {after})")
        };
        let error = explain(&line("0ms in state CONNECT"));
        assert_eq!(error, explain(&line("3ms in state CONNECT, 9 identical error(s) suppressed")));
        assert_eq!(error, unreachable("k:9092/bootstrap: Connection refused"));
    }
}
