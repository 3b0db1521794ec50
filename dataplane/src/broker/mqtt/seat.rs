//! One lasting session of a group, while this replica is connected to it.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use weir_crds::{resources::SessionExpiry, sidecar::MqttConnection};

use super::{Hello, Link, codec};
use crate::{broker::queue::Inbox, net::NetError};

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

/// What it takes to acknowledge a message: its session, and its rank among that one's messages.
pub(super) struct Ack {
    pub(super) session: u8,
    rank: u64,
}

/// The messages that are not yet acknowledged to the broker, which wants that done in order.
#[derive(Default)]
struct Line {
    /// The packet id of each, and whether it is settled.
    waiting: VecDeque<(u16, bool)>,
    /// The rank of the first.
    head: u64,
}

impl Line {
    fn join(&mut self, packet_id: u16) -> u64 {
        self.waiting.push_back((packet_id, false));
        self.arrivals() - 1
    }

    fn arrivals(&self) -> u64 {
        self.head + self.waiting.len() as u64
    }

    /// Gives the packet ids that may now be acknowledged.
    fn settle(&mut self, rank: u64) -> Vec<u16> {
        let index = rank.checked_sub(self.head).and_then(|index| usize::try_from(index).ok());
        if let Some((_, is_settled)) = index.and_then(|index| self.waiting.get_mut(index)) {
            *is_settled = true;
        }
        let count = self.waiting.iter().take_while(|(_, is_settled)| *is_settled).count();
        self.head += count as u64;
        self.waiting.drain(..count).map(|(packet_id, _)| packet_id).collect()
    }
}

#[derive(Clone)]
pub(super) struct Seat {
    pub(super) link: Link,
    line: Arc<Mutex<Line>>,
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
        let line = Arc::<Mutex<Line>>::default();
        let arrivals = Arc::clone(&line);
        let receive = move |message: Publish| {
            let Some(inbox) = &inbox else { return };
            let rank = (message.qos != QoS::AtMostOnce).then(|| arrivals.lock().join(message.pkid));
            inbox.put(codec::decode(message), rank.map(|rank| Ack { session, rank }));
        };
        Ok(Self { link: Link::open(&settings.entrance, hello, receive).await?, line })
    }

    pub(super) async fn acknowledge(&self, ack: Ack) -> Result<(), NetError> {
        let due = self.line.lock().settle(ack.rank);
        for packet_id in due {
            self.link.acknowledge(packet_id).await?;
        }
        Ok(())
    }

    /// How many messages have come, if all of them are acknowledged.
    pub(super) fn idle_after(&self) -> Option<u64> {
        let line = self.line.lock();
        line.waiting.is_empty().then(|| line.arrivals())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn acknowledgements_keep_the_order_of_arrival() {
        let mut line = Line::default();
        let [first, second, third] = [7, 3, 9].map(|packet_id| line.join(packet_id));
        assert!(line.settle(second).is_empty());
        assert_eq!(line.settle(first), [7, 3]);
        let fourth = line.join(7);
        assert!(line.settle(fourth).is_empty());
        assert_eq!(line.settle(third), [9, 7]);
    }
}
