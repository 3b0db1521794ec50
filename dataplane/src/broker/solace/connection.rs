//! An AMQP 1.0 connection with its main session.

use std::fmt;

use fe2o3_amqp::{
    Receiver, Sender, Session,
    connection::{ConnectionHandle, OpenError},
    link::receiver::CreditMode,
    sasl_profile::SaslProfile,
    session::SessionHandle,
    types::{
        definitions::SenderSettleMode,
        messaging::{Source, Target, TerminusDurability, TerminusExpiryPolicy},
    },
};
use tokio::sync::Mutex;
use uuid::Uuid;
use weir_crds::config::sidecar::ConnectOptions;

use super::codec::QUEUE_PREFIX;
use crate::runtime::{
    error::{Error, ErrorKind, Result},
    net::{self, NetError},
};

/// A peer that has vanished is noticed after this long.
const IDLE_MILLIS: u32 = 30_000;

pub(super) struct Connection(Mutex<Handles>);

struct Handles {
    session: SessionHandle<()>,
    connection: ConnectionHandle<()>,
}

impl Connection {
    pub(super) async fn open(
        entrance: &ConnectOptions,
        client_name: &str,
    ) -> Result<Self, NetError> {
        let server = &entrance.server;
        let profile = entrance.login.as_ref().map_or(SaslProfile::Anonymous, |login| {
            let (username, password) = (login.username.clone(), login.password.expose().to_owned());
            SaslProfile::Plain { username, password }
        });
        // Solace disconnects a client when another connects with the same name.
        let builder = fe2o3_amqp::Connection::builder()
            .container_id(crate::broker::client_names::unique(client_name))
            .hostname(server.host.as_str())
            .idle_time_out(IDLE_MILLIS)
            .sasl_profile(profile);
        net::connect(entrance, |socket| async move {
            let mut connection = builder.open_with_stream(socket).await.map_err(|e| match e {
                OpenError::SaslError { .. } => NetError::login(server, "the login is wrong"),
                OpenError::Io(error) => NetError::of(server, &error),
                other => NetError::unreachable(server, other),
            })?;
            let session = Session::begin(&mut connection).await;
            let session = session.map_err(|error| NetError::unreachable(server, error))?;
            Ok(Self(Mutex::new(Handles { session, connection })))
        })
        .await
    }

    /// A connection that is busy attaching a link counts as open.
    pub(super) fn is_open(&self) -> bool {
        self.0
            .try_lock()
            .map_or(true, |open| !open.session.is_ended() && !open.connection.is_closed())
    }

    pub(super) async fn sender(&self, target: Target, mode: SenderSettleMode) -> Result<Sender> {
        sender_in(&mut self.0.lock().await.session, target, mode).await
    }

    /// Binds to the durable `queue`, with no credit yet.
    pub(super) async fn receiver(&self, queue: &str) -> Result<Receiver> {
        receiver_in(&mut self.0.lock().await.session, queue).await
    }

    /// A session for a link that may be refused, since a refusal can end its session.
    pub(super) async fn new_session(&self) -> Result<SessionHandle<()>> {
        Session::begin(&mut self.0.lock().await.connection).await.map_err(failed)
    }

    /// Whether `queue` exists, and this user may read it.
    pub(super) async fn may_read(&self, queue: &str) -> Result<bool> {
        let mut session = self.new_session().await?;
        let Ok(receiver) = receiver_in(&mut session, queue).await else { return Ok(false) };
        receiver.detach().await.map_err(|(_, error)| failed(error))?;
        session.end().await.map(|()| true).map_err(failed)
    }

    /// Waits until the broker has read all that the session sent before.
    ///
    /// A disposition has no response, but an attach does. A link with no address needs no
    /// permission.
    pub(super) async fn round_trip(&self) -> Result<()> {
        let sender = self.sender(Target::default(), SenderSettleMode::Mixed).await?;
        sender.close().await.map_err(failed)
    }

    pub(super) async fn close(&self) {
        let Handles { session, connection } = &mut *self.0.lock().await;
        let _ = session.end().await;
        let _ = connection.close().await;
    }
}

pub(super) async fn sender_in(
    session: &mut SessionHandle<()>,
    target: Target,
    mode: SenderSettleMode,
) -> Result<Sender> {
    let builder = Sender::builder().name(link_name()).target(target).sender_settle_mode(mode);
    Box::pin(builder.attach(session)).await.map_err(failed)
}

async fn receiver_in(session: &mut SessionHandle<()>, queue: &str) -> Result<Receiver> {
    let source = Source::builder()
        .address(format!("{QUEUE_PREFIX}{queue}"))
        .durable(TerminusDurability::Configuration)
        .expiry_policy(TerminusExpiryPolicy::Never);
    let builder = Receiver::builder()
        .name(link_name())
        .source(source.build())
        .sender_settle_mode(SenderSettleMode::Unsettled)
        .credit_mode(CreditMode::Manual)
        .auto_accept(false);
    Box::pin(builder.attach(session)).await.map_err(failed)
}

fn link_name() -> String {
    format!("weir-{}", Uuid::new_v4())
}

pub(super) fn failed(cause: impl fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!(
        "the link to Solace failed: {cause}; retry, and see the Subscription's status"
    ))
}
