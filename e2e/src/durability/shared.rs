//! The state that a load shares with its producers and consumers.

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use fastrand::Rng;
use reqwest::RequestBuilder;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::history::History;
use crate::Api;

/// The header that holds a message's number.
pub(super) const NUMBER: &str = "number";
/// The pause after a request that failed.
pub(super) const RETRY: Duration = Duration::from_millis(100);

/// Producers slow down past this, so that no broker is asked to keep more than it is set up for.
const MAX_BACKLOG: usize = 20_000;
const ERRORS_KEPT: usize = 12;

/// How many messages a slow consumer polls at once, and how long it takes for each.
pub(super) const SLOW_POLL: (usize, Duration) = (10, Duration::from_secs(1));

/// How the consumers of a topic work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Pace {
    /// They settle each poll at once.
    #[default]
    Fast,
    /// They acknowledge a poll's messages in turn.
    Slow,
    Paused,
}

#[derive(Default)]
pub(super) struct Shared {
    pub(super) finishing: CancellationToken,
    /// The polls that slow consumers have not finished.
    pub(super) slow_polls: TaskTracker,
    /// How many they have begun that were full.
    full_slow_polls: AtomicUsize,
    pub(super) replicas: Mutex<Vec<Api>>,
    pub(super) paces: Mutex<HashMap<&'static str, Pace>>,
    history: Mutex<History>,
    /// Producers go at full speed until so many messages are confirmed.
    pub(super) quota: AtomicUsize,
    latest_errors: Mutex<VecDeque<String>>,
}

impl Shared {
    pub(super) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    pub(super) fn any_replica(&self, random: &mut Rng) -> Api {
        random.choice(&*self.replicas.lock().unwrap()).unwrap().clone()
    }

    pub(super) fn has_replica(&self, replica: &Api) -> bool {
        self.replicas.lock().unwrap().iter().any(|other| other.url() == replica.url())
    }

    pub(super) fn pace(&self, topic: &str) -> Pace {
        self.paces.lock().unwrap().get(topic).copied().unwrap_or_default()
    }

    /// Notes that a slow consumer begins on a poll of `count` messages.
    pub(super) fn note_slow_poll(&self, count: usize) {
        self.full_slow_polls.fetch_add(usize::from(count == SLOW_POLL.0), Ordering::Relaxed);
    }

    pub(super) fn full_slow_polls(&self) -> usize {
        self.full_slow_polls.load(Ordering::Relaxed)
    }

    pub(super) fn errors(&self) -> String {
        format!("The latest errors: {:#?}", self.latest_errors.lock().unwrap())
    }

    pub(super) fn wants_more(&self) -> bool {
        let history = self.history();
        history.confirmed() < self.quota.load(Ordering::Relaxed)
            && history.outstanding() < MAX_BACKLOG
    }

    /// The status and body of the response, if one came.
    pub(super) async fn send(&self, request: RequestBuilder) -> Option<(u16, String)> {
        let exchange = async {
            let response = request.send().await?;
            reqwest::Result::Ok((response.status().as_u16(), response.text().await?))
        };
        let answer = exchange.await;
        if !matches!(answer, Ok((200 | 204, _))) {
            let mut errors = self.latest_errors.lock().unwrap();
            errors.push_front(format!("{answer:?}").chars().take(400).collect());
            errors.truncate(ERRORS_KEPT);
        }
        answer.ok()
    }
}
