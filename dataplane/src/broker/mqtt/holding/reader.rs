//! Reads a holding place's slots, by subscribing to each slot's topic to get its retained message.

use std::{collections::BTreeSet, time::Duration};

use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use tokio::{sync::watch, time::timeout};

use super::format::{Topics, copy_in};
use crate::{
    broker::{
        mqtt::{MqttClient, session::Ack},
        queue::Inbox,
    },
    runtime::net::NetError,
};

/// How long a broker may stay silent before a message counts as absent. MQTT does not mark the end
/// of the retained messages.
const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// The same, once messages have been found to expire.
const SHORT_READ_TIMEOUT: Duration = Duration::from_millis(100);

/// What one read has found.
#[derive(Default)]
pub(super) struct Page {
    /// The slots whose messages have not come.
    pub(super) absent: BTreeSet<u32>,
    pub(super) free: Vec<u32>,
    /// The messages as they came, if they were asked for.
    pub(super) messages: Option<Vec<Publish>>,
    has_probe: bool,
}

pub(super) struct SlotReader {
    topics: Topics,
    page: watch::Sender<Page>,
    can_expire: bool,
    max_wait: Duration,
}

impl SlotReader {
    /// Also returns the connection's message callback, which puts copies in `inbox`.
    pub(super) fn new(
        topics: &Topics,
        session: u8,
        can_expire: bool,
        inbox: Inbox<Ack>,
    ) -> (Self, impl FnMut(Publish) + use<>) {
        let page = watch::Sender::<Page>::default();
        let reader =
            Self { topics: topics.clone(), page: page.clone(), can_expire, max_wait: READ_TIMEOUT };
        let topics = topics.clone();
        let receive = move |message: Publish| {
            page.send_modify(|page| match topics.slot_of(&message) {
                Some(slot) if page.absent.remove(&slot) => {
                    match copy_in(&message) {
                        Some(held) => inbox.put_copy(held, Ack::Copy { session, slot }),
                        None => page.free.push(slot),
                    }
                    if let Some(messages) = &mut page.messages {
                        messages.push(message);
                    }
                }
                Some(_) => {}
                None => page.has_probe = true,
            });
        };
        (reader, receive)
    }

    /// Fails with `Refused` unless a message that is written here comes back. A broker may accept a
    /// subscription, and still withhold its messages.
    pub(super) async fn probe(&self, client: &MqttClient) -> Result<(), NetError> {
        let topic = self.topics.probe();
        client.subscribe(std::slice::from_ref(&topic), QoS::AtLeastOnce).await?;
        client.publish(Publish::new(&topic, QoS::AtLeastOnce, "", None)).await?;
        if self.wait_until(client, |page| page.has_probe).await? {
            return Ok(());
        }
        Err(NetError::Refused(format!("the broker did not deliver a message published to {topic}")))
    }

    /// Puts the copies of `slots` in the inbox.
    pub(super) async fn read(
        &mut self,
        client: &MqttClient,
        slots: BTreeSet<u32>,
        keeps_messages: bool,
    ) -> Result<Page, NetError> {
        let filters: Vec<_> = slots.iter().map(|slot| self.topics.slot(*slot)).collect();
        let messages = keeps_messages.then(Vec::new);
        self.page.send_replace(Page { absent: slots, messages, ..Page::default() });
        client.subscribe(&filters, QoS::AtLeastOnce).await?;
        if !self.wait_until(client, |page| page.absent.is_empty()).await? && self.can_expire {
            self.max_wait = SHORT_READ_TIMEOUT;
        }
        client.unsubscribe(filters).await?;
        Ok(self.page.send_replace(Page::default()))
    }

    /// Returns `false` if nothing arrives in time although the broker still answers pings.
    async fn wait_until(
        &self,
        client: &MqttClient,
        is_done: fn(&Page) -> bool,
    ) -> Result<bool, NetError> {
        let mut page = self.page.subscribe();
        while !is_done(&page.borrow_and_update()) {
            if timeout(self.max_wait, page.changed()).await.is_err() {
                client.round_trip().await?;
                if !page.has_changed().unwrap_or(false) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
