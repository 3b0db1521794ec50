//! Reading slots: a subscription to a slot's topic brings its retained message.

use std::{collections::BTreeSet, time::Duration};

use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use tokio::{sync::watch, time::timeout};

use super::format::{Topics, copy_in};
use crate::{
    broker::{
        mqtt::{Link, seat::Ack},
        queue::Inbox,
    },
    runtime::net::NetError,
};

/// How long a broker may stay silent before a message counts as absent. MQTT does not mark the end
/// of the retained messages.
const PATIENCE: Duration = Duration::from_secs(2);
/// The same, once messages have been found to expire.
const SHORT_PATIENCE: Duration = Duration::from_millis(100);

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

pub(super) struct Reader {
    topics: Topics,
    page: watch::Sender<Page>,
    can_expire: bool,
    patience: Duration,
}

impl Reader {
    /// Also gives what the connection must call for each message. That puts copies in `inbox`.
    pub(super) fn new(
        topics: &Topics,
        session: u8,
        can_expire: bool,
        inbox: Inbox<Ack>,
    ) -> (Self, impl FnMut(Publish) + use<>) {
        let page = watch::Sender::<Page>::default();
        let reader =
            Self { topics: topics.clone(), page: page.clone(), can_expire, patience: PATIENCE };
        let topics = topics.clone();
        let receive = move |message: Publish| {
            page.send_modify(|page| match topics.slot_of(&message) {
                Some(slot) if page.absent.remove(&slot) => {
                    match copy_in(&message) {
                        Some(held) => inbox.put_held(held, Ack::Copy { session, slot }),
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
    pub(super) async fn probe(&self, link: &Link) -> Result<(), NetError> {
        let topic = self.topics.probe();
        link.subscribe(std::slice::from_ref(&topic), QoS::AtLeastOnce).await?;
        link.publish(Publish::new(&topic, QoS::AtLeastOnce, "", None)).await?;
        if self.wait_until(link, |page| page.has_probe).await? {
            return Ok(());
        }
        Err(NetError::Refused(format!("it did not pass {topic} on")))
    }

    /// Puts the copies of `slots` in the inbox.
    pub(super) async fn read(
        &mut self,
        link: &Link,
        slots: BTreeSet<u32>,
        keeps_messages: bool,
    ) -> Result<Page, NetError> {
        let filters: Vec<_> = slots.iter().map(|slot| self.topics.slot(*slot)).collect();
        let messages = keeps_messages.then(Vec::new);
        self.page.send_replace(Page { absent: slots, messages, ..Page::default() });
        link.subscribe(&filters, QoS::AtLeastOnce).await?;
        if !self.wait_until(link, |page| page.absent.is_empty()).await? && self.can_expire {
            self.patience = SHORT_PATIENCE;
        }
        link.unsubscribe(filters).await?;
        Ok(self.page.send_replace(Page::default()))
    }

    /// Gives `false` once nothing has come for a while, though the broker answers.
    async fn wait_until(&self, link: &Link, is_done: fn(&Page) -> bool) -> Result<bool, NetError> {
        let mut page = self.page.subscribe();
        while !is_done(&page.borrow_and_update()) {
            if timeout(self.patience, page.changed()).await.is_err() {
                link.round_trip().await?;
                if !page.has_changed().unwrap_or(false) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
