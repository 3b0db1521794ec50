//! Whether a consumer's topic can be reached, and is still the one that it began with.

use std::{sync::Arc, time::Duration};

use rdkafka::{consumer::Consumer as _, error::RDKafkaErrorCode as Code};
use tokio::{
    task::{JoinHandle, spawn_blocking},
    time::Instant,
};

use super::{client::refused, membership::Member};
use crate::{
    broker::CONNECT_TIMEOUT,
    runtime::{error::Result, task::finished},
};

/// librdkafka goes on at its old offsets in a topic that is made anew, and may say nothing.
const ID_INTERVAL: Duration = Duration::from_secs(2);

pub(super) enum Finding {
    Health(Result<()>),
    /// The topic has been deleted and made again.
    Replaced,
}

pub(super) struct TopicCheck {
    member: Arc<Member>,
    id: Option<u32>,
    /// The count of troubles at which the topic was last seen.
    verified_at: Option<u64>,
    probing: Option<JoinHandle<Result<(u64, u32)>>>,
    identifying: Option<JoinHandle<Result<u32, Code>>>,
    identify_at: Instant,
    is_missing: bool,
}

impl TopicCheck {
    pub(super) fn new(member: Arc<Member>) -> Self {
        Self {
            member,
            id: None,
            verified_at: None,
            probing: None,
            identifying: None,
            identify_at: Instant::now() + ID_INTERVAL,
            is_missing: false,
        }
    }

    /// The topic's id, or 0 while there is none.
    pub(super) fn id(&self) -> u32 {
        self.id.unwrap_or_default()
    }

    /// Whether what is read now may be of another topic, or cannot be read at all.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.is_missing
    }

    /// Takes note of an error that Kafka gave about the topic.
    pub(super) fn hear(&mut self, code: Code) {
        if matches!(
            code,
            Code::UnknownTopicOrPartition
                | Code::UnknownTopic
                | Code::UnknownPartition
                | Code::UnknownTopicId
        ) {
            self.is_missing = true;
            self.member.context().watch.suspect();
        }
    }

    /// Cancelling it loses nothing. It must be called anew after the client's events are served.
    pub(super) async fn next(&mut self) -> Result<Finding> {
        loop {
            let troubles = self.member.context().watch.troubles();
            if self.probing.is_none() && self.verified_at != Some(troubles) {
                let (member, known) = (Arc::clone(&self.member), self.id);
                let probe = move || probe(&member, known).map(|id| (troubles, id));
                self.probing = Some(spawn_blocking(probe));
            }
            let is_idle = self.probing.is_none() && self.identifying.is_none();
            if is_idle && self.identify_at <= Instant::now() {
                let member = Arc::clone(&self.member);
                self.identifying = Some(spawn_blocking(move || member.topic_id(CONNECT_TIMEOUT)));
            }
            tokio::select! {
                probed = finished(&mut self.probing) => return Ok(self.probed(probed?)),
                id = finished(&mut self.identifying) => {
                    self.identify_at = Instant::now() + ID_INTERVAL;
                    match id? {
                        Ok(id) if self.is_other(id) => return Ok(Finding::Replaced),
                        Ok(_) => {}
                        Err(code) => self.hear(code),
                    }
                }
            }
        }
    }

    fn is_other(&self, id: u32) -> bool {
        id != 0 && ![0, id].contains(&self.id())
    }

    fn probed(&mut self, result: Result<(u64, u32)>) -> Finding {
        self.verified_at = result.as_ref().ok().map(|(troubles, _)| *troubles);
        match result {
            Ok((_, id)) if self.is_other(id) => Finding::Replaced,
            Ok((_, id)) => {
                self.id.get_or_insert(id);
                self.is_missing = false;
                Finding::Health(Ok(()))
            }
            Err(error) => Finding::Health(Err(error)),
        }
    }
}

/// Waits for the topic, and gives its id. It blocks.
fn probe(member: &Member, known: Option<u32>) -> Result<u32> {
    member.context().watch.probe(member.client.client(), &member.topic)?;
    match member.topic_id(CONNECT_TIMEOUT) {
        Ok(id) => Ok(id),
        Err(Code::UnsupportedFeature | Code::UnsupportedVersion) => Ok(0),
        Err(code) => known.ok_or_else(|| refused(&member.topic, code)),
    }
}
