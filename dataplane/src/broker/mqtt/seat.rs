//! One lasting session of a group, while this replica is connected to it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use tokio::{sync::watch, time::Instant};
use weir_crds::{config::sidecar::MqttConnection, resources::SessionExpiry};

use super::{Hello, Link, codec, link::Reception, window::Window};
use crate::{broker::queue::Inbox, runtime::net::NetError};

/// The client id of a group's session.
pub fn session_id(group: &str, number: u8) -> String {
    format!("weir:{group}:{number}")
}

/// `filters` as the shared subscriptions of `group`.
pub fn share(group: &str, filters: &[String]) -> Vec<String> {
    filters.iter().map(|filter| format!("$share/{group}/{filter}")).collect()
}

/// An expiry as MQTT counts it, where the largest number means never.
pub fn seconds(expiry: SessionExpiry) -> u32 {
    match expiry {
        SessionExpiry::Never => u32::MAX,
        SessionExpiry::After(span) => span.whole_seconds(),
    }
}

/// What it takes to acknowledge a message, or to remove or reread a copy.
#[derive(Clone, Copy)]
pub(super) enum Ack {
    /// A message of a session, by its rank in the [`Window`].
    Message { session: u8, rank: u64 },
    /// A copy in a session's holding place.
    Copy { session: u8, slot: u32 },
}

#[derive(Clone)]
pub(super) struct Seat {
    pub(super) link: Link,
    shared: Arc<Shared>,
}

struct Shared {
    window: Mutex<Window>,
    /// The messages below this rank have had their acknowledgements sent.
    acknowledged: watch::Sender<u64>,
    /// Set while the socket is not read, so that large messages wait on the broker.
    is_paused: watch::Sender<bool>,
    /// Set once new messages are left for the session's next holder.
    is_stopped: AtomicBool,
}

impl Seat {
    /// Connects to a session. Without an `inbox`, its messages are left for the next to connect.
    pub(super) async fn take(
        settings: &MqttConnection,
        group: &str,
        session: u8,
        window: u16,
        inbox: Option<Inbox<Ack>>,
    ) -> Result<Self, NetError> {
        let hello = Hello {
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
        let (seat, reception) =
            (Arc::clone(&shared), Reception::Pausable(shared.is_paused.subscribe()));
        let receive = move |message: Publish| {
            let is_kept = message.qos != QoS::AtMostOnce;
            let Some(inbox) = inbox.as_ref().filter(|_| !is_kept || !seat.is_stopped.load(Relaxed))
            else {
                return;
            };
            let rank = is_kept.then(|| seat.window.lock().push(message.pkid, Instant::now()));
            inbox.put(codec::decode(message), rank.map(|rank| Ack::Message { session, rank }));
            if inbox.move_excess() {
                seat.is_paused.send_replace(true);
            }
        };
        let link = Link::open_with(&settings.entrance, hello, reception, receive).await?;
        Ok(Self { link, shared })
    }

    /// Acknowledges as many of `ranks`, and of earlier ones, as the order of arrival allows.
    pub(super) async fn acknowledge(&self, ranks: Vec<u64>) -> Result<(), NetError> {
        let due = self.shared.window.lock().settle(ranks);
        for packet_id in due {
            self.link.acknowledge(packet_id).await?;
        }
        self.shared.acknowledged.send_replace(self.shared.window.lock().head());
        Ok(())
    }

    /// The rank below which all must be acknowledged, for the settled messages to be.
    pub(super) fn settled_end(&self) -> u64 {
        self.shared.window.lock().settled_end()
    }

    /// Waits until all below `rank` have had their acknowledgements sent.
    pub(super) async fn acknowledged_below(&self, rank: u64) {
        let _ = self.shared.acknowledged.subscribe().wait_for(|sent| *sent >= rank).await;
    }

    /// See [`Window::take_crowded`].
    pub(super) fn take_crowded(&self) -> Option<u64> {
        self.shared.window.lock().take_crowded(Instant::now())
    }

    pub(super) fn resume(&self) {
        self.shared.is_paused.send_if_modified(std::mem::take);
    }

    pub(super) fn stop(&self) {
        self.shared.is_stopped.store(true, Relaxed);
    }

    /// How many messages have come, if all of them are acknowledged.
    pub(super) fn idle_after(&self) -> Option<u64> {
        let window = self.shared.window.lock();
        (window.head() == window.arrivals()).then(|| window.arrivals())
    }
}
