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
    client::Client,
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use weir_dataplane::broker::kafka::ClientSettings;

pub(super) use self::{
    access::{Acl, AclListing, Mechanism, Resource, Right},
    offsets::{Edge, Groups, Partition},
    topics::{Layout, NewTopic, Setting, Settings},
};
use super::connection_error::ConnectionError;
use crate::provision::BrokerError;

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
    config: &'a ClientSettings,
    deadline: Instant,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        client: &'a Client<ConnectionError>,
        config: &'a ClientSettings,
        limit: Duration,
    ) -> Self {
        Self { client, config, deadline: Instant::now() + limit }
    }

    /// Why there is no connection, if that is known.
    pub(super) fn connection_error(&self) -> Option<BrokerError> {
        let no_token = self.config.token_failure().map(BrokerError::Authentication);
        no_token.or_else(|| self.client.context().latest())
    }

    pub(super) fn clear_connection_error(&self) {
        self.client.context().clear();
    }

    /// How long the next call may take.
    fn timeout(&self) -> Reply<Duration> {
        let left = self.deadline.checked_duration_since(Instant::now());
        left.map(|left| left.min(CALL_TIMEOUT)).ok_or_else(native::timed_out)
    }
}
