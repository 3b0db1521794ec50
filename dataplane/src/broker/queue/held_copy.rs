//! The stored format of a copy in a holding place.
//!
//! A copy is a head and the message's body. The head is the byte [`VERSION`], and then [`Head`] in
//! postcard. It holds all else that the application sees, so no property of the original can be
//! taken for part of it. A driver may carry the two apart, or the head in front of the body.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    broker::MessageIdentity,
    runtime::message::{Header, Message, Place, Record, Via},
};

const VERSION: u8 = 1;

/// A copy as a driver stores it.
#[derive(Clone, Debug)]
pub(in crate::broker) struct HeldCopy {
    pub(in crate::broker) head: Bytes,
    pub(in crate::broker) body: Bytes,
}

/// The delivery state stored with a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct CopyInfo {
    /// Orders the messages of an entry.
    pub(super) sequence: i64,
    /// The copy's unique id.
    pub(super) copy: u64,
    /// An earlier copy of the message, which a crash may have left behind.
    pub(super) replaces: Option<u64>,
    pub(super) failures: u32,
    /// In Unix milliseconds, or 0.
    pub(super) due: i64,
    /// Until this time the writer still has the message, and expects this copy back. 0 for no
    /// claim.
    pub(super) claimed_until: i64,
}

#[derive(Serialize, Deserialize)]
struct Head<'a> {
    info: CopyInfo,
    identity: [u8; 16],
    id: &'a str,
    is_routing_key: bool,
    via: &'a str,
    timestamp: i64,
    key: Option<&'a [u8]>,
    headers: Vec<(&'a str, Option<&'a [u8]>)>,
    has_body: bool,
}

impl HeldCopy {
    pub(super) fn new(
        info: CopyInfo,
        MessageIdentity(identity): MessageIdentity,
        record: &Record,
    ) -> Self {
        let Message { key, headers, body, .. } = &record.message;
        let (id, is_routing_key, via) = match &record.place {
            Place::Queue { id, via: Via::RoutingKey(key) } => (id.as_str(), true, key.as_str()),
            Place::Queue { id, via: Via::BrokerTopic(name) } => (id.as_str(), false, name.as_str()),
            Place::Log { .. } => ("", false, ""),
        };
        let head = Head {
            info,
            identity: identity.to_le_bytes(),
            id,
            is_routing_key,
            via,
            timestamp: record.timestamp,
            key: key.as_deref(),
            headers: headers.iter().map(|h| (&*h.name, h.value.as_deref())).collect(),
            has_body: body.is_some(),
        };
        // Writing plain data to a vector cannot fail.
        let head = postcard::to_extend(&head, vec![VERSION]).unwrap_or_default();
        Self { head: head.into(), body: body.clone().unwrap_or_default() }
    }

    /// The head in front of the body.
    pub(in crate::broker) fn joined(&self) -> Vec<u8> {
        [&*self.head, &*self.body].concat()
    }

    /// The reverse of [`HeldCopy::joined`].
    pub(in crate::broker) fn from_joined(bytes: Bytes) -> Self {
        Self { head: bytes, body: Bytes::new() }
    }

    /// The message without its delivery state, unless this release cannot read it.
    pub(in crate::broker) fn into_record(self) -> Option<Record> {
        self.decode().map(|(.., record)| record)
    }

    /// Returns `None` for a format that this release cannot read.
    pub(super) fn decode(self) -> Option<(CopyInfo, MessageIdentity, Record)> {
        let (head, rest) =
            postcard::take_from_bytes::<Head>(self.head.strip_prefix(&[VERSION])?).ok()?;
        let body = if rest.is_empty() { self.body } else { self.head.slice_ref(rest) };
        let part = |bytes: Option<&[u8]>| bytes.map(|bytes| self.head.slice_ref(bytes));
        let header =
            |(name, value): (&str, _)| Header { name: name.to_owned().into(), value: part(value) };
        let message = Message {
            key: part(head.key),
            headers: head.headers.into_iter().map(header).collect(),
            body: head.has_body.then_some(body),
            address: None,
        };
        let via = if head.is_routing_key { Via::RoutingKey } else { Via::BrokerTopic };
        let place = Place::Queue { id: head.id.to_owned(), via: via(head.via.to_owned()) };
        let identity = MessageIdentity(u128::from_le_bytes(head.identity));
        Some((head.info, identity, Record::new(message, place, head.timestamp)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &[u8] = b"\x01\x02\x03\x01\x04\x05\x0c\x0e\x09\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\
        \x02id\x01\x03a.b\x10\x01\x01k\x02\x01h\x01\x01v\x01n\0\x01body";

    #[test]
    fn the_stored_bytes_stay_as_they_are() {
        let info = CopyInfo {
            sequence: 1,
            copy: 3,
            replaces: Some(4),
            failures: 5,
            due: 6,
            claimed_until: 7,
        };
        let headers = vec![Header::new("h", "v"), Header { name: "n".into(), value: None }];
        let message =
            Message { key: Some("k".into()), headers, body: Some("body".into()), address: None };
        let place = Place::Queue { id: "id".into(), via: Via::RoutingKey("a.b".into()) };
        let record = Record::new(message, place, 8);
        let held = HeldCopy::new(info, MessageIdentity(9), &record);
        assert_eq!(held.joined(), STORED);
        for form in [held, HeldCopy::from_joined(STORED.into())] {
            assert_eq!(form.decode(), Some((info, MessageIdentity(9), record.clone())));
        }
        assert_eq!(HeldCopy::from_joined([&[2], &STORED[1..]].concat().into()).decode(), None);
    }
}
