//! The task of one session.

use std::{
    collections::VecDeque,
    ops::ControlFlow::{self, Break, Continue},
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout},
};
use weir_crds::resources::{Ordering as Order, Qos};

use super::{
    Batch, Command, MAX_POLL_BYTES, Poll, Signals,
    commits::{Commits, Release, Sequel},
    silent_reader, too_many_polls,
};
use crate::{
    broker::{Arrival, CONFIRM_TIMEOUT, Event, Room, Source, Tag},
    delivery::{
        Verdict, dead_letter,
        ledger::{Effect, Ledger, Rules},
        plan::{Fate, Plan},
        position::Passed,
        slow,
    },
    error::{Error, Result},
    limits,
    telemetry::metrics::Share,
};

/// A session that holds no lease gives its share back after this long without a poll.
const IDLE: Duration = Duration::from_secs(10);
/// A new session answers no poll as empty for this long, since it has not looked yet.
const WARM_UP: Duration = Duration::from_millis(300);
/// How long leases may hold up a share that is to move. The rest of the group waits meanwhile.
const HANDOVER: Duration = Duration::from_secs(30);
/// The deadline of each step of closing.
const CLOSING: Duration = Duration::from_secs(4);
const BURIAL_RETRY: Duration = Duration::from_secs(2);

/// Why a session ends. An error is given to the polls that wait, which otherwise go on in the next.
type End = Option<Error>;

pub(super) async fn run(
    plan: Arc<Plan>,
    mut commands: mpsc::Receiver<Command>,
    signals: Arc<Signals>,
) {
    let subscribing = timeout(CONFIRM_TIMEOUT, plan.broker.subscribe(&plan.spec));
    let Some(subscribed) = signals.retired.run_until_cancelled(subscribing).await else { return };
    let subscribed = subscribed.unwrap_or_else(|_| Err(slow()));
    let mut actor = match subscribed {
        Ok(source) => Actor::new(plan, source, Arc::clone(&signals)),
        Err(error) => return turn_away(&signals, &mut commands, VecDeque::new(), Some(&error)),
    };
    let end = actor.serve(&mut commands).await;
    let Actor { mut source, commits, polls, leases, .. } = actor;
    drop(leases);
    turn_away(&signals, &mut commands, polls, end.as_ref());
    commits.close(&mut *source, CLOSING).await;
    let _ = timeout(CLOSING, source.close()).await;
}

fn turn_away(
    signals: &Signals,
    commands: &mut mpsc::Receiver<Command>,
    mut polls: VecDeque<Poll>,
    error: Option<&Error>,
) {
    signals.retired.cancel();
    commands.close();
    while let Ok(command) = commands.try_recv() {
        if let Command::Poll(poll) = command {
            polls.push_back(poll);
        }
    }
    if let Some(error) = error {
        for poll in polls {
            let _ = poll.reply.send(Err(error.clone()));
        }
    }
}

struct Actor {
    plan: Arc<Plan>,
    signals: Arc<Signals>,
    source: Box<dyn Source>,
    ledger: Ledger,
    leases: Share,
    passed: Passed,
    commits: Commits,
    burials: FuturesUnordered<BoxFuture<'static, (Tag, Result<()>)>>,
    burial_failed: bool,
    polls: VecDeque<Poll>,
    /// Unknown until the source first says.
    health: Option<Result<()>>,
    opened: Instant,
    last_used: Instant,
    has_delivered: bool,
    /// When the open recall stops waiting for leases.
    recall_ends: Option<Instant>,
    /// When the session, which is retired, stops waiting for leases.
    retirement_ends: Option<Instant>,
}

impl Actor {
    fn new(plan: Arc<Plan>, source: Box<dyn Source>, signals: Arc<Signals>) -> Self {
        let rules = Rules {
            ack_timeout: plan.spec.ack_timeout.get(),
            max_deliveries: plan.spec.dead_letters.as_ref().map(|policy| policy.max_deliveries),
            key_order: plan.spec.ordering == Order::Key,
        };
        let now = Instant::now();
        Self {
            leases: Share::new(Arc::clone(&plan.meter.leases), 0),
            plan,
            signals,
            source,
            ledger: Ledger::new(rules),
            passed: Passed::default(),
            commits: Commits::default(),
            burials: FuturesUnordered::new(),
            burial_failed: false,
            polls: VecDeque::new(),
            health: None,
            opened: now,
            last_used: now,
            has_delivered: false,
            recall_ends: None,
            retirement_ends: None,
        }
    }

    async fn serve(&mut self, commands: &mut mpsc::Receiver<Command>) -> End {
        let signals = Arc::clone(&self.signals);
        let mut retired = pin!(signals.retired.cancelled());
        let mut closed = pin!(signals.closed.cancelled());
        let mut timer = pin!(tokio::time::sleep(IDLE));
        loop {
            let now = Instant::now();
            if let Break(end) = self.advance(now) {
                return end;
            }
            timer.as_mut().reset(self.next_timer(now));
            let is_active = self.retirement_ends.is_none();
            let room = if is_active { self.ledger.room() } else { Room::default() };
            let step = tokio::select! {
                Some(command) = commands.recv() => self.obey(command),
                event = self.source.next(crate::broker::Credit { room, window: 500 }) => self.hear(event).await,
                release = self.commits.finished() => self.release(release),
                Some((tag, result)) = self.burials.next() => self.buried(tag, &result),
                () = &mut timer => Continue(()),
                () = &mut retired, if is_active => {
                    self.retirement_ends = Some(Instant::now() + HANDOVER);
                    Continue(())
                }
                () = &mut closed => Break(None),
            };
            if let Break(end) = step {
                self.apply_effects(Instant::now());
                return end;
            }
        }
    }

    /// Does all that needs no waiting.
    fn advance(&mut self, now: Instant) -> ControlFlow<End> {
        self.expire(now);
        self.answer_polls(now);
        if self
            .recall_ends
            .take_if(|ends| *ends <= now || !self.ledger.is_recall_awaited())
            .is_some()
        {
            self.ledger.abandon_recalled();
            self.commits.then(Sequel::Release, now);
        }
        self.apply_effects(now);
        self.leases.set(self.ledger.lease_count());
        let release = self.commits.advance(&mut *self.source, now);
        self.release(release)?;

        let is_busy =
            self.ledger.has_leases() || !self.burials.is_empty() || self.commits.is_awaited();
        if is_busy || !self.polls.is_empty() {
            self.last_used = now;
        }
        let is_over = match self.retirement_ends {
            // A stopping application has until the sidecar itself is stopped.
            Some(ends) => !is_busy || (ends <= now && !self.signals.draining.is_cancelled()),
            None => self.last_used + IDLE <= now,
        };
        if !is_over {
            return Continue(());
        }
        let starved = !self.has_delivered && self.ledger.has_ready();
        self.signals.starved.store(starved, Ordering::Relaxed);
        Break(None)
    }

    fn expire(&mut self, now: Instant) {
        self.ledger.expire(now, !self.signals.draining.is_cancelled());
    }

    fn next_timer(&self, now: Instant) -> Instant {
        let polls = self.polls.iter().map(|poll| self.due(poll)).min();
        let timers = [
            polls,
            self.ledger.next_timer(),
            self.commits.next_timer(),
            self.recall_ends,
            self.retirement_ends.filter(|ends| *ends > now),
        ];
        timers.into_iter().flatten().fold(self.last_used + IDLE, Instant::min)
    }

    /// When `poll` is answered even without messages.
    fn due(&self, poll: &Poll) -> Instant {
        let warm_up = if self.health.is_some() { WARM_UP } else { CONFIRM_TIMEOUT };
        poll.deadline.max(self.opened + warm_up)
    }

    fn answer_polls(&mut self, now: Instant) {
        for poll in std::mem::take(&mut self.polls) {
            self.last_used = now;
            if poll.reply.is_closed() || self.signals.retired.is_cancelled() {
                continue;
            }
            if let Some(Err(error)) = &self.health {
                let _ = poll.reply.send(Err(error.clone()));
            } else if poll.reader.is_some_and(|(id, _)| self.ledger.take_silence(id)) {
                let _ = poll.reply.send(Err(silent_reader()));
            } else if self.ledger.has_ready() && self.quota(&poll) > 0 {
                self.hand_out(poll, now);
            } else if self.due(&poll) <= now {
                let _ = poll.reply.send(Ok(Batch::default()));
            } else {
                self.polls.push_back(poll);
            }
        }
    }

    /// How many messages `poll` may have now.
    fn quota(&self, poll: &Poll) -> usize {
        let free = poll.reader.map(|(id, window)| window.saturating_sub(self.ledger.held_by(id)));
        poll.max.min(free.unwrap_or(usize::MAX))
    }

    fn hand_out(&mut self, poll: Poll, now: Instant) {
        let room = Room { messages: self.quota(&poll), bytes: MAX_POLL_BYTES };
        let (reader, reply) = (poll.reader.map(|(id, _)| id), poll.reply);
        let floors = reader.map(|_| self.source.floors()).unwrap_or_default();
        self.has_delivered = true;
        let handouts = self.ledger.lease(room, reader, now);
        let qos = self.plan.spec.qos;
        if qos != Qos::AtLeastOnce {
            for handout in &handouts {
                self.ledger.settle(handout.lease, &Verdict::Ack, now);
            }
        }
        let batch = Batch { handouts, floors };
        if qos == Qos::AtMostOnce {
            self.commits.then(Sequel::Send(reply, batch), now);
        } else if let Err(Ok(unsent)) = reply.send(Ok(batch)) {
            for handout in unsent.handouts {
                self.ledger.settle(handout.lease, &Verdict::Return { delay: Duration::ZERO }, now);
            }
        }
    }

    fn obey(&mut self, command: Command) -> ControlFlow<End> {
        match command {
            Command::Poll(poll) if self.polls.len() >= limits::get().max_waiting_polls => {
                let _ = poll.reply.send(Err(too_many_polls()));
            }
            Command::Poll(poll) => self.polls.push_back(poll),
            Command::Leave(reader) => {
                let (delay, reason) = (Duration::ZERO, Some("its stream ended".into()));
                let is_draining = self.signals.draining.is_cancelled();
                let verdict = if is_draining {
                    Verdict::Return { delay }
                } else {
                    Verdict::Nack { delay, reason }
                };
                self.ledger.dismiss(reader, &verdict, Instant::now());
            }
            Command::Pass(passed) => {
                self.last_used = Instant::now();
                self.passed.add(passed);
                self.ledger.skip(&self.passed);
            }
            Command::Settle { leases, verdict, reply } => {
                let now = Instant::now();
                self.expire(now);
                self.last_used = now;
                let is_lost = |index: &usize| !self.ledger.settle(leases[*index], &verdict, now);
                let failed: Vec<_> = (0..leases.len()).filter(is_lost).collect();
                if matches!(verdict, Verdict::Ack) && failed.len() < leases.len() {
                    self.commits.then(Sequel::Confirm(reply, failed), now);
                } else {
                    let _ = reply.send(Ok(failed));
                }
            }
        }
        Continue(())
    }

    async fn admit(&mut self, arrivals: Vec<Arrival>) -> Result<()> {
        for mut arrival in arrivals {
            if self.passed.covers(&arrival.record.place) {
                self.source.settle(arrival.tag);
                self.commits.note_change(Instant::now());
                continue;
            }
            match self.plan.prepare(&mut arrival.record).await? {
                Fate::Deliver => self.ledger.admit(arrival, None),
                Fate::Faulty(reason) => self.ledger.admit(arrival, Some(reason)),
                Fate::Skip => {
                    self.plan.meter.filtered.inc();
                    self.source.settle(arrival.tag);
                    self.commits.note_change(Instant::now());
                }
            }
            // A backlog that is all filtered out would otherwise keep the thread to itself.
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    async fn hear(&mut self, event: Event) -> ControlFlow<End> {
        match event {
            Event::Messages(arrivals) => {
                if let Err(error) = self.admit(arrivals).await {
                    return Break(Some(error));
                }
            }
            Event::Fetched(_) | Event::Gone(_) => {}
            Event::Health(health) => self.health = Some(health),
            Event::Recalled(lanes) => {
                self.ledger.recall(lanes);
                self.recall_ends = Some(Instant::now() + HANDOVER);
            }
            Event::Lost(error) => return Break(error),
        }
        Continue(())
    }

    fn release(&mut self, release: Release) -> ControlFlow<End> {
        match release {
            Release::NotNow => {}
            Release::Failed => return Break(None),
            Release::Safe => {
                self.ledger.end_recall();
                self.source.release(0);
            }
        }
        Continue(())
    }

    fn apply_effects(&mut self, now: Instant) {
        for effect in self.ledger.take_effects() {
            self.commits.note_change(now);
            match effect {
                Effect::Settled(tag) => {
                    self.plan.meter.settled.inc();
                    self.source.settle(tag);
                }
                Effect::Failed(tag, failures) => {
                    self.source.note_attempts(tag, crate::broker::Attempts { failures, due: None })
                }
                Effect::Bury(doomed) => {
                    let plan = Arc::clone(&self.plan);
                    let burial =
                        async move { (doomed.tag, dead_letter::bury(&plan, &doomed).await) };
                    self.burials.push(burial.boxed());
                }
            }
        }
    }

    fn buried(&mut self, tag: Tag, result: &Result<()>) -> ControlFlow<End> {
        let failed_before = std::mem::replace(&mut self.burial_failed, result.is_err());
        if let (Err(error), false) = (result, failed_before) {
            let topic = &self.plan.spec.source.topic;
            tracing::warn!(%topic, "a dead letter cannot be published, and is kept: {error}");
        }
        self.ledger.buried(tag, result.is_err().then(|| Instant::now() + BURIAL_RETRY));
        Continue(())
    }
}
