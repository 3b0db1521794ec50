//! Fetches parked messages again by offset, on a separate client that exists only while needed.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    ops::ControlFlow::{self, Break, Continue},
    sync::Arc,
    time::Duration,
};

use rdkafka::{Message as _, consumer::Consumer as _};
use tokio::{
    task::{JoinHandle, spawn_blocking},
    time::Instant,
};

use super::{
    ClientSettings, codec,
    member::{GroupMember, failed},
    reader::{PartitionReader, ReadEvent},
};
use crate::{
    broker::{Event, Tag},
    runtime::{error::Result, message::Record, task::finished},
};

const CLOSE_AFTER: Duration = Duration::from_secs(10);
/// Skipping up to this many messages is cheaper than a seek, which discards what was fetched.
pub(super) const SEEK_DISTANCE: i64 = 1000;

pub(super) struct Refetcher {
    config: ClientSettings,
    group: String,
    topic: String,
    client: Option<Client>,
    opening: Option<JoinHandle<Result<GroupMember>>>,
    last_used: Instant,
    /// Each partition is scanned in offset order. Offsets requested meanwhile wait for the next
    /// scan.
    scans: BTreeMap<i32, Scan>,
    requested: BTreeMap<i32, BTreeSet<i64>>,
    removed: Vec<Tag>,
}

struct Client {
    member: Arc<GroupMember>,
    reader: PartitionReader,
    assigned: BTreeSet<i32>,
}

#[derive(Default)]
struct Scan {
    offsets: BTreeSet<i64>,
    /// The partition's end offset as seen before the reader's last seek.
    earlier_end: i64,
    must_seek: bool,
}

impl Refetcher {
    pub(super) fn new(common: &ClientSettings, member: &GroupMember) -> Self {
        let mut config = common.clone();
        // A seek waits for the fetch before it.
        config.set("fetch.wait.max.ms", "10").set("queued.max.messages.kbytes", "256");
        Self {
            config,
            group: member.group.clone(),
            topic: member.topic.clone(),
            client: None,
            opening: None,
            last_used: Instant::now(),
            scans: BTreeMap::new(),
            requested: BTreeMap::new(),
            removed: Vec::new(),
        }
    }

    pub(super) fn request(&mut self, tag: Tag) {
        self.requested.entry(tag.partition).or_default().insert(tag.number);
    }

    pub(super) fn forget(&mut self, partitions: &[i32]) {
        self.requested.retain(|partition, _| !partitions.contains(partition));
        self.scans.retain(|partition, _| !partitions.contains(partition));
        self.removed.retain(|tag| !partitions.contains(&tag.partition));
    }

    pub(super) fn close(&mut self) {
        self.client = None;
    }

    /// Does all work that needs no waiting. May return [`Event::Fetched`] or [`Event::Removed`].
    pub(super) fn advance(&mut self, topic_id: u32, may_read: bool) -> Result<Option<Event>> {
        while self.removed.is_empty() {
            let is_wanted = self.begin_scans() && may_read;
            if is_wanted {
                self.last_used = Instant::now();
            }
            self.client.take_if(|_| self.last_used.elapsed() >= CLOSE_AFTER);
            let Some(client) = &mut self.client else {
                if is_wanted && self.opening.is_none() {
                    self.open();
                }
                return Ok(None);
            };
            if is_wanted {
                client.reader.set_topic_id(topic_id);
                client.seek_to_scans(&mut self.scans)?;
            }
            client.reader.update_fetching(is_wanted)?;
            if !is_wanted && client.reader.is_fetching() {
                return Ok(None);
            }
            let (mut fetched, mut flow) = (Vec::new(), Continue(()));
            client.reader.read(|found| {
                if let Some(scan) = found.partition().and_then(|it| self.scans.get_mut(&it)) {
                    flow = scan.visit(&found, &mut fetched, &mut self.removed);
                }
                flow
            });
            if !fetched.is_empty() {
                return Ok(Some(Event::Fetched(fetched)));
            }
            if flow.is_continue() && self.removed.is_empty() {
                return Ok(None);
            }
        }
        Ok(Some(Event::Removed(std::mem::take(&mut self.removed))))
    }

    /// Replaces the scans that are done, and returns whether there is any.
    fn begin_scans(&mut self) -> bool {
        self.scans.retain(|_, scan| !scan.offsets.is_empty());
        self.requested.retain(|partition, offsets| {
            let Entry::Vacant(vacant) = self.scans.entry(*partition) else { return true };
            vacant.insert(Scan { offsets: std::mem::take(offsets), ..Scan::default() });
            false
        });
        !self.scans.is_empty()
    }

    fn open(&mut self) {
        let (config, group, topic) = (self.config.clone(), self.group.clone(), self.topic.clone());
        // It never subscribes or commits, so the group does not notice it.
        self.opening = Some(spawn_blocking(move || {
            let member = GroupMember::new(config, &group, topic)?;
            // Connect before taking a permit. If this fails, the client keeps retrying.
            let _ = member.context().health.probe(member.client.client(), &member.topic);
            Ok(member)
        }));
    }

    /// Waits until [`Refetcher::advance`] may have something to do. Cancel-safe.
    pub(super) async fn wait(&mut self) -> Result<()> {
        if let Some(client) = &mut self.client {
            client.reader.wait().await;
        } else {
            let member = Arc::new(finished(&mut self.opening).await??);
            let reader = PartitionReader::new(Arc::clone(&member), false);
            self.client = Some(Client { member, reader, assigned: BTreeSet::new() });
        }
        Ok(())
    }
}

impl Scan {
    /// Collects the requested messages from `found`, and breaks when the reader should seek.
    fn visit(
        &mut self,
        found: &ReadEvent<'_>,
        fetched: &mut Vec<(Tag, Record)>,
        removed: &mut Vec<Tag>,
    ) -> ControlFlow<()> {
        let (partition, read_end) = match *found {
            ReadEvent::Message(message) => {
                let tag = Tag { partition: message.partition(), number: message.offset() };
                if self.offsets.remove(&tag.number) {
                    fetched.push((tag, codec::decode(message)));
                }
                (tag.partition, tag.number + 1)
            }
            // A new leader's end offset lags briefly, so a missing offset is checked twice.
            ReadEvent::End { partition, next, end } => {
                self.must_seek = true;
                (partition, std::mem::replace(&mut self.earlier_end, end).max(next))
            }
            ReadEvent::Rewound { .. } | ReadEvent::Failure(_) => return Continue(()),
        };
        removed.extend(
            self.offsets.extract_if(..read_end, |_| true).map(|number| Tag { partition, number }),
        );
        let is_near = self.offsets.first().is_some_and(|next| next - read_end <= SEEK_DISTANCE);
        if is_near && !self.must_seek { Continue(()) } else { Break(()) }
    }
}

impl Client {
    /// Positions the reader at or shortly before the first offset of each scan.
    fn seek_to_scans(&mut self, scans: &mut BTreeMap<i32, Scan>) -> Result<()> {
        self.reader.retain(|partition| scans.contains_key(&partition))?;
        for (&partition, scan) in scans {
            let Some(&first) = scan.offsets.first() else { continue };
            if self.assigned.insert(partition) {
                let assigned =
                    self.member.client.incremental_assign(&self.member.at(&[(partition, first)]));
                assigned.map_err(|error| failed("reading a message again", &error))?;
                self.member.pause(&[(partition, first)])?;
            }
            let distance = self.reader.position(partition).map(|position| first - position);
            let is_near = distance.is_some_and(|distance| (0..=SEEK_DISTANCE).contains(&distance));
            if std::mem::take(&mut scan.must_seek) || !is_near {
                self.reader.start(partition, first, None);
            }
        }
        Ok(())
    }
}
