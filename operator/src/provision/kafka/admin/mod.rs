//! Kafka's admin calls, as safe, blocking functions of a [`Session`].
//!
//! This is the only module with `unsafe`. rdkafka has no safe calls for ACLs, SCRAM users,
//! incremental settings or group offsets, and those that it has for topics drop the broker's
//! explanation of a refusal. No pointer leaves the module.
#![expect(unsafe_code, reason = "librdkafka's admin API")]

mod access;
mod native;
mod offsets;
mod topics;

use std::time::{Duration, Instant};

use rdkafka::{
    ClientConfig,
    client::Client,
    error::{KafkaError, RDKafkaErrorCode as Code},
};

pub(super) use self::{
    access::{Acl, Mechanism, Right},
    offsets::{Edge, Groups, Partition},
    topics::{Layout, NewTopic, Setting, Settings},
};
use super::connection_error::ConnectionError;

/// The longest that one call may take.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a call, or one item of it, failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Rejection {
    pub(super) code: Code,
    pub(super) message: String,
}

impl From<KafkaError> for Rejection {
    fn from(error: KafkaError) -> Self {
        Self { code: error.rdkafka_error_code().unwrap_or(Code::Fail), message: error.to_string() }
    }
}

pub(super) type Reply<T = ()> = Result<T, Rejection>;

/// A series of calls that share one deadline.
pub(super) struct Session<'a> {
    client: &'a Client<ConnectionError>,
    config: &'a ClientConfig,
    deadline: Instant,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        client: &'a Client<ConnectionError>,
        config: &'a ClientConfig,
        limit: Duration,
    ) -> Self {
        Self { client, config, deadline: Instant::now() + limit }
    }

    pub(super) fn connection_error(&self) -> &ConnectionError {
        self.client.context()
    }

    /// How long the next call may take.
    fn timeout(&self) -> Reply<Duration> {
        let left = self.deadline.checked_duration_since(Instant::now());
        left.map(|left| left.min(CALL_TIMEOUT)).ok_or_else(native::timed_out)
    }
}
