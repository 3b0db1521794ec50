//! Works with brokers that keep a shared subscription's messages in one queue, as Artemis does.
//!
//! Such a broker returns unacknowledged messages to the queue when a connection ends, but Artemis
//! still counts them against the window of the session's later connections. In the end it sends
//! nothing. Only a clean start resets that count, and the queue is deleted with its last subscriber.
//! So a spare session subscribes while the session is reset.

use std::time::Duration;

use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use tokio::{sync::watch, time::timeout};
use weir_crds::config::sidecar::{ConnectOptions, MqttConnection};

use super::{
    MqttClient, SessionOptions,
    group_state::STATE_ROOT,
    session::{seconds, session_id, share},
};
use crate::{broker::client_names::unique, runtime::net::NetError};

const ARRIVAL_WAIT: Duration = Duration::from_secs(5);
/// How long a session may take to get a message, where its window may be full already.
const FILL_WAIT: Duration = Duration::from_millis(300);
/// How long the broker keeps the session of a probe that was interrupted.
const PROBE_EXPIRY_SECONDS: u32 = 60;

/// A connection that acknowledges nothing.
struct Listener {
    client: MqttClient,
    /// The packet id of the last message that has arrived.
    arrived: watch::Receiver<Option<u16>>,
}

impl Listener {
    async fn open(
        entrance: &ConnectOptions,
        client_id: &str,
        session_expiry: Option<u32>,
        window: u16,
    ) -> Result<Self, NetError> {
        let (client_id, window) = (client_id.to_owned(), Some(window));
        let options = SessionOptions { client_id, session_expiry, window, will_clear: None };
        let (seen, arrived) = watch::channel(None);
        let receive = move |message: Publish| seen.send_modify(|id| *id = Some(message.pkid));
        Ok(Self { client: MqttClient::open(entrance, options, receive).await?, arrived })
    }

    /// The packet id of a message, unless none arrives in time.
    async fn arrival(&mut self) -> Option<u16> {
        *timeout(ARRIVAL_WAIT, self.arrived.wait_for(Option::is_some)).await.ok()?.ok()?
    }

    /// Subscribes to `filters`, and publishes a message to `topic`.
    async fn send_itself(&self, filters: &[String], topic: &str) -> Result<(), NetError> {
        self.client.subscribe_to_new(filters, QoS::AtLeastOnce).await?;
        self.client.publish(Publish::new(topic, QoS::AtLeastOnce, "probe", None)).await
    }

    /// Fills a window of 1, so that the broker sends it nothing more.
    async fn fill(&mut self, group: &str, wait: Duration) -> Result<(), NetError> {
        let topic = probe_topic(group);
        self.send_itself(std::slice::from_ref(&topic), &topic).await?;
        let _ = timeout(wait, self.arrival()).await;
        Ok(())
    }
}

fn probe_topic(group: &str) -> String {
    format!("{STATE_ROOT}/{group}/probe/{}", unique("topic"))
}

async fn delete_session(entrance: &ConnectOptions, client_id: String) -> Result<(), NetError> {
    let options = SessionOptions { client_id, ..SessionOptions::default() };
    MqttClient::open(entrance, options, drop).await?.close().await;
    Ok(())
}

/// Whether the broker is of this kind. A reset would lose the messages of any other, so the answer
/// is `false` unless a message of Weir's own shows it.
pub(super) async fn detect(entrance: &ConnectOptions, group: &str) -> Result<bool, NetError> {
    let client_id = unique(&format!("weir:{group}:probe"));
    let found = match probe(entrance, group, &client_id).await {
        Err(NetError::Refused(_)) => false,
        found => found?,
    };
    delete_session(entrance, client_id).await?;
    Ok(found)
}

async fn probe(entrance: &ConnectOptions, group: &str, client_id: &str) -> Result<bool, NetError> {
    let (topic, expiry) = (probe_topic(group), Some(PROBE_EXPIRY_SECONDS));
    let filters = share(group, std::slice::from_ref(&topic));
    let mut first = Listener::open(entrance, client_id, expiry, 1).await?;
    first.send_itself(&filters, &topic).await?;
    let Some(packet_id) = first.arrival().await else { return Ok(false) };
    first.client.close().await;

    // A broker that keeps the message in the session sends it again under the same id.
    let mut resumed = Listener::open(entrance, client_id, expiry, 2).await?;
    let has_new_id = resumed.arrival().await.is_some_and(|again| again != packet_id);
    resumed.client.close().await;
    if !has_new_id {
        return Ok(false);
    }

    let mut other = Listener::open(entrance, &format!("{client_id}:other"), None, 1).await?;
    other.client.subscribe_to_new(&filters, QoS::AtLeastOnce).await?;
    let is_shared = other.arrival().await.is_some();
    other.client.close().await;
    Ok(is_shared)
}

/// A second subscriber, which keeps a session's queues in existence and takes none of their messages.
///
/// Its own session is persistent, so that a crash deletes nothing. The next reset removes it.
pub(super) struct SpareSubscriber {
    client: MqttClient,
    client_id: String,
    filters: Vec<String>,
}

impl SpareSubscriber {
    /// Takes over the `filters` of a session, and deletes that session.
    pub(super) async fn replace(
        settings: &MqttConnection,
        group: &str,
        number: u8,
        filters: &[String],
    ) -> Result<Self, NetError> {
        let (entrance, expiry) = (&settings.entrance, Some(seconds(settings.session_expiry)));
        let (session, filters) = (session_id(group, number), share(group, filters));
        let client_id = format!("{session}:spare");
        let mut spare = Listener::open(entrance, &client_id, expiry, 1).await?;
        spare.fill(group, ARRIVAL_WAIT).await?;
        spare.client.subscribe_to_new(&filters, QoS::AtLeastOnce).await?;

        // A clean start would unsubscribe too, but later, when a crash may have disconnected the spare.
        let mut old = Listener::open(entrance, &session, expiry, 1).await?;
        // Artemis blocks for 30 s if a subscription ends while it is sending a message.
        old.fill(group, FILL_WAIT).await?;
        spare.client.round_trip().await?;
        old.client.unsubscribe(filters.clone()).await?;
        old.client.close().await;
        delete_session(entrance, session).await?;
        Ok(Self { client: spare.client, client_id, filters })
    }

    /// Ends it. The session must be connected and subscribed again.
    pub(super) async fn leave(self, entrance: &ConnectOptions) -> Result<(), NetError> {
        self.client.unsubscribe(self.filters).await?;
        self.client.close().await;
        delete_session(entrance, self.client_id).await
    }
}
