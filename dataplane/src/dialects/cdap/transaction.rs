//! A reader's transaction, as Tephra serializes it: one struct in Thrift's binary protocol.

use bytes::{Buf, Bytes};

use crate::runtime::error::{ErrorKind, Result};

const STOP: u8 = 0;
const I32: u8 = 8;
const I64: u8 = 10;
const LIST: u8 = 15;
/// The level at which a transaction does not see what it wrote under its current pointer.
const EXCLUDING_CURRENT: i32 = 2;
const MAX_DEPTH: usize = 16;

/// A snapshot. Its lists are sorted.
#[derive(Debug, Default)]
pub(super) struct Transaction {
    id: i64,
    read_pointer: i64,
    write_pointer: i64,
    invalids: Vec<i64>,
    in_progress: Vec<i64>,
    checkpoints: Vec<i64>,
    level: i32,
}

/// How a reader treats a message that is not rolled back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Visibility {
    Visible,
    Invalid,
    /// Its transaction may still commit, so no later message is returned either.
    Undecided,
}

impl Transaction {
    pub(super) fn parse(mut bytes: Bytes) -> Result<Self> {
        Self::read(&mut bytes).filter(|_| bytes.is_empty()).ok_or_else(|| {
            ErrorKind::BadInput
                .because("the transaction is malformed; send one as TransactionCodec encodes it")
        })
    }

    fn read(rest: &mut Bytes) -> Option<Self> {
        let (mut own, mut id, mut read_pointer) = (Self::default(), None, None);
        loop {
            let kind = rest.try_get_u8().ok()?;
            if kind == STOP {
                return Some(Self { id: id?, read_pointer: read_pointer?, ..own });
            }
            match (rest.try_get_i16().ok()?, kind) {
                (1, I64) => id = Some(rest.try_get_i64().ok()?),
                (2, I64) => read_pointer = Some(rest.try_get_i64().ok()?),
                (3, LIST) => own.invalids = pointers(rest)?,
                (4, LIST) => own.in_progress = pointers(rest)?,
                (7, I64) => own.write_pointer = rest.try_get_i64().ok()?,
                (8, LIST) => own.checkpoints = pointers(rest)?,
                (9, I32) => own.level = rest.try_get_i32().ok()?,
                // Ignoring one of these fields would show messages that must stay hidden.
                (1..=4 | 7..=9, _) => return None,
                _ => skip(rest, kind, MAX_DEPTH)?,
            }
        }
    }

    pub(super) fn visibility(&self, pointer: i64) -> Visibility {
        let is_in = |list: &[i64]| list.binary_search(&pointer).is_ok();
        let is_committed =
            pointer <= self.read_pointer && !is_in(&self.invalids) && !is_in(&self.in_progress);
        let is_current = pointer == self.write_pointer;
        let is_own = pointer == self.id || is_current || is_in(&self.checkpoints);
        if is_committed || (is_own && !(is_current && self.level == EXCLUDING_CURRENT)) {
            Visibility::Visible
        } else if is_in(&self.invalids) {
            Visibility::Invalid
        } else {
            Visibility::Undecided
        }
    }
}

fn count(rest: &mut Bytes) -> Option<usize> {
    usize::try_from(rest.try_get_i32().ok()?).ok().filter(|count| *count <= rest.len())
}

fn pointers(rest: &mut Bytes) -> Option<Vec<i64>> {
    rest.try_get_u8().ok().filter(|kind| *kind == I64)?;
    let mut all: Vec<_> =
        (0..count(rest)?).map(|_| rest.try_get_i64().ok()).collect::<Option<_>>()?;
    all.sort_unstable();
    Some(all)
}

/// Skips a value of type `kind`.
fn skip(rest: &mut Bytes, kind: u8, depth: usize) -> Option<()> {
    let depth = depth.checked_sub(1)?;
    let length = match kind {
        2 | 3 => 1,
        6 => 2,
        I32 => 4,
        4 | I64 => 8,
        // A string.
        11 => count(rest)?,
        // A struct.
        12 => loop {
            match rest.try_get_u8().ok()? {
                STOP => break 0,
                field => rest.try_get_i16().ok().and_then(|_| skip(rest, field, depth))?,
            }
        },
        // A map, a set or a list.
        13..=LIST => {
            let kinds = (0..=u8::from(kind == 13)).map(|_| rest.try_get_u8().ok());
            let kinds: Vec<_> = kinds.collect::<Option<_>>()?;
            let mut items = (0..count(rest)?).flat_map(|_| &kinds);
            return items.try_for_each(|kind| skip(rest, *kind, depth));
        }
        _ => return None,
    };
    (length <= rest.len()).then(|| rest.advance(length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_fields_are_ignored_and_no_part_of_a_struct_is_one() {
        let long = |id: u8, value: i64| [&[I64, 0, id][..], &value.to_be_bytes()].concat();
        let map_of_strings_to_structs =
            b"\x0d\x00\x20\x0b\x0c\0\0\0\x01\0\0\0\x01k\x02\0\x01\x01\0";
        let whole = [&long(1, 30)[..], map_of_strings_to_structs, &long(2, 20), &[STOP]].concat();
        let whole = Bytes::from(whole);
        let read = Transaction::parse(whole.clone()).unwrap();
        assert_eq!((read.id, read.read_pointer), (30, 20));
        for end in 0..whole.len() {
            assert!(Transaction::parse(whole.slice(..end)).is_err(), "{end}");
        }
    }
}
