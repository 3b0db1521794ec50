//! The task of one session.
//!
//! It opens a source when a caller needs one, and closes it when nobody has for a while. It stays
//! on without a source for as long as a late ack may still count.

use std::{
    collections::VecDeque,
    convert::Infallible,
    hash::BuildHasher,
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, timeout},
};
use weir_crds::resources::Ordering as Order;

use super::{
    Command, Signals,
    commits::{AfterCommit, Commits},
    decoding::Decoder,
    polls::WaitingPoll,
    prefetch::{Asked, Prefetch},
    settlements::LateAck,
};
use crate::{
    broker::{Account, Arrival, CONFIRM_TIMEOUT, Credit, Event, Source, Tag},
    delivery::{
        dead_letter,
        dispatch::{Changes, Dispatcher, KeyHash},
        plan::Plan,
        position::Passed,
        slow,
    },
    runtime::{
        error::{Error, Result},
        task::finished,
        telemetry::metrics::Share,
    },
};

/// A session that holds no lease gives its share back after this long without a poll.
const IDLE: Duration = Duration::from_secs(10);
/// How long an idle session stays for late acks, and keeps a source that is needed when idle.
const LINGER: Duration = Duration::from_hours(1);
/// The deadline of each step of closing.
const CLOSING: Duration = Duration::from_secs(4);
/// The pause before a source that failed is opened again for its leases. A poll does not wait.
const REOPEN_PAUSE: Duration = Duration::from_secs(1);
const DEAD_LETTER_RETRY: Duration = Duration::from_secs(2);

pub(super) struct Actor {
    pub(super) plan: Arc<Plan>,
    pub(super) signals: Arc<Signals>,
    pub(super) dispatcher: Dispatcher,
    pub(super) prefetch: Prefetch,
    pub(super) decoder: Decoder,
    pub(super) commits: Commits,
    pub(super) polls: VecDeque<WaitingPoll>,
    pub(super) late_acks: Vec<LateAck>,
    /// Unknown until the present source first says.
    pub(super) health: Option<Result<()>>,
    /// When the present source first said.
    pub(super) opened: Instant,
    pub(super) has_delivered: bool,
    opening: Option<BoxFuture<'static, Result<Box<dyn Source>>>>,
    /// Gives the acknowledged leases that the source's last commit has covered.
    closing: Option<BoxFuture<'static, Vec<u64>>>,
    reopen_at: Option<Instant>,
    dead_letters: FuturesUnordered<BoxFuture<'static, (Tag, Result<()>)>>,
    passed: Passed,
    key_hasher: foldhash::quality::RandomState,
    lease_gauge: Share,
    last_used: Instant,
}

impl Actor {
    pub(super) fn new(plan: Arc<Plan>, signals: Arc<Signals>, account: Account) -> Self {
        let (now, rules) = (Instant::now(), plan.rules());
        let broker = plan.broker.broker_type();
        let limit = plan.spec.max_prefetch(broker).into();
        let is_exclusive = !broker.shares_backlog() || plan.spec.ordering == Order::Key;
        Self {
            lease_gauge: Share::new(Arc::clone(&plan.meter.leases), 0),
            plan,
            signals,
            dispatcher: Dispatcher::new(rules),
            prefetch: Prefetch::new(limit, is_exclusive, account, now),
            decoder: Decoder::default(),
            commits: Commits::default(),
            polls: VecDeque::new(),
            late_acks: Vec::new(),
            health: None,
            opened: now,
            has_delivered: false,
            opening: None,
            closing: None,
            reopen_at: None,
            dead_letters: FuturesUnordered::new(),
            passed: Passed::default(),
            key_hasher: foldhash::quality::RandomState::default(),
            last_used: now,
        }
    }

    /// Serves `commands` until the session ends. `companion` runs while it has a source that is used.
    pub(super) async fn run(
        mut self,
        mut commands: mpsc::Receiver<Command>,
        mut plans: watch::Receiver<Arc<Plan>>,
        companion: impl Future<Output = Infallible>,
    ) {
        let signals = Arc::clone(&self.signals);
        let mut retired = pin!(signals.retired.cancelled().fuse());
        let mut closed = pin!(signals.closed.cancelled());
        let (mut timer, mut companion) = (pin!(tokio::time::sleep(IDLE)), pin!(companion));
        loop {
            if plans.has_changed().unwrap_or(false) {
                self.replan(Arc::clone(&plans.borrow_and_update()));
            }
            let now = Instant::now();
            let (credit, has_more) = self.advance(now);
            if self.is_over(now) {
                break;
            }
            if has_more {
                tokio::task::yield_now().await;
            }
            timer.as_mut().reset(if has_more { now } else { self.next_timer(now) });
            let is_open = self.dispatcher.source().is_some() || self.opening.is_some();
            let is_in_use = is_open && now < self.last_used + IDLE;
            tokio::select! {
                Some(command) = commands.recv() => self.on_command(command),
                event = next_event(self.dispatcher.source(), credit) => self.on_event(event),
                () = self.commits.finished() => {}
                Some((tag, result)) = self.dead_letters.next() => self.on_dead_letter(tag, &result),
                lookup = self.decoder.looked_up() => {
                    self.decoder.apply(lookup, &mut self.dispatcher, &self.plan);
                }
                opened = finished(&mut self.opening) => match opened {
                    Ok(source) => self.dispatcher.attach(source),
                    Err(error) => self.on_failure(&error),
                },
                confirmed = finished(&mut self.closing) => self.dispatcher.confirm(&confirmed),
                Ok(()) = plans.changed() => plans.mark_changed(),
                never = &mut companion, if is_in_use => match never {},
                () = &mut timer => {}
                () = &mut retired => {}
                () = &mut closed => break,
            }
        }
        // Polls that are dropped go on in the next session.
        signals.retired.cancel();
        drop(commands);
        self.polls.clear();
        self.review_late_acks(Instant::now());
        self.close_source();
        self.lease_gauge.set(0);
        if let Some(closing) = self.closing {
            closing.await;
        }
    }

    /// Does all that needs no waiting. It gives what the source may bring, and whether there is more
    /// to do at once.
    fn advance(&mut self, now: Instant) -> (Credit, bool) {
        if !self.polls.is_empty() || self.is_busy() {
            self.last_used = now;
        }
        self.dispatcher.expire(now, !self.signals.draining.is_cancelled());
        self.review_late_acks(now);
        self.decoder.advance(&mut self.dispatcher, &self.plan, &self.passed, now);
        self.answer_polls(now);
        let asked = Asked {
            messages: self.asked(),
            acknowledged: self.late_acks.iter().map(|late| late.pending).sum(),
            is_registry_down: self.decoder.is_blocked(),
            is_retired: self.signals.retired.is_cancelled(),
        };
        let before = self.dispatcher.usage();
        let credit = self.prefetch.credit(&mut self.dispatcher, asked, now);
        let has_more = self.decoder.advance(&mut self.dispatcher, &self.plan, &self.passed, now)
            || self.dispatcher.usage().available > before.available;
        self.apply_changes(now);
        self.commit(now);
        self.manage_source(now);
        self.lease_gauge.set(self.dispatcher.usage().leased);
        (credit, has_more)
    }

    /// Whether a message is with a client, or something waits for the broker.
    fn is_busy(&self) -> bool {
        let is_publishing = !self.dead_letters.is_empty();
        let is_awaited = self.commits.is_awaited() || !self.late_acks.is_empty();
        self.dispatcher.usage().leased > 0 || is_publishing || is_awaited
    }

    fn is_over(&mut self, now: Instant) -> bool {
        if self.signals.retired.is_cancelled() {
            return !self.is_busy();
        }
        let is_open = self.dispatcher.source().is_some() || self.closing.is_some();
        let stays = if self.dispatcher.has_history() { LINGER } else { IDLE };
        !is_open && self.polls.is_empty() && self.last_used + stays <= now
    }

    fn next_timer(&self, now: Instant) -> Instant {
        let timers = [
            self.next_poll_timer(now),
            self.next_late_ack_timer(),
            self.dispatcher.next_timer(),
            self.prefetch.next_timer().filter(|_| self.health.is_some()),
            self.decoder.next_timer(),
            self.commits.next_timer(),
            self.reopen_at,
            Some(self.last_used + IDLE).filter(|at| *at > now),
        ];
        timers.into_iter().flatten().fold(self.last_used + LINGER, Instant::min)
    }

    fn manage_source(&mut self, now: Instant) {
        self.reopen_at.take_if(|at| *at <= now);
        if self.last_used + IDLE <= now {
            let starved = !self.has_delivered && self.dispatcher.usage().available > 0;
            if let Some(source) = self.dispatcher.source() {
                if source.is_needed_when_idle() && now < self.last_used + LINGER {
                    return;
                }
                self.signals.starved.store(starved, Ordering::Relaxed);
            }
            return self.close_source();
        }
        let is_needed = !self.polls.is_empty() || (self.is_busy() && self.reopen_at.is_none());
        if is_needed && self.closing.is_none() {
            self.open_source();
        }
    }

    fn open_source(&mut self) {
        if self.dispatcher.source().is_none() && self.opening.is_none() {
            let plan = Arc::clone(&self.plan);
            let opening = async move {
                let subscribing = timeout(CONFIRM_TIMEOUT, plan.broker.subscribe(&plan.spec));
                subscribing.await.unwrap_or_else(|_| Err(slow()))
            };
            (self.opening, self.has_delivered) = (Some(opening.boxed()), false);
        }
    }

    /// Commits one last time, and gives the share back. Leases stay open.
    fn close_source(&mut self) {
        (self.opening, self.health) = (None, None);
        let Some((mut source, in_doubt)) = self.dispatcher.detach() else { return };
        self.dead_letters.clear();
        self.decoder = Decoder::default();
        let commits = std::mem::take(&mut self.commits);
        let closing = async move {
            let last_commit = commits.close(&mut *source, CLOSING).await;
            let _ = timeout(CLOSING, source.close()).await;
            if last_commit { in_doubt } else { Vec::new() }
        };
        self.closing = Some(closing.boxed());
    }

    fn on_failure(&mut self, error: &Error) {
        self.refuse_polls(error);
        self.reopen_at = Some(Instant::now() + REOPEN_PAUSE);
    }

    fn replan(&mut self, plan: Arc<Plan>) {
        self.dispatcher.reconfigure(plan.rules());
        (self.plan, self.decoder) = (plan, Decoder::default());
    }

    fn on_command(&mut self, command: Command) {
        let (now, at_fault) = (Instant::now(), !self.signals.draining.is_cancelled());
        self.last_used = now;
        match command {
            Command::Poll(poll) => self.enqueue(poll, now),
            Command::Leave(reader) => self.dispatcher.remove_reader(reader, at_fault, now),
            Command::Pass(passed) => {
                self.passed.add(passed);
                self.dispatcher.skip(|record| self.passed.covers(&record.place));
                if self.closing.is_none() {
                    self.open_source();
                }
            }
            Command::Subscribe => self.open_source(),
            Command::Settle(settlement) => {
                self.dispatcher.expire(now, at_fault);
                self.settle(settlement, now);
            }
        }
    }

    fn on_event(&mut self, event: Event) {
        if self.health.is_none() {
            (self.health, self.opened) = (Some(Ok(())), Instant::now());
        }
        match event {
            Event::Messages(arrivals) => self.admit(arrivals),
            Event::Fetched(records) => {
                for (tag, record) in records {
                    self.dispatcher.fetched(tag, record);
                }
            }
            Event::Gone(tags) => self.dispatcher.gone(&tags.into_iter().collect()),
            Event::Health(health) => self.health = Some(health),
            Event::Recalled(lanes) => self.dispatcher.recall(&lanes),
            Event::Returned(lanes) => self.dispatcher.end_recall(&lanes),
            Event::Lost(error) => {
                self.close_source();
                error.inspect(|error| self.on_failure(error));
            }
        }
    }

    fn admit(&mut self, arrivals: Vec<Arrival>) {
        let bytes = arrivals.iter().map(|arrival| arrival.record.size()).sum();
        self.prefetch.note_arrivals(arrivals.len(), bytes);
        for arrival in arrivals {
            let key = self.plan.ordering_key(&arrival.record);
            let hash = key.map(|key| self.key_hasher.hash_one((arrival.tag.lane, key)));
            let hash = hash.map(|hash| KeyHash::new(hash).unwrap_or(KeyHash::MAX));
            self.dispatcher.admit(arrival, hash);
        }
    }

    fn on_dead_letter(&mut self, tag: Tag, result: &Result<()>) {
        let retry_at = result.is_err().then(|| Instant::now() + DEAD_LETTER_RETRY);
        self.dispatcher.dead_lettered(tag, retry_at);
    }

    fn apply_changes(&mut self, now: Instant) {
        let Changes { needs_commit, settled, expired_leases, gone, dead_letters } =
            self.dispatcher.take_changes();
        if needs_commit && self.dispatcher.source().is_some() {
            self.commits.note_change(now);
        }
        self.plan.meter.settled.inc_by(settled);
        let (topic, subscription) = (&self.plan.spec.source.topic, &self.plan.subscription);
        if expired_leases > 0 && !self.signals.draining.is_cancelled() {
            tracing::warn!(
                %subscription, %topic, count = expired_leases,
                "leases expired, since their messages were not settled within the ackTimeout of {}; \
                 settle each message sooner, extend its lease, poll fewer at once, or raise ackTimeout",
                self.plan.spec.ack_timeout
            );
        }
        if gone > 0 {
            tracing::warn!(
                %subscription, %topic, count = gone,
                "messages were skipped, since the broker removed them while they waited for a retry \
                 or for their key; raise the Topic's retention"
            );
        }
        for letter in dead_letters {
            let plan = Arc::clone(&self.plan);
            let publishing =
                async move { (letter.tag, dead_letter::publish(&plan, &letter).await) };
            self.dead_letters.push(publishing.boxed());
        }
    }

    fn commit(&mut self, now: Instant) {
        let drained = self.dispatcher.take_drained_lanes();
        if !drained.is_empty() {
            self.commits.then(AfterCommit::Release(drained), now);
        }
        if self.commits.advance(&mut self.dispatcher, now).is_err() {
            self.close_source();
        }
    }
}

async fn next_event(source: Option<&mut (dyn Source + 'static)>, credit: Credit) -> Event {
    match source {
        Some(source) => source.next(credit).await,
        None => std::future::pending().await,
    }
}
