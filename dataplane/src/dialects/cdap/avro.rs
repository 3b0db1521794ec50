//! CDAP's bodies in Avro's binary encoding. Payloads are slices of the body, so no length field can
//! force an allocation. `null` is the last branch of every union.

use bytes::{Buf, Bytes};

use super::{
    ids::MessageId,
    marks::{Rollback, Stamp},
    wire::{Encoding, Flavor, Publication, Query, no_pointer},
};
use crate::{
    http::body::{max_messages, too_many_messages},
    runtime::error::{Error, ErrorKind, Result},
};

pub(super) struct Binary;

impl Encoding for Binary {
    fn content_type(&self) -> &'static str {
        "avro/binary"
    }

    fn read_publication(&self, body: Bytes) -> Result<Publication> {
        let mut datum = Datum(body);
        let (pointer, payloads) = (datum.optional(Datum::long)?, datum.array_of_bytes()?);
        datum.end(Publication { pointer, payloads })
    }

    fn read_rollback(&self, body: Bytes, flavor: Flavor) -> Result<Rollback> {
        let mut datum = Datum(body);
        let rollback = match flavor {
            Flavor::Guide => Rollback { pointer: datum.long()?, stamps: Stamp::ALL },
            Flavor::Service => Rollback {
                pointer: datum.optional(Datum::long)?.ok_or_else(no_pointer)?,
                stamps: datum.stamp()?..=datum.stamp()?,
            },
        };
        datum.end(rollback)
    }

    fn read_query(&self, body: Bytes, flavor: Flavor) -> Result<Query> {
        let mut datum = Datum(body);
        let (id, time) = match flavor {
            Flavor::Guide => (datum.optional(Datum::bytes)?, datum.optional(Datum::long)?),
            Flavor::Service => match datum.long()? {
                0 => (Some(datum.bytes()?), None),
                1 => (None, Some(datum.long()?)),
                2 => (None, None),
                _ => return Err(malformed("startFrom has no such branch")),
            },
        };
        let (is_inclusive, limit) = (datum.boolean()?, datum.optional(Datum::long)?);
        let transaction = datum.optional(Datum::bytes)?;
        datum.end(Query { id, time, is_inclusive, limit, transaction })
    }

    fn write_rollback(&self, Rollback { pointer, stamps }: &Rollback) -> Vec<u8> {
        let (mut out, first, last) = (Vec::new(), stamps.start(), stamps.end());
        for number in [0, *pointer, first.time(), first.sequence(), last.time(), last.sequence()] {
            put_long(&mut out, number);
        }
        out
    }

    fn write_messages(&self, messages: &[(MessageId, Bytes)]) -> Vec<u8> {
        let mut out = Vec::new();
        if !messages.is_empty() {
            put_length(&mut out, messages.len());
        }
        for bytes in messages.iter().flat_map(|(id, payload)| [id.as_bytes(), payload]) {
            put_length(&mut out, bytes.len());
            out.extend_from_slice(bytes);
        }
        put_long(&mut out, 0);
        out
    }
}

fn malformed(cause: &str) -> Error {
    ErrorKind::BadInput.because(format!(
        "the body does not fit this call's Avro schema ({cause}); /v1 and /v3 have their own"
    ))
}

/// What is left to read of a body.
struct Datum(Bytes);

impl Datum {
    fn byte(&mut self) -> Result<u8> {
        self.0.try_get_u8().map_err(|_| malformed("it ends too soon"))
    }

    fn boolean(&mut self) -> Result<bool> {
        self.byte()?.try_into().map_err(|_| malformed("a boolean is neither 0 nor 1"))
    }

    fn long(&mut self) -> Result<i64> {
        let mut zigzag = 0_u64;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            let bits = u64::from(byte & 0x7f);
            if (bits << shift) >> shift != bits {
                break;
            }
            zigzag |= bits << shift;
            if byte < 0x80 {
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err(malformed("a number has over 64 bits"))
    }

    fn stamp(&mut self) -> Result<Stamp> {
        Ok(Stamp::of(self.long()?, self.long()?))
    }

    fn bytes(&mut self) -> Result<Bytes> {
        let length = usize::try_from(self.long()?).ok().filter(|length| *length <= self.0.len());
        Ok(self.0.split_to(length.ok_or_else(|| malformed("a length does not fit the body"))?))
    }

    fn optional<T>(&mut self, read: fn(&mut Self) -> Result<T>) -> Result<Option<T>> {
        match self.long()? {
            0 => read(self).map(Some),
            1 => Ok(None),
            _ => Err(malformed("a union has no such branch")),
        }
    }

    fn array_of_bytes(&mut self) -> Result<Vec<Bytes>> {
        let mut items = Vec::new();
        loop {
            let count = match self.long()? {
                0 => return Ok(items),
                // A block with a negative count is followed by its size.
                count @ ..0 => self.long().map(|_| count.unsigned_abs())?,
                count => count.unsigned_abs(),
            };
            for _ in 0..count {
                items.push(self.bytes()?);
                if items.len() > max_messages() {
                    return Err(too_many_messages());
                }
            }
        }
    }

    fn end<T>(self, read: T) -> Result<T> {
        self.0.is_empty().then_some(read).ok_or_else(|| malformed("bytes follow its end"))
    }
}

fn put_length(out: &mut Vec<u8>, length: usize) {
    put_long(out, length.try_into().unwrap_or(i64::MAX));
}

fn put_long(out: &mut Vec<u8>, number: i64) {
    let mut zigzag = ((number << 1) ^ (number >> 63)).cast_unsigned();
    while zigzag >= 0x80 {
        out.push(zigzag.to_le_bytes()[0] | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag.to_le_bytes()[0]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_come_back_as_they_were_written() {
        for number in [0, -1, 1, 63, 64, -65, 1 << 53, i64::MIN, i64::MAX] {
            let mut out = Vec::new();
            put_long(&mut out, number);
            assert_eq!(Datum(out.into()).long(), Ok(number));
        }
        assert!(Datum([vec![0xff; 9], vec![2]].concat().into()).long().is_err());
    }

    #[test]
    fn an_array_may_come_in_blocks_that_tell_their_size() {
        let body = Bytes::from_static(b"\x02\x01\x04\x02a\x02\x02b\x00");
        assert_eq!(Binary.read_publication(body.clone()).unwrap().payloads, ["a", "b"]);
        for end in 0..body.len() {
            assert!(Binary.read_publication(body.slice(..end)).is_err(), "{end}");
        }
    }
}
