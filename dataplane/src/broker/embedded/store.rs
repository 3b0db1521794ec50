//! The tables of the log's file. This is a stored format, whose version is [`FORMAT`].

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use redb::{ReadTransaction, ReadableTable, TableDefinition, WriteTransaction};

use crate::{
    broker::{Capacity, offsets::Checkpoint},
    runtime::message::{Header, Message, Place, Record},
};

pub(super) const FORMAT: u32 = 1;

/// By topic: its retention in milliseconds, and the offset of its next message.
const TOPICS: TableDefinition<&str, (Option<i64>, i64)> = TableDefinition::new("topics");
/// By topic and offset: the time in milliseconds, and a [`Row`] as postcard.
const MESSAGES: TableDefinition<(&str, i64), (i64, &[u8])> = TableDefinition::new("messages");
/// By topic and group: a [`Checkpoint`]'s offset and metadata.
const GROUPS: TableDefinition<(&str, &str), (i64, &str)> = TableDefinition::new("groups");
/// By id: the subject, and the schema's text.
pub(super) const SCHEMAS: TableDefinition<u32, (&str, &str)> = TableDefinition::new("schemas");

/// A message's key, headers and body.
type Row<'a> = (Option<&'a [u8]>, Vec<(&'a str, Option<&'a [u8]>)>, Option<&'a [u8]>);

pub(super) type Result<T> = std::result::Result<T, redb::Error>;

pub(super) struct TopicRow {
    pub(super) key: String,
    pub(super) retention: Option<i64>,
}

fn offsets_from(topic: &str, first: i64) -> RangeInclusive<(&str, i64)> {
    (topic, first)..=(topic, i64::MAX)
}

pub(super) fn create_tables(write: &WriteTransaction) -> Result<()> {
    write.open_table(TOPICS)?;
    write.open_table(MESSAGES)?;
    write.open_table(GROUPS)?;
    write.open_table(SCHEMAS)?;
    Ok(())
}

pub(super) fn topics(read: &ReadTransaction) -> Result<Vec<TopicRow>> {
    let table = read.open_table(TOPICS)?;
    let rows = table.iter()?.map(|row| {
        let (key, value) = row?;
        Ok(TopicRow { key: key.value().to_owned(), retention: value.value().0 })
    });
    rows.collect()
}

/// Every `(topic, group)` pair.
pub(super) fn groups(read: &ReadTransaction) -> Result<Vec<(String, String)>> {
    let table = read.open_table(GROUPS)?;
    let rows = table.iter()?.map(|row| {
        let (key, _) = row?;
        let (topic, group) = key.value();
        Ok((topic.to_owned(), group.to_owned()))
    });
    rows.collect()
}

/// The offsets that `topic` holds, if it exists.
pub(super) fn extent(read: &ReadTransaction, topic: &str) -> Result<Option<Range<i64>>> {
    let Some(row) = read.open_table(TOPICS)?.get(topic)?.map(|row| row.value()) else {
        return Ok(None);
    };
    Ok(Some(oldest(read, topic)?.map_or(row.1, |(offset, _)| offset)..row.1))
}

/// The offset and time of the oldest message.
pub(super) fn oldest(read: &ReadTransaction, topic: &str) -> Result<Option<(i64, i64)>> {
    let table = read.open_table(MESSAGES)?;
    let first = table.range(offsets_from(topic, 0))?.next().transpose()?;
    Ok(first.map(|(key, value)| (key.value().1, value.value().0)))
}

pub(super) fn put_topic(
    write: &WriteTransaction,
    topic: &str,
    retention_millis: Option<i64>,
) -> Result<()> {
    let mut topics = write.open_table(TOPICS)?;
    let end = topics.get(topic)?.map_or(0, |row| row.value().1);
    topics.insert(topic, (retention_millis, end))?;
    Ok(())
}

pub(super) fn delete_topic(write: &WriteTransaction, topic: &str) -> Result<()> {
    write.open_table(TOPICS)?.remove(topic)?;
    write.open_table(MESSAGES)?.retain_in(offsets_from(topic, 0), |_, _| false)?;
    write.open_table(GROUPS)?.retain(|(of, _), _| of != topic)?;
    Ok(())
}

/// Appends `messages` and returns their offsets, or `None` if `topic` does not exist.
pub(super) fn append(
    write: &WriteTransaction,
    topic: &str,
    messages: &[Message],
    now: i64,
) -> Result<Option<Range<i64>>> {
    let mut topics = write.open_table(TOPICS)?;
    let Some((retention, first)) = topics.get(topic)?.map(|row| row.value()) else {
        return Ok(None);
    };
    let mut table = write.open_table(MESSAGES)?;
    // Searching by time needs timestamps that never decrease, even if the clock does.
    let now = table.get((topic, first - 1))?.map_or(now, |last| last.value().0.max(now));
    let mut end = first;
    for Message { key, headers, body, .. } in messages {
        let headers = headers.iter().map(|header| (&*header.name, header.value.as_deref()));
        let row: Row<'_> = (key.as_deref(), headers.collect(), body.as_deref());
        let row = postcard::to_stdvec(&row).map_err(corrupted)?;
        table.insert((topic, end), (now, row.as_slice()))?;
        end += 1;
    }
    topics.insert(topic, (retention, end))?;
    Ok(Some(first..end))
}

/// The messages from `first` on, with their offsets, up to `capacity`.
pub(super) fn read(
    read: &ReadTransaction,
    topic: &str,
    first: i64,
    mut capacity: Capacity,
) -> Result<Vec<(i64, Record)>> {
    let table = read.open_table(MESSAGES)?;
    let mut rows = table.range(offsets_from(topic, first))?;
    let mut records = Vec::new();
    while capacity.is_left()
        && let Some((key, value)) = rows.next().transpose()?
    {
        let offset = key.value().1;
        let record = decode(offset, value.value())?;
        capacity.take(record.message.size());
        records.push((offset, record));
    }
    Ok(records)
}

/// The message at each of `offsets`, unless it has been removed.
pub(super) fn read_each(
    read: &ReadTransaction,
    topic: &str,
    offsets: &[i64],
) -> Result<Vec<(i64, Option<Record>)>> {
    let table = read.open_table(MESSAGES)?;
    let find = |&offset: &i64| {
        let row = table.get((topic, offset))?;
        Ok((offset, row.map(|row| decode(offset, row.value())).transpose()?))
    };
    offsets.iter().map(find).collect()
}

fn decode(offset: i64, (timestamp, row): (i64, &[u8])) -> Result<Record> {
    let (key, headers, body): Row<'_> = postcard::from_bytes(row).map_err(corrupted)?;
    let own = |bytes: Option<&[u8]>| bytes.map(Bytes::copy_from_slice);
    let headers = headers
        .into_iter()
        .map(|(name, value)| Header { name: name.to_owned().into(), value: own(value) });
    let message =
        Message { key: own(key), headers: headers.collect(), body: own(body), address: None };
    Ok(Record::new(message, Place::Log { partition: 0, offset }, timestamp))
}

/// Removes the oldest messages that were published before `cutoff`, `limit` at most.
pub(super) fn expire(
    write: &WriteTransaction,
    topic: &str,
    cutoff: i64,
    limit: usize,
) -> Result<()> {
    let mut table = write.open_table(MESSAGES)?;
    let mut end = 0;
    for row in table.range(offsets_from(topic, 0))?.take(limit) {
        let (key, value) = row?;
        if value.value().0 >= cutoff {
            break;
        }
        end = key.value().1 + 1;
    }
    Ok(table.retain_in((topic, 0)..(topic, end), |_, _| false)?)
}

pub(super) fn position(
    read: &ReadTransaction,
    topic: &str,
    group: &str,
) -> Result<Option<Checkpoint>> {
    Ok(read.open_table(GROUPS)?.get((topic, group))?.map(|row| {
        let (offset, metadata) = row.value();
        Checkpoint { offset, metadata: metadata.to_owned() }
    }))
}

/// Stores a group's position, unless the topic has been deleted meanwhile.
pub(super) fn put_position(
    write: &WriteTransaction,
    topic: &str,
    group: &str,
    at: &Checkpoint,
) -> Result<()> {
    if write.open_table(TOPICS)?.get(topic)?.is_some_and(|row| at.offset <= row.value().1) {
        write.open_table(GROUPS)?.insert((topic, group), (at.offset, at.metadata.as_str()))?;
    }
    Ok(())
}

pub(super) fn delete_position(write: &WriteTransaction, topic: &str, group: &str) -> Result<()> {
    write.open_table(GROUPS)?.remove((topic, group))?;
    Ok(())
}

/// The first offset in `among` whose message was published at `time` or later, or else its end.
pub(super) fn first_since(
    read: &ReadTransaction,
    topic: &str,
    mut among: Range<i64>,
    time: i64,
) -> Result<i64> {
    let table = read.open_table(MESSAGES)?;
    while !among.is_empty() {
        let middle = among.start.midpoint(among.end);
        if table.get((topic, middle))?.is_some_and(|row| row.value().0 >= time) {
            among.end = middle;
        } else {
            among.start = middle + 1;
        }
    }
    Ok(among.end)
}

fn corrupted(error: impl std::fmt::Display) -> redb::Error {
    redb::Error::Corrupted(format!("a message's row is malformed: {error}"))
}
