//! The connection to one of a group's persistent MQTT sessions.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use tokio::{sync::watch, time::Instant};
use weir_crds::{config::sidecar::MqttConnection, resources::SessionExpiry};

use super::{MqttClient, SessionOptions, codec, event_loop::AckMode, window::Window};
use crate::{broker::queue::Inbox, runtime::net::NetError};

/// The client id of a group's session.
pub fn session_id(group: &str, number: u8) -> String {
    format!("weir:{group}:{number}")
}

/// Turns `filters` into shared subscriptions of `group`.
pub fn share(group: &str, filters: &[String]) -> Vec<String> {
    filters.iter().map(|filter| format!("$share/{group}/{filter}")).collect()
}

/// An expiry in MQTT's form: seconds, with `u32::MAX` for never.
pub fn seconds(expiry: SessionExpiry) -> u32 {
    match expiry {
        SessionExpiry::Never => u32::MAX,
        SessionExpiry::After(span) => span.whole_seconds(),
    }
}

/// The handle for acknowledging a message, or for removing or rereading a copy.
#[derive(Clone, Copy)]
pub(super) enum Ack {
    /// A message of a session, by its sequence in the [`Window`].
    Message { session: u8, sequence: u64 },
    /// A copy in a session's holding place.
    Copy { session: u8, slot: u32 },
}

#[derive(Clone)]
pub(super) struct SessionConnection {
    pub(super) client: MqttClient,
    shared: Arc<Shared>,
}

struct Shared {
    window: Mutex<Window>,
    /// The messages below this sequence have had their acknowledgements sent.
    acknowledged: watch::Sender<u64>,
    /// Set while the socket is not read, so that large messages wait on the broker.
    is_paused: watch::Sender<bool>,
    /// Set once new messages are left for the session's next holder.
    is_stopped: AtomicBool,
}

impl SessionConnection {
    /// Connects to a session. Without an `inbox`, its messages are left for the next to connect.
    pub(super) async fn take(
        settings: &MqttConnection,
        group: &str,
        session: u8,
        window: u16,
        inbox: Option<Inbox<Ack>>,
    ) -> Result<Self, NetError> {
        let options = SessionOptions {
            client_id: session_id(group, session),
            session_expiry: Some(seconds(settings.session_expiry)),
            window: Some(window),
            will_clear: None,
        };
        let shared = Arc::new(Shared {
            window: Mutex::new(Window::new(window)),
            acknowledged: watch::Sender::default(),
            is_paused: watch::Sender::default(),
            is_stopped: false.into(),
        });
        let (state, ack_mode) =
            (Arc::clone(&shared), AckMode::Pausable(shared.is_paused.subscribe()));
        let receive = move |message: Publish| {
            let is_stored_by_broker = message.qos != QoS::AtMostOnce;
            let Some(inbox) =
                inbox.as_ref().filter(|_| !is_stored_by_broker || !state.is_stopped.load(Relaxed))
            else {
                return;
            };
            let sequence =
                is_stored_by_broker.then(|| state.window.lock().push(message.pkid, Instant::now()));
            inbox.put(
                codec::decode(message),
                sequence.map(|sequence| Ack::Message { session, sequence }),
            );
            if inbox.move_excess() {
                state.is_paused.send_replace(true);
            }
        };
        let client = MqttClient::open_with(&settings.entrance, options, ack_mode, receive).await?;
        Ok(Self { client, shared })
    }

    /// Acknowledges as many of `sequences`, and of earlier ones, as the order of arrival allows.
    pub(super) async fn acknowledge(&self, sequences: Vec<u64>) -> Result<(), NetError> {
        let due = self.shared.window.lock().settle(sequences);
        for packet_id in due {
            self.client.acknowledge(packet_id).await?;
        }
        self.shared.acknowledged.send_replace(self.shared.window.lock().head());
        Ok(())
    }

    /// The sequence below which all messages must be acknowledged before the settled ones can be.
    pub(super) fn settled_end(&self) -> u64 {
        self.shared.window.lock().settled_end()
    }

    /// Waits until all below `sequence` have had their acknowledgements sent.
    pub(super) async fn acknowledged_below(&self, sequence: u64) {
        let _ = self.shared.acknowledged.subscribe().wait_for(|sent| *sent >= sequence).await;
    }

    /// See [`Window::take_congested`].
    pub(super) fn take_congested(&self) -> Option<u64> {
        self.shared.window.lock().take_congested(Instant::now())
    }

    pub(super) fn resume(&self) {
        self.shared.is_paused.send_if_modified(std::mem::take);
    }

    pub(super) fn stop(&self) {
        self.shared.is_stopped.store(true, Relaxed);
    }

    /// How many messages have arrived, or `None` if any is unacknowledged.
    pub(super) fn idle_after(&self) -> Option<u64> {
        let window = self.shared.window.lock();
        (window.head() == window.arrivals()).then(|| window.arrivals())
    }
}
