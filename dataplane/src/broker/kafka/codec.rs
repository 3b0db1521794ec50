//! Converts messages to and from Kafka records.

use std::{borrow::Cow, panic::AssertUnwindSafe};

use bytes::Bytes;
use rdkafka::{
    Message as _,
    message::{self, BorrowedHeaders, BorrowedMessage, Headers, OwnedHeaders},
    producer::FutureRecord,
};

use crate::runtime::message::{CONTENT_TYPE, Header, Message, Place, Record, now_millis};

pub(super) fn encode<'a>(topic: &'a str, message: &'a Message) -> FutureRecord<'a, [u8], [u8]> {
    let mut record = FutureRecord::to(topic);
    record.key = message.key.as_deref();
    record.payload = message.body.as_deref();
    (record.partition, record.timestamp) =
        (message.address().partition, message.address().create_time);
    if !message.headers.is_empty() {
        let is_event = message.header("ce-specversion").is_some();
        let empty = OwnedHeaders::new_with_capacity(message.headers.len());
        record.headers = Some(message.headers.iter().fold(empty, |headers, header| {
            let key = rename_ce_header(&header.name, is_event, "ce-", "ce_");
            headers.insert(message::Header { key: &key, value: header.value.as_deref() })
        }));
    }
    record
}

pub(super) fn decode(record: &BorrowedMessage<'_>) -> Record {
    let message = Message {
        address: None,
        key: record.key().map(Bytes::copy_from_slice),
        headers: record.headers().map(decode_headers).unwrap_or_default(),
        body: record.payload().map(Bytes::copy_from_slice),
    };
    let place = Place::Log { partition: record.partition(), offset: record.offset() };
    Record::new(message, place, record.timestamp().to_millis().unwrap_or_else(now_millis))
}

fn decode_headers(headers: &BorrowedHeaders) -> Vec<Header> {
    // rdkafka panics on a name that is not UTF-8, which Kafka's protocol forbids but cannot stop.
    let get = |index| std::panic::catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).ok()?;
    let readable = || (0..headers.count()).filter_map(get);
    let is_event = readable().any(|header| header.key == "ce_specversion");
    readable()
        .map(|header| Header {
            name: match header.key {
                // Most messages have it, and this spares each an allocation.
                CONTENT_TYPE => CONTENT_TYPE.into(),
                other => rename_ce_header(other, is_event, "ce_", "ce-").into_owned().into(),
            },
            value: header.value.map(Bytes::copy_from_slice),
        })
        .collect()
}

/// CloudEvents attributes are `ce-*` over HTTP and `ce_*` on Kafka.
fn rename_ce_header<'a>(name: &'a str, is_event: bool, from: &str, to: &str) -> Cow<'a, str> {
    match name.strip_prefix(from) {
        Some(attribute) if is_event => format!("{to}{attribute}").into(),
        _ => name.into(),
    }
}
