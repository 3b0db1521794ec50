//! How a holding place is stored in retained messages.
//!
//! | Topic | Holds |
//! |---|---|
//! | `__weir/GROUP/holding/N` | The [`HoldingIndex`] of session `N`, while it has any slot |
//! | `__weir/GROUP:waiting/N/slots/S` | A copy, or [`FREE`] |
//!
//! Every slot below the index's count has a message until it expires, so a reader knows how many to
//! wait for. A copy's head is its correlation data, so that its payload is no larger than the
//! original's. Where that cannot be, the head is in front of the body.

use bytes::Bytes;
use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{Publish, PublishProperties},
};
use weir_crds::config::sidecar::Consumer;

use crate::broker::{
    mqtt::group_state::{HoldingIndex, STATE_ROOT, index_message},
    queue::held_copy::HeldCopy,
};

/// The payload of a slot with no copy.
const FREE: &[u8] = &[0];

/// The filter that covers the copies of `group`.
pub fn holding_filter(group: &str) -> String {
    format!("{}/#", root(group))
}

fn root(group: &str) -> String {
    format!("{STATE_ROOT}/{}", Consumer::holding_queue_of(group))
}

/// The messages that delete a session's holding place with all its copies, in order.
pub fn holding_deletion(
    group: &str,
    session: u8,
    index: &HoldingIndex,
) -> impl Iterator<Item = Publish> + use<> {
    let topics = Topics::new(group, session);
    let slots = (0..index.slots).map(move |slot| topics.deletion(slot));
    slots.chain([index_message(group, session, None)])
}

/// The topics of one session's holding place.
#[derive(Clone)]
pub(super) struct Topics(String);

impl Topics {
    pub(super) fn new(group: &str, session: u8) -> Self {
        Self(format!("{}/{session}", root(group)))
    }

    /// For a message that shows whether the user may write and read here.
    pub(super) fn probe(&self) -> String {
        format!("{}/probe", self.0)
    }

    pub(super) fn slot(&self, slot: u32) -> String {
        format!("{}/slots/{slot}", self.0)
    }

    pub(super) fn slot_of(&self, message: &Publish) -> Option<u32> {
        let rest = str::from_utf8(&message.topic).ok()?.strip_prefix(&self.0)?;
        rest.strip_prefix("/slots/")?.parse().ok()
    }

    pub(super) fn copy(&self, slot: u32, held: &HeldCopy, expiry: Option<u32>) -> Publish {
        // An empty payload would delete the retained message.
        let is_joined = held.body.is_empty() || held.head.len() > u16::MAX.into();
        let properties = PublishProperties {
            message_expiry_interval: expiry,
            correlation_data: (!is_joined).then(|| held.head.clone()),
            ..PublishProperties::default()
        };
        let payload = if is_joined { held.joined().into() } else { held.body.clone() };
        self.retained(slot, payload, Some(properties))
    }

    pub(super) fn free(&self, slot: u32) -> Publish {
        self.retained(slot, Bytes::from_static(FREE), None)
    }

    pub(super) fn deletion(&self, slot: u32) -> Publish {
        self.retained(slot, Bytes::new(), None)
    }

    fn retained(
        &self,
        slot: u32,
        payload: Bytes,
        properties: Option<PublishProperties>,
    ) -> Publish {
        let publish = Publish::new(self.slot(slot), QoS::AtLeastOnce, payload, properties);
        // Without a packet id its size would count as two bytes less.
        Publish { retain: true, pkid: 1, ..publish }
    }
}

/// The copy in a slot's message, unless the slot is free.
pub(super) fn copy_in(message: &Publish) -> Option<HeldCopy> {
    // A slice would keep the whole of the socket's buffer alive, uncounted.
    let payload = Bytes::copy_from_slice(&message.payload);
    match message.properties.as_ref().and_then(|given| given.correlation_data.as_deref()) {
        Some(head) => Some(HeldCopy { head: Bytes::copy_from_slice(head), body: payload }),
        None => (payload != FREE).then(|| HeldCopy::from_joined(payload)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_does_not_change() {
        let topics = Topics::new("g", 2);
        let held = |body: &'static str| HeldCopy { head: "head".into(), body: body.into() };
        let (apart, joined) = (topics.copy(7, &held("\0"), None), topics.copy(7, &held(""), None));
        assert_eq!(apart.topic, "__weir/g:waiting/2/slots/7");
        assert_eq!((&*apart.payload, &*joined.payload), (FREE, &b"head"[..]));
        assert_eq!(topics.slot_of(&apart), Some(7));
        assert_eq!(copy_in(&apart).unwrap().joined(), b"head\0");
        assert_eq!(copy_in(&joined).unwrap().joined(), b"head");
        assert!(copy_in(&topics.free(7)).is_none());
    }
}
