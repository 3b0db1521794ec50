//! Reading parked messages again, on a client of its own that exists only while it is needed.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    ops::ControlFlow::{self, Break, Continue},
    sync::Arc,
    time::Duration,
};

use rdkafka::{ClientConfig, Message as _, consumer::Consumer as _};
use tokio::{
    task::{JoinHandle, spawn_blocking},
    time::Instant,
};

use super::{
    codec,
    membership::{Member, failed},
    reader::{Found, Reader},
};
use crate::{
    broker::{Event, Tag},
    runtime::{error::Result, message::Record, task::finished},
};

const CLOSE_AFTER: Duration = Duration::from_secs(10);
/// Passing over up to so many messages is cheaper than a seek, which discards what was fetched.
pub(super) const SEEK_DISTANCE: i64 = 1000;

pub(super) struct Rereader {
    config: ClientConfig,
    group: String,
    topic: String,
    client: Option<Client>,
    opening: Option<JoinHandle<Result<Member>>>,
    last_used: Instant,
    /// Each partition is read in rising order. What is asked for meanwhile waits for the next sweep.
    sweeps: BTreeMap<i32, Sweep>,
    asked: BTreeMap<i32, BTreeSet<i64>>,
    gone: Vec<Tag>,
}

struct Client {
    member: Arc<Member>,
    reader: Reader,
    assigned: BTreeSet<i32>,
}

#[derive(Default)]
struct Sweep {
    offsets: BTreeSet<i64>,
    /// An end that the partition had before the reader was last placed.
    earlier_end: i64,
    must_seek: bool,
}

impl Rereader {
    pub(super) fn new(common: &ClientConfig, member: &Member) -> Self {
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
            sweeps: BTreeMap::new(),
            asked: BTreeMap::new(),
            gone: Vec::new(),
        }
    }

    pub(super) fn ask(&mut self, tag: Tag) {
        self.asked.entry(tag.lane).or_default().insert(tag.number);
    }

    pub(super) fn forget(&mut self, partitions: &[i32]) {
        self.asked.retain(|partition, _| !partitions.contains(partition));
        self.sweeps.retain(|partition, _| !partitions.contains(partition));
        self.gone.retain(|tag| !partitions.contains(&tag.lane));
    }

    pub(super) fn close(&mut self) {
        self.client = None;
    }

    /// Does all that needs no waiting, and gives an [`Event::Fetched`] or an [`Event::Gone`].
    pub(super) fn advance(&mut self, topic_id: u32, may_read: bool) -> Result<Option<Event>> {
        while self.gone.is_empty() {
            let is_wanted = self.begin_sweeps() && may_read;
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
                client.aim(&mut self.sweeps)?;
            }
            client.reader.regulate(is_wanted)?;
            if !is_wanted && client.reader.is_fetching() {
                return Ok(None);
            }
            let (mut fetched, mut flow) = (Vec::new(), Continue(()));
            client.reader.read(|found| {
                if let Some(sweep) = found.partition().and_then(|it| self.sweeps.get_mut(&it)) {
                    flow = sweep.visit(&found, &mut fetched, &mut self.gone);
                }
                flow
            });
            if !fetched.is_empty() {
                return Ok(Some(Event::Fetched(fetched)));
            }
            if flow.is_continue() && self.gone.is_empty() {
                return Ok(None);
            }
        }
        Ok(Some(Event::Gone(std::mem::take(&mut self.gone))))
    }

    /// Replaces the sweeps that are done, and tells whether there is any.
    fn begin_sweeps(&mut self) -> bool {
        self.sweeps.retain(|_, sweep| !sweep.offsets.is_empty());
        self.asked.retain(|partition, offsets| {
            let Entry::Vacant(vacant) = self.sweeps.entry(*partition) else { return true };
            vacant.insert(Sweep { offsets: std::mem::take(offsets), ..Sweep::default() });
            false
        });
        !self.sweeps.is_empty()
    }

    fn open(&mut self) {
        let (config, group, topic) = (self.config.clone(), self.group.clone(), self.topic.clone());
        // It never subscribes or commits, so the group does not notice it.
        self.opening = Some(spawn_blocking(move || {
            let member = Member::new(config, &group, topic)?;
            // Logging in should not take up a turn. If it fails, the client goes on trying.
            let _ = member.context().watch.probe(member.client.client(), &member.topic);
            Ok(member)
        }));
    }

    /// Ends when [`Rereader::advance`] may have something to do. Cancelling it loses nothing.
    pub(super) async fn woken(&mut self) -> Result<()> {
        if let Some(client) = &mut self.client {
            client.reader.woken().await;
        } else {
            let member = Arc::new(finished(&mut self.opening).await??);
            let reader = Reader::new(Arc::clone(&member), false);
            self.client = Some(Client { member, reader, assigned: BTreeSet::new() });
        }
        Ok(())
    }
}

impl Sweep {
    /// Takes what it wants of `found`, and breaks when the reader should be placed anew.
    fn visit(
        &mut self,
        found: &Found<'_>,
        fetched: &mut Vec<(Tag, Record)>,
        gone: &mut Vec<Tag>,
    ) -> ControlFlow<()> {
        let (lane, passed) = match *found {
            Found::Message(message) => {
                let tag = Tag { lane: message.partition(), number: message.offset() };
                if self.offsets.remove(&tag.number) {
                    fetched.push((tag, codec::decode(message)));
                }
                (tag.lane, tag.number + 1)
            }
            // A new leader's end lags for a moment, so what is missing takes a second look.
            Found::End { partition, next, end } => {
                self.must_seek = true;
                (partition, std::mem::replace(&mut self.earlier_end, end).max(next))
            }
            Found::Rewound { .. } | Found::Failure(_) => return Continue(()),
        };
        gone.extend(self.offsets.extract_if(..passed, |_| true).map(|number| Tag { lane, number }));
        let is_near = self.offsets.first().is_some_and(|next| next - passed <= SEEK_DISTANCE);
        if is_near && !self.must_seek { Continue(()) } else { Break(()) }
    }
}

impl Client {
    /// Places the reader at or shortly before the first offset of each sweep.
    fn aim(&mut self, sweeps: &mut BTreeMap<i32, Sweep>) -> Result<()> {
        self.reader.retain(|partition| sweeps.contains_key(&partition))?;
        for (&partition, sweep) in sweeps {
            let Some(&first) = sweep.offsets.first() else { continue };
            if self.assigned.insert(partition) {
                let assigned =
                    self.member.client.incremental_assign(&self.member.at(&[(partition, first)]));
                assigned.map_err(|error| failed("reading a message again", &error))?;
                self.member.pause(&[(partition, first)])?;
            }
            let distance = self.reader.position(partition).map(|position| first - position);
            let is_near = distance.is_some_and(|distance| (0..=SEEK_DISTANCE).contains(&distance));
            if std::mem::take(&mut sweep.must_seek) || !is_near {
                self.reader.start(partition, first, None);
            }
        }
        Ok(())
    }
}
