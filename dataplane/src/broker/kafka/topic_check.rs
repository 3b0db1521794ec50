//! Checks that a consumer's topic is reachable, and has not been recreated.

use std::{sync::Arc, time::Duration};

use rdkafka::{consumer::Consumer as _, error::RDKafkaErrorCode as Code};
use tokio::{
    task::{JoinHandle, spawn_blocking},
    time::Instant,
};

use super::{health::refused, member::GroupMember};
use crate::{
    broker::CONNECT_TIMEOUT,
    runtime::{error::Result, task::finished},
};

/// How often the topic id is checked. In a recreated topic librdkafka continues at its old offsets,
/// possibly without an error.
const ID_INTERVAL: Duration = Duration::from_secs(2);

pub(super) enum CheckResult {
    Health(Result<()>),
    /// The topic has been deleted and recreated.
    Replaced,
}

pub(super) struct TopicCheck {
    member: Arc<GroupMember>,
    id: Option<u32>,
    /// The client's error count when the topic was last verified.
    verified_at: Option<u64>,
    probing: Option<JoinHandle<Result<(u64, u32)>>>,
    identifying: Option<JoinHandle<Result<u32, Code>>>,
    identify_at: Instant,
    is_missing: bool,
}

impl TopicCheck {
    pub(super) fn new(member: Arc<GroupMember>) -> Self {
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

    /// Whether Kafka has reported the topic as unknown. Messages read now may be from a recreated
    /// one.
    pub(super) fn is_missing(&self) -> bool {
        self.is_missing
    }

    /// Handles an error that Kafka returned for the topic.
    pub(super) fn on_error(&mut self, code: Code) {
        if matches!(
            code,
            Code::UnknownTopicOrPartition
                | Code::UnknownTopic
                | Code::UnknownPartition
                | Code::UnknownTopicId
        ) {
            self.is_missing = true;
            self.member.context().health.record_error();
        }
    }

    /// Waits for the next result. Cancel-safe. It must be called again after each poll of the
    /// client.
    pub(super) async fn next(&mut self) -> Result<CheckResult> {
        loop {
            let error_count = self.member.context().health.error_count();
            if self.probing.is_none() && self.verified_at != Some(error_count) {
                let (member, known) = (Arc::clone(&self.member), self.id);
                let probe = move || probe(&member, known).map(|id| (error_count, id));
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
                        Ok(id) if self.is_other(id) => return Ok(CheckResult::Replaced),
                        Ok(_) => {}
                        Err(code) => self.on_error(code),
                    }
                }
            }
        }
    }

    fn is_other(&self, id: u32) -> bool {
        id != 0 && ![0, id].contains(&self.id())
    }

    fn probed(&mut self, result: Result<(u64, u32)>) -> CheckResult {
        self.verified_at = result.as_ref().ok().map(|(error_count, _)| *error_count);
        match result {
            Ok((_, id)) if self.is_other(id) => CheckResult::Replaced,
            Ok((_, id)) => {
                self.id.get_or_insert(id);
                self.is_missing = false;
                CheckResult::Health(Ok(()))
            }
            Err(error) => CheckResult::Health(Err(error)),
        }
    }
}

/// Waits for the topic, and returns its id. Blocks the thread.
fn probe(member: &GroupMember, known: Option<u32>) -> Result<u32> {
    member.context().health.probe(member.client.client(), &member.topic)?;
    match member.topic_id(CONNECT_TIMEOUT) {
        Ok(id) => Ok(id),
        Err(Code::UnsupportedFeature | Code::UnsupportedVersion) => Ok(0),
        Err(code) => known.ok_or_else(|| refused(&member.topic, code)),
    }
}
