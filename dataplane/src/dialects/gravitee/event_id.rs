//! The last event id: `orders@0#41,1#7;returns@0#-1`, plain or in base64.
//!
//! It names each topic as the broker does, and the last offset that was delivered in each partition.

use std::{collections::HashMap, fmt::Write};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_NO_PAD},
};

use crate::{
    delivery::Cursor,
    runtime::error::{ErrorKind, Result},
};

/// The cursor of each topic that `id` names.
pub(super) fn read(id: &str) -> Result<HashMap<String, Cursor>> {
    let decoded = || {
        // A query that has not escaped its `+` arrives with a space there.
        let bytes = STANDARD_NO_PAD.decode(id.replace(' ', "+").trim_end_matches('=')).ok()?;
        String::from_utf8(bytes).ok()
    };
    let plain = if id.contains('@') { Some(id.to_owned()) } else { decoded() };
    let cursors = plain.and_then(|plain| plain.split(';').map(read_topic).collect());
    cursors.ok_or_else(|| {
        ErrorKind::BadInput.because(
            "the cursor or last event id is malformed; send one from an earlier answer, or write \
             it as topic@partition#offset",
        )
    })
}

fn read_topic(text: &str) -> Option<(String, Cursor)> {
    let (topic, places) = text.split_once('@').filter(|(topic, _)| !topic.is_empty())?;
    let places = places.split(',').map(|place| {
        let (partition, last) = place.split_once('#')?;
        let (partition, next) =
            (partition.parse().ok()?, last.parse::<i64>().ok()?.checked_add(1)?);
        (partition >= 0 && next >= 0).then_some((partition, next))
    });
    Some((topic.to_owned(), places.collect::<Option<_>>()?))
}

pub(super) fn write<'a>(
    cursors: impl IntoIterator<Item = (&'a str, &'a Cursor)>,
    is_encoded: bool,
) -> String {
    let mut id = String::new();
    for (topic, cursor) in cursors {
        for (index, (partition, next)) in cursor.iter().enumerate() {
            let _ = match index {
                0 if id.is_empty() => write!(id, "{topic}@"),
                0 => write!(id, ";{topic}@"),
                _ => write!(id, ","),
            };
            let _ = write!(id, "{partition}#{}", next - 1);
        }
    }
    if is_encoded { STANDARD.encode(id) } else { id }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_mean_the_place_after_the_last_delivery() {
        let (orders, returns) = (Cursor::from_iter([(0, 42), (1, 8)]), Cursor::from_iter([(0, 0)]));
        let both = [("orders", &orders), ("returns", &returns)];
        assert_eq!(write(both, false), "orders@0#41,1#7;returns@0#-1");
        for is_encoded in [false, true] {
            let read = read(&write(both, is_encoded)).unwrap();
            assert_eq!((&read["orders"], &read["returns"]), (&orders, &returns));
        }
        assert_eq!(read("b3JkZXJzQDAjNDE=").unwrap()["orders"], Cursor::from_iter([(0, 42)]));
    }

    #[test]
    fn nonsense_is_refused() {
        for id in ["!", "AAAA", "@0#1", "a@", "a@0", "a@-1#0", "a@0#-2", "a@0#9223372036854775807"]
        {
            assert!(read(id).is_err(), "{id}");
        }
    }
}
