//! Provisions Apache Kafka: topics, SCRAM users, ACLs and the starting positions of groups.
//!
//! A plan takes a fixed number of calls, however many resources there are, plus one for each group
//! that starts from `Latest`.

mod access;
mod admin;
mod apply;
mod connection_error;
mod found_settings;
mod lag;
mod open_access;
mod positions;
mod settings;
mod topics;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rdkafka::{
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode as Code},
    producer::{Producer, ThreadedProducer},
};
use weir_crds::{
    Sensitive,
    config::sidecar::{Consumer, KafkaConnection},
    resources::SaslMechanism,
};
use weir_dataplane::broker::kafka::{Authenticated, ClientSettings};

use self::{
    admin::{Acl, Mechanism, NewTopic, Rejection, Reply, Session},
    connection_error::{ConnectionError, unreachable},
};
use super::{BrokerError, Draft, Driver, Failure};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// How long to wait for a connection once an attempt is known to have failed.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const APPLY_TIMEOUT: Duration = Duration::from_mins(2);

/// The driver for one Kafka cluster.
pub(super) struct Kafka {
    handle: Arc<Handle>,
    config: Arc<ClientSettings>,
    /// What the users that Weir creates log in with.
    mechanism: Mechanism,
    /// The cluster's `allow.everyone.if.no.acl.found`, if the spec gives it.
    allow_everyone: Option<bool>,
}

/// One write to Kafka.
#[derive(Debug)]
pub(super) enum Action {
    CreateTopic(NewTopic),
    GrowTopic {
        name: String,
        partitions: i32,
    },
    /// A setting with no value returns to the broker's default.
    EditSettings {
        name: String,
        edits: BTreeMap<String, Option<String>>,
    },
    DeleteTopic(String),
    /// With no password, the credential is removed.
    SetPassword {
        user: String,
        mechanism: Mechanism,
        password: Option<Sensitive>,
    },
    Allow(Acl),
    Revoke(Acl),
    DeleteGroup(String),
    Pin {
        group: String,
        topic: String,
        /// The group must receive every message in the topic, so it starts at the oldest.
        starts_at_oldest: bool,
    },
}

impl Kafka {
    pub(super) async fn connect(connection: &KafkaConnection) -> Result<Self, BrokerError> {
        let mut config = ClientSettings::new(connection);
        config.set("client.id", "weir-provisioner").set_log_level(RDKafkaLogLevel::Info);
        let config = Arc::new(config);
        let settings = Arc::clone(&config);
        let create = move || settings.create_with_context(ConnectionError::default());
        let created = tokio::task::spawn_blocking(create).await;
        // The schema has checked every other setting.
        let producer =
            created.map_err(|error| unreachable(&error.to_string()))?.map_err(|error| {
                // The whole of this variant would show the setting's value, which may be a key.
                let cause = match error {
                    KafkaError::ClientConfig(_, description, ..) => description,
                    other => other.to_string(),
                };
                BrokerError::Tls(format!(
                    "{cause}; check the certificates in the Secret of spec.tls"
                ))
            })?;
        let mechanism = match connection.sasl_mechanism {
            SaslMechanism::ScramSha256 => Mechanism::Sha256,
            SaslMechanism::ScramSha512 | SaslMechanism::Plain | SaslMechanism::OAuthBearer => {
                Mechanism::Sha512
            }
        };
        let handle = Arc::new(Handle(Some(config.authenticate(producer))));
        let allow_everyone = connection.allow_everyone_if_no_acl_found;
        Ok(Self { handle, config, mechanism, allow_everyone })
    }

    /// Runs blocking `calls` off the async threads. They end within `limit`.
    async fn session<T: Send + 'static>(
        &self,
        limit: Duration,
        calls: impl FnOnce(&Session<'_>) -> Reply<T> + Send + 'static,
    ) -> Reply<T> {
        let (handle, config) = (Arc::clone(&self.handle), Arc::clone(&self.config));
        let run = move || Some(calls(&Session::new(handle.0.as_ref()?.client(), &config, limit)));
        let ended =
            || Rejection { code: Code::Fail, message: "the call was interrupted".to_owned() };
        tokio::task::spawn_blocking(run).await.ok().flatten().ok_or_else(ended)?
    }

    /// Waits for a connection, or returns why there is none.
    async fn check_connection(&self) -> Result<(), BrokerError> {
        let ping = |session: &Session<'_>| {
            let reply = session
                .ping(|spent| spent > RECONNECT_TIMEOUT && session.connection_error().is_some());
            Ok(match reply {
                Ok(()) => {
                    session.clear_connection_error();
                    Ok(())
                }
                Err(rejection) => {
                    Err(session.connection_error().unwrap_or_else(|| rejection.into()))
                }
            })
        };
        self.session(CONNECT_TIMEOUT, ping).await?
    }
}

impl Driver for Kafka {
    type Action = Action;

    async fn compare(&self, draft: &mut Draft<'_, Action>) -> Result<(), BrokerError> {
        self.check_connection().await?;
        #[expect(clippy::redundant_closure_for_method_calls, reason = "any lifetime of Session")]
        let layouts = self.session(READ_TIMEOUT, |session| session.topics()).await?;
        topics::compare(self, draft, &layouts).await?;
        access::compare(self, draft, &layouts).await;
        positions::compare(self, draft, &layouts).await?;
        positions::compare_expired(self, draft, &layouts).await?;
        Ok(())
    }

    async fn lags(&self, consumers: &[&Consumer]) -> Vec<Option<i64>> {
        let unknown = |rejection: &Rejection| {
            tracing::debug!("cannot measure the lag: {}", rejection.message);
        };
        lag::measure(self, consumers).await.inspect_err(unknown).unwrap_or_default()
    }

    async fn apply(&self, actions: Vec<Action>) -> Vec<Result<(), Failure>> {
        let count = actions.len();
        self.session(APPLY_TIMEOUT, move |session| Ok(apply::apply(session, &actions)))
            .await
            .unwrap_or_else(|rejection| vec![Err(rejection.retry("apply the changes")); count])
    }
}

/// librdkafka's handle. It produces nothing: a producer is the kind whose events rdkafka serves.
/// It is absent only while it is dropped.
struct Handle(Option<Authenticated<ThreadedProducer<ConnectionError>>>);

impl Drop for Handle {
    fn drop(&mut self) {
        // Closing joins librdkafka's threads.
        if let (Some(producer), Ok(runtime)) =
            (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn_blocking(move || drop(producer));
        }
    }
}

impl From<Rejection> for BrokerError {
    fn from(rejection: Rejection) -> Self {
        unreachable(&rejection.message)
    }
}

impl Rejection {
    /// The failure of a resource for which Kafka did not `attempt`, such as "create the topic".
    fn retry(&self, attempt: &str) -> Failure {
        let remedy = match self.code {
            Code::SecurityDisabled => {
                "; turn on Kafka's authorizer, or set accessControl: Unmanaged on the Broker"
            }
            Code::ClusterAuthorizationFailed
            | Code::TopicAuthorizationFailed
            | Code::GroupAuthorizationFailed => {
                "; give the Broker's admin user that right, or name another in adminSecretName"
            }
            _ => "",
        };
        Failure::Retry(format!(
            "could not {attempt}: {}{remedy}",
            self.message.trim_end_matches('.')
        ))
    }
}
