//! Encodes the metadata of a committed offset. This is a stored format: a prefix, then URL-safe
//! base64 of postcard, whose numbers are LEB128.
//!
//! `weir1:` is written whenever it can say everything, since every release reads it. It has pairs
//! of numbers. Each pair is a run of offsets: its length, then 0 if they are settled, or else 1
//! more than their failures. Whatever follows the last run is unsettled. Runs of length 0 carry
//! other values, in this order: the low 32 bits of the committed offset, and the [`SourceInfo`]'s
//! fields.
//!
//! `weir2:` has a [`Head`], and then [`Block`]s that list the unsettled offsets.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
    ops::Range,
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use serde::{Deserialize, Serialize};

use super::{
    Checkpoint, SourceInfo,
    keys::KeyHash,
    runs::{Run, Runs, State},
};

const V1_PREFIX: &str = "weir1:";
const V2_PREFIX: &str = "weir2:";
/// Readers ignore `weir1:` metadata that lists more unsettled offsets than this.
const V1_MAX_UNSETTLED: i64 = 100_000;
/// The most runs in a block, and so the most that one change encodes again.
const BLOCK_RUNS: usize = 4096;
const MAX_BLOCK_BYTES: u64 = 40 * BLOCK_RUNS as u64;
/// Less than this is not worth the time that deflating takes.
const MIN_DEFLATED_BYTES: usize = 256;
/// How due times are rounded up, from fine to coarse. Each pair is the minimum step in
/// milliseconds, and the divisor of the remaining time that gives the maximum step.
const ROUNDINGS: [(i64, i64); 4] = [(64, i64::MAX), (1024, 16), (4096, 2), (65_536, 1)];

/// Decoded metadata.
#[derive(Debug, Default)]
pub(super) struct Metadata {
    pub(super) source_info: SourceInfo,
    /// From here on everything is unsettled.
    pub(super) read_end: i64,
    pub(super) unsettled: Runs,
    /// Each message with one of these keys is unsettled too, from the key's offset on.
    pub(super) keys: BTreeMap<KeyHash, i64>,
}

#[derive(Serialize, Deserialize)]
struct Head {
    /// The committed offset. The other offsets count from it.
    offset: i64,
    topic: u32,
    hold: u32,
    read_end: u64,
    keys: Vec<(KeyHash, u64)>,
}

#[derive(Serialize, Deserialize)]
struct Block<'a> {
    /// How many offsets lie between the block before and this one's first run.
    gap: u64,
    is_deflated: bool,
    /// [`Columns`].
    bytes: &'a [u8],
}

/// Runs, field by field, which deflates better than run by run.
#[derive(Default, Serialize, Deserialize)]
struct Columns {
    /// The distinct due times in order, each as its distance from the one before.
    times: Vec<u64>,
    gaps: Vec<u64>,
    lengths: Vec<u32>,
    failures: Vec<u32>,
    /// Indexes into `times`.
    dues: Vec<usize>,
}

/// Returns `None` if the metadata is not Weir's, or was written for another offset.
pub(super) fn decode(Checkpoint { offset, metadata }: &Checkpoint) -> Option<Metadata> {
    let (prefix, text) = metadata.split_at_checked(V1_PREFIX.len())?;
    let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
    match prefix {
        V1_PREFIX => decode_v1(*offset, &bytes),
        V2_PREFIX => decode_v2(*offset, &bytes),
        _ => None,
    }
}

pub(super) fn is_own(metadata: &str) -> bool {
    [V1_PREFIX, V2_PREFIX].iter().any(|prefix| metadata.starts_with(prefix))
}

fn low_bits(offset: i64) -> u32 {
    u32::try_from(offset & i64::from(u32::MAX)).unwrap_or_default()
}

fn decode_v1(offset: i64, mut rest: &[u8]) -> Option<Metadata> {
    let mut metadata = Metadata { read_end: offset, ..Metadata::default() };
    let (mut values, mut budget) = (Vec::new(), V1_MAX_UNSETTLED);
    while !rest.is_empty() {
        let ((length, state), after) = postcard::take_from_bytes::<(u64, u32)>(rest).ok()?;
        let end = metadata.read_end.checked_add_unsigned(length)?;
        if length == 0 {
            values.push(state);
        } else if let Some(failures) = state.checked_sub(1) {
            budget = budget.checked_sub_unsigned(length).filter(|left| *left >= 0)?;
            metadata.unsettled.insert(metadata.read_end..end, State { failures, due: 0 });
        }
        (metadata.read_end, rest) = (end, after);
    }
    let value = |index: usize| values.get(index).copied().unwrap_or_default();
    metadata.source_info = SourceInfo { topic: value(1), hold: value(2) };
    values.first().is_none_or(|bits| *bits == low_bits(offset)).then_some(metadata)
}

fn decode_v2(offset: i64, bytes: &[u8]) -> Option<Metadata> {
    let (head, mut rest) = postcard::take_from_bytes::<Head>(bytes).ok()?;
    let read_end = offset.checked_add_unsigned(head.read_end).filter(|_| head.offset == offset)?;
    let place = |from: i64, gap: u64| from.checked_add_unsigned(gap).filter(|at| *at <= read_end);
    let keys = head.keys.iter().map(|(key, first)| Some((*key, place(offset, *first)?)));
    let keys = keys.collect::<Option<_>>()?;
    let (mut unsettled, mut at) = (Runs::default(), offset);
    while !rest.is_empty() {
        let (block, after) = postcard::take_from_bytes::<Block<'_>>(rest).ok()?;
        let mut inflated = Vec::new();
        if block.is_deflated {
            let mut decoder = DeflateDecoder::new(block.bytes).take(MAX_BLOCK_BYTES);
            decoder.read_to_end(&mut inflated).ok()?;
        }
        let plain = if block.is_deflated { &inflated } else { block.bytes };
        let columns: Columns = postcard::from_bytes(plain).ok()?;
        let times = columns.times.iter().scan(0_i64, |time, step| {
            *time = time.saturating_add_unsigned(*step);
            Some(*time)
        });
        let times: Vec<_> = times.collect();
        (at, rest) = (place(at, block.gap)?, after);
        for (index, gap) in columns.gaps.iter().enumerate() {
            let start = place(at, *gap)?;
            at = place(start, (*columns.lengths.get(index)?).into())?;
            let due = *times.get(*columns.dues.get(index)?)?;
            unsettled.insert(start..at, State { failures: *columns.failures.get(index)?, due });
        }
    }
    Some(Metadata {
        source_info: SourceInfo { topic: head.topic, hold: head.hold },
        read_end,
        unsettled,
        keys,
    })
}

fn push(bytes: &mut Vec<u8>, value: &impl Serialize) {
    // Numbers and lists of known length cannot fail to serialize into a vector.
    *bytes = postcard::to_extend(value, std::mem::take(bytes)).unwrap_or_default();
}

fn text(prefix: &str, bytes: &[u8]) -> String {
    let mut text = prefix.to_owned();
    URL_SAFE_NO_PAD.encode_string(bytes, &mut text);
    text
}

/// Encodes `runs`, which are all the unsettled offsets of `span` in order, as `weir1:`. Returns
/// `None` if that format cannot express them in `max_bytes`.
pub(super) fn encode_v1(
    span: Range<i64>,
    runs: impl IntoIterator<Item = Run>,
    source_info: SourceInfo,
    max_bytes: usize,
    now: i64,
) -> Option<String> {
    let mut pairs: Vec<(u64, u32)> = Vec::new();
    let mut extend = |length: u64, state: u32| match pairs.last_mut() {
        _ if length == 0 => {}
        Some(last) if last.1 == state => last.0 += length,
        _ => pairs.push((length, state)),
    };
    let mut at = span.start;
    for (range, State { failures, due }) in runs {
        if due > now {
            return None;
        }
        extend(range.start.abs_diff(at), 0);
        extend(range.end.abs_diff(range.start), failures.saturating_add(1));
        at = range.end;
    }
    extend(span.end.abs_diff(at), 0);
    pairs.pop_if(|(_, state)| *state == 1);
    if pairs.is_empty() && source_info == SourceInfo::default() {
        return Some(String::new());
    }
    let unsettled: u64 = pairs.iter().filter(|pair| pair.1 != 0).map(|pair| pair.0).sum();
    let values = if source_info.hold != 0 { 3 } else { 1 + usize::from(source_info.topic != 0) };
    let values =
        [low_bits(span.start), source_info.topic, source_info.hold].into_iter().take(values);
    let mut bytes = Vec::new();
    for pair in pairs.into_iter().chain(values.map(|value| (0, value))) {
        push(&mut bytes, &pair);
    }
    (bytes.len() <= max_bytes && unsettled <= V1_MAX_UNSETTLED.unsigned_abs())
        .then(|| text(V1_PREFIX, &bytes))
}

/// Rounds `due` up, so that messages due at about the same time share a run.
pub(super) fn round_up(due: i64, now: i64, rounding: usize) -> i64 {
    if due <= now {
        return 0;
    }
    let (least, fraction) = ROUNDINGS[rounding];
    let step = 1_i64 << ((due - now) / fraction).max(least).ilog2();
    due.saturating_add(step - 1) / step * step
}

/// Encodes `weir2:` metadata, and caches the blocks that have not changed.
#[derive(Debug, Default)]
pub(super) struct Encoder {
    /// By their first offset.
    blocks: BTreeMap<i64, Encoded>,
    /// The index into [`ROUNDINGS`], and how many runs there were when it was last raised.
    rounding: usize,
    rounded_at: usize,
}

#[derive(Clone, Debug)]
struct Encoded {
    end: i64,
    is_deflated: bool,
    bytes: Vec<u8>,
}

impl Encoder {
    /// Must be called for each change to the runs.
    pub(super) fn invalidate(&mut self, changed: &Range<i64>) {
        // A run that only touches the change may have been joined to it.
        while let Some((&start, block)) = self.blocks.range(..=changed.end).next_back()
            && block.end >= changed.start
        {
            self.blocks.remove(&start);
        }
    }

    /// Returns the metadata for `span`, and the offset up to which it is complete. That is before
    /// the end of `span` if `max_bytes` is too small.
    pub(super) fn encode(
        &mut self,
        span: Range<i64>,
        runs: &Runs,
        keys: &BTreeMap<KeyHash, i64>,
        source_info: SourceInfo,
        max_bytes: usize,
        now: i64,
    ) -> (String, i64) {
        let head = |read_end: i64| {
            let keys = keys.iter().filter(|(_, first)| **first < read_end);
            let keys = keys.map(|(key, first)| (*key, first.abs_diff(span.start))).collect();
            let (SourceInfo { topic, hold }, read_end) =
                (source_info, read_end.abs_diff(span.start));
            let mut bytes = Vec::new();
            push(&mut bytes, &Head { offset: span.start, topic, hold, read_end, keys });
            bytes
        };
        if self.rounding > 0 && runs.len() < self.rounded_at / 2 {
            *self = Self::default();
        }
        let max_bytes = max_bytes.saturating_sub(head(span.end).len());
        let (blocks, cut) = loop {
            let (blocks, cut) = self.encode_blocks(span.start, runs, max_bytes, now);
            if cut.is_none() || self.rounding + 1 == ROUNDINGS.len() {
                break (blocks, cut);
            }
            let rounding = self.rounding + 1;
            *self = Self { blocks: BTreeMap::new(), rounding, rounded_at: runs.len() };
        };
        let read_end = cut.unwrap_or(span.end);
        (text(V2_PREFIX, &[head(read_end), blocks].concat()), read_end)
    }

    /// The blocks that fit in `max_bytes`, and the first unsettled offset that they leave out.
    fn encode_blocks(
        &mut self,
        mut at: i64,
        runs: &Runs,
        max_bytes: usize,
        now: i64,
    ) -> (Vec<u8>, Option<i64>) {
        let mut bytes = Vec::new();
        let mut append = |gap: u64, block: &Encoded| {
            let before = bytes.len();
            push(&mut bytes, &Block { gap, is_deflated: block.is_deflated, bytes: &block.bytes });
            let excess = bytes.len().saturating_sub(max_bytes);
            bytes.truncate(if excess > 0 { before } else { bytes.len() });
            excess
        };
        let next_start = |at: i64| runs.starting_from(at).next().map(|(range, _)| range.start);
        while let Some(start) = next_start(at) {
            let next_cached = self.blocks.range(start + 1..).next().map(|(start, _)| *start);
            let is_inside = |run: &Run| next_cached.is_none_or(|next| run.0.start < next);
            let take = |count| runs.starting_from(start).take_while(is_inside).take(count);
            let encode = |count| encode_block(&take(count).collect::<Vec<_>>(), self.rounding, now);
            let mut block = self.blocks.get(&start).cloned().unwrap_or_else(|| encode(BLOCK_RUNS));
            let mut excess = append(start.abs_diff(at), &block);
            if excess > 0 {
                let mut count = take(BLOCK_RUNS).count();
                while excess > 0 {
                    count = count * block.bytes.len().saturating_sub(excess) / block.bytes.len();
                    count = count * 15 / 16;
                    if count == 0 {
                        return (bytes, Some(start));
                    }
                    block = encode(count);
                    excess = append(start.abs_diff(at), &block);
                }
                return (bytes, next_start(block.end));
            }
            at = block.end;
            // The last block is still growing.
            if next_start(at).is_some() {
                self.blocks.insert(start, block);
            }
        }
        (bytes, None)
    }
}

fn encode_block(runs: &[Run], rounding: usize, now: i64) -> Encoded {
    let mut joined: Vec<Run> = Vec::with_capacity(runs.len());
    for (range, state) in runs {
        let state = State { due: round_up(state.due, now, rounding), ..*state };
        match joined.last_mut() {
            Some((last, same))
                if (last.end, *same) == (range.start, state)
                    && u32::try_from(range.end - last.start).is_ok() =>
            {
                last.end = range.end;
            }
            _ => joined.push((range.clone(), state)),
        }
    }
    let mut times: Vec<_> = joined.iter().map(|(_, state)| state.due).collect();
    times.sort_unstable();
    times.dedup();
    let steps =
        times.iter().scan(0, |last, time| Some(time.abs_diff(std::mem::replace(last, *time))));
    let mut columns = Columns { times: steps.collect(), ..Columns::default() };
    let mut end = joined.first().map_or(0, |(range, _)| range.start);
    for (range, state) in joined {
        columns.gaps.push(range.start.abs_diff(end));
        columns.lengths.push(low_bits(range.end - range.start));
        columns.failures.push(state.failures);
        columns.dues.push(times.partition_point(|time| *time < state.due));
        end = range.end;
    }
    let mut plain = Vec::new();
    push(&mut plain, &columns);
    let deflate = || {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::new(4));
        encoder.write_all(&plain).and_then(|()| encoder.finish()).ok()
    };
    let deflated = (plain.len() >= MIN_DEFLATED_BYTES).then(deflate).flatten();
    Encoded { end, is_deflated: deflated.is_some(), bytes: deflated.unwrap_or(plain) }
}
