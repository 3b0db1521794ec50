//! Named consumers: a caller that sends `Weir-Client-Id` gets its own copy of every message.
//!
//! They are listed in their Subscription's status, so that all replicas agree on them. A sidecar
//! asks for one with [`Subscription::admit_client`], and renews it the same way while it is polled.

use std::time::Duration;

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    HumanDuration, Id,
    resources::{StartFrom, Subscription, common::denial::Denial},
};

/// The longest client id, in bytes.
pub const MAX_CLIENT_ID: usize = 200;

/// The limits on consumers that callers name with `Weir-Client-Id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Clients {
    /// The most named consumers. 0 disables them.
    #[serde(default = "default_max")]
    #[schemars(range(min = 0, max = 1000))]
    pub max: i32,
    /// A named consumer that is not polled for this long is removed, with its position or its
    /// queue.
    #[serde(default = "default_expiry")]
    pub expiry: HumanDuration,
}

fn default_max() -> i32 {
    100
}

fn default_expiry() -> HumanDuration {
    HumanDuration::seconds(7 * 86_400)
}

impl Default for Clients {
    fn default() -> Self {
        Self { max: default_max(), expiry: default_expiry() }
    }
}

impl Clients {
    /// How often a consumer in use is renewed.
    pub fn renewal(self) -> Duration {
        (self.expiry.get() / 10).max(Duration::from_secs(1))
    }

    /// Fails if `count` named consumers already reach the limit.
    pub fn check_room(self, count: usize) -> Result<(), Denial> {
        if i32::try_from(count).is_ok_and(|count| count < self.max) {
            return Ok(());
        }
        Err(Denial::OverLimit(format!(
            "the Subscription allows {} client ids on this topic; reuse one, or raise clients.max",
            self.max
        )))
    }
}

/// A consumer that a caller has named.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NamedClient {
    /// The Topic that it reads, as `namespace/name`.
    pub topic: String,
    /// The client id that the caller gave.
    pub id: String,
    /// The start position that the caller asked for. It overrides the entry's `startFrom`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", regex(pattern = "^(Earliest|Latest)$"))]
    pub start_from: Option<StartFrom>,
    /// When it was last in use, to within a tenth of `clients.expiry`.
    pub last_polled: Time,
    /// It is being removed from the broker.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub expired: bool,
}

impl Subscription {
    /// A topic that was created over REST has no entry, so it gets the default limits.
    fn client_limits(&self, topic: &str) -> Clients {
        let home = Id::of(self).namespace;
        let mut entries = self.spec.consume.iter();
        let entry = entries.find(|entry| Id::parse(&entry.topic, &home).to_string() == topic);
        entry.and_then(|entry| entry.clients).unwrap_or_default()
    }

    /// Adds or renews the consumer `id` of `topic` in `clients`, within this Subscription's limits.
    /// The caller must check that the Subscription may consume `topic`.
    pub fn admit_client(
        &self,
        clients: &mut Vec<NamedClient>,
        topic: &Id,
        (id, start_from): (&str, Option<StartFrom>),
        now: Timestamp,
    ) -> Result<(), Denial> {
        let topic = topic.to_string();
        if id.len() > MAX_CLIENT_ID {
            return Err(Denial::Invalid(format!("a client id has {MAX_CLIENT_ID} bytes at most")));
        }
        let limits = self.client_limits(&topic);
        let last_polled = Time(Timestamp::from_second(now.as_second()).unwrap_or(now));
        match clients.iter_mut().find(|client| client.topic == topic && client.id == id) {
            Some(client) if client.expired => {
                return Err(Denial::Later("that client id is being removed; retry".to_owned()));
            }
            Some(client) if later(&client.last_polled, limits.renewal() / 2) <= now => {
                client.last_polled = last_polled;
            }
            Some(_) => {}
            None => {
                limits.check_room(clients.iter().filter(|client| client.topic == topic).count())?;
                clients.push(NamedClient {
                    topic,
                    id: id.to_owned(),
                    start_from,
                    last_polled,
                    expired: false,
                });
            }
        }
        Ok(())
    }

    /// When `client` expires unless it is renewed. A safety margin ensures that it never expires
    /// early, however late in a renewal period it was last polled.
    pub fn client_expiry(&self, client: &NamedClient) -> Timestamp {
        let limits = self.client_limits(&client.topic);
        later(&client.last_polled, limits.expiry.get().saturating_add(3 * limits.renewal()))
    }

    /// Marks the `clients` that have expired. If the current list is `provisioned`, those marked
    /// earlier are gone from the brokers, and are removed first.
    pub fn expire_clients(
        &self,
        clients: &mut Vec<NamedClient>,
        provisioned: bool,
        now: Timestamp,
    ) {
        clients.retain(|client| !(client.expired && provisioned));
        for client in clients {
            client.expired |= self.client_expiry(client) <= now;
        }
    }
}

fn later(time: &Time, by: Duration) -> Timestamp {
    time.0.saturating_add(by).unwrap_or(Timestamp::MAX)
}
