//! Confluent's framing: a zero, the schema's id in four bytes, and the encoded record.

use bytes::Bytes;
use prost_reflect::prost::encoding::{decode_varint, encode_varint};

/// No JSON starts with it.
const MAGIC: u8 = 0;

pub(super) fn is_framed(bytes: &[u8]) -> bool {
    bytes.first() == Some(&MAGIC)
}

pub(super) fn join(id: u32, datum: &[u8]) -> Bytes {
    [&[MAGIC][..], &id.to_be_bytes(), datum].concat().into()
}

/// The id of a record's schema, and its datum.
pub(super) fn split(framed: &[u8]) -> Option<(u32, &[u8])> {
    let ([MAGIC, id @ ..], datum) = framed.split_first_chunk::<5>()? else { return None };
    Some((u32::from_be_bytes(*id), datum))
}

/// Appends a zigzag varint, as Avro and the indexes before a Protobuf message have them.
pub(super) fn put_zigzag(number: i64, to: &mut Vec<u8>) {
    encode_varint(((number << 1) ^ (number >> 63)).cast_unsigned(), to);
}

pub(super) fn take_zigzag(from: &mut &[u8]) -> Option<i64> {
    let number = decode_varint(from).ok()?;
    Some((number >> 1).cast_signed() ^ -(number & 1).cast_signed())
}
