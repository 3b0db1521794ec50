//! The readiness states of a resource, and the one place where they become conditions and Events.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use weir_crds::{
    Fault, Reason,
    resources::{PAUSED_ANNOTATION, Progress},
};

use super::api_writer::EventContent;
use crate::{
    cluster::names,
    provision::{Failure, Warning},
};

const READY: &str = "Ready";
const WARNING: &str = "Warning";
const FAULTS_SHOWN: usize = 3;

/// A resource's state, with its reason and message.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Readiness {
    state: State,
    reason: String,
    message: String,
    warning: Option<Warning>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Ready,
    /// It resolves itself when another resource appears or a retry succeeds.
    Reconciling,
    /// Only a change of the spec helps.
    Stalled,
    Paused,
}

impl Readiness {
    fn new(state: State, reason: &(impl ToString + ?Sized), message: impl Into<String>) -> Self {
        Self { state, reason: reason.to_string(), message: message.into(), warning: None }
    }

    pub(super) fn ready(message: impl Into<String>) -> Self {
        Self::new(State::Ready, READY, message)
    }

    pub(super) fn waiting(reason: &str, message: impl Into<String>) -> Self {
        Self::new(State::Reconciling, reason, message)
    }

    /// Waits for another resource, which reports its own problem.
    pub(super) fn depending(message: impl Into<String>) -> Self {
        Self::new(State::Reconciling, &Reason::DependencyNotReady, message)
    }

    pub(super) fn paused() -> Self {
        let message = format!("paused; remove the annotation {PAUSED_ANNOTATION} to resume");
        Self::new(State::Paused, "Paused", message)
    }

    /// Stalled if any of `faults` needs a change of the spec, and waiting otherwise.
    pub(super) fn of_faults(faults: &[Fault]) -> Option<Self> {
        let mut faults: Vec<_> = faults.iter().collect();
        faults.sort_by_key(|fault| fault.reason.is_waiting());
        let reason = faults.first()?.reason;
        let state = if reason.is_waiting() { State::Reconciling } else { State::Stalled };
        Some(Self::new(state, &reason, summarize(&faults)))
    }

    pub(super) fn of_failure(failure: &Failure) -> Self {
        match failure {
            Failure::Stalled(fault) => Self::new(State::Stalled, &fault.reason, fault.to_string()),
            Failure::Retry(cause) => Self::waiting(names::PROVISIONING_FAILED, cause),
        }
    }

    /// The same state, with one condition for all `warnings`.
    pub(super) fn with_warnings(self, warnings: &[&Warning]) -> Self {
        let messages: Vec<_> = warnings.iter().map(|warning| &warning.message).collect();
        let first = warnings.first();
        Self {
            warning: first.map(|it| Warning { reason: it.reason, message: summarize(&messages) }),
            ..self
        }
    }

    /// Whether the broker has refused the spec, for good or for now.
    pub(super) fn is_refusal(&self) -> bool {
        self.state == State::Stalled || self.reason == names::PROVISIONING_FAILED
    }

    /// The same problem, reported as the reason that a deletion is blocked.
    pub(super) fn holding_up_deletion(mut self) -> Self {
        self.message = format!(
            "deletion waits: {}. To skip the clean-up, remove the finalizer {}",
            self.message.trim_end_matches('.'),
            names::FINALIZER
        );
        self
    }

    pub(super) fn is_ready(&self) -> bool {
        self.state == State::Ready
    }

    /// Writes the conditions into `progress`, which is unchanged if they are the same as before.
    /// Returns the Event to publish for the change, if any.
    pub(super) fn apply(
        &self,
        progress: &mut Progress,
        generation: Option<i64>,
    ) -> Option<EventContent> {
        let (ready, abnormal) = match self.state {
            State::Ready => ("True", None),
            State::Reconciling => ("False", Some("Reconciling")),
            State::Stalled => ("False", Some("Stalled")),
            State::Paused => ("Unknown", None),
        };
        let before = std::mem::take(&mut progress.conditions);
        let earlier = |type_: &str| before.iter().find(|condition| condition.type_ == type_);
        let states = [(READY, ready)].into_iter().chain(abnormal.map(|type_| (type_, "True")));
        let states = states.map(|(type_, status)| (type_, status, &*self.reason, &self.message));
        let warning = self.warning.as_ref().map(|it| (WARNING, "True", it.reason, &it.message));
        for (type_, status, reason, message) in states.chain(warning) {
            let since = earlier(type_).filter(|condition| condition.status == status);
            progress.conditions.push(Condition {
                type_: type_.to_owned(),
                status: status.to_owned(),
                reason: reason.to_owned(),
                message: message.clone(),
                observed_generation: generation,
                last_transition_time: since
                    .map_or_else(|| Time(Timestamp::now()), |c| c.last_transition_time.clone()),
            });
        }
        progress.observed_generation = generation;
        let is_new =
            |it: &&Warning| earlier(WARNING).is_none_or(|before| before.message != it.message);
        let warning = self.warning.as_ref().filter(is_new);
        let warning = warning.map(|it| EventContent::warning(it.reason, &it.message));
        warning.or_else(|| self.content(earlier(READY), generation))
    }

    /// An Event is published where a problem starts, and when it ends. A resource that is ready at
    /// once, or only waits for another, gets none, because there may be thousands.
    fn content(&self, before: Option<&Condition>, generation: Option<i64>) -> Option<EventContent> {
        let follows = |reason: &str| reason == Reason::DependencyNotReady.to_string();
        let same_reason = before.is_some_and(|before| before.reason == self.reason);
        match self.state {
            State::Ready => before
                .filter(|before| !same_reason && !follows(&before.reason))
                .map(|_| EventContent::normal(&self.reason, &self.message)),
            State::Paused => {
                (!same_reason).then(|| EventContent::normal(&self.reason, &self.message))
            }
            State::Reconciling | State::Stalled => {
                let known =
                    same_reason && before.is_some_and(|c| c.observed_generation == generation);
                (!known && !follows(&self.reason))
                    .then(|| EventContent::warning(&self.reason, &self.message))
            }
        }
    }
}

/// The first few of `items` on one line.
fn summarize(items: &[impl ToString]) -> String {
    let mut lines: Vec<_> = items.iter().take(FAULTS_SHOWN).map(ToString::to_string).collect();
    if items.len() > FAULTS_SHOWN {
        lines.push(format!("and {} more", items.len() - FAULTS_SHOWN));
    }
    lines.join(" | ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn states(progress: &Progress) -> Vec<(&str, &str)> {
        progress.conditions.iter().map(|c| (c.type_.as_str(), c.status.as_str())).collect()
    }

    #[test]
    fn the_same_readiness_twice_is_no_change_and_no_event() {
        let (mut progress, readiness) = (Progress::default(), Readiness::waiting("NotFound", "no"));
        assert!(readiness.apply(&mut progress, Some(1)).is_some());
        let first = progress.clone();
        assert!(readiness.apply(&mut progress, Some(1)).is_none());
        assert_eq!(progress, first);
    }

    #[test]
    fn a_stall_outranks_a_wait_and_goes_with_its_cause() {
        let faults = [Reason::NotFound, Reason::Invalid].map(|r| Fault::new(r, "spec", "cause"));
        let mut progress = Progress::default();
        Readiness::of_faults(&faults).unwrap().apply(&mut progress, Some(1));
        assert_eq!(states(&progress), [("Ready", "False"), ("Stalled", "True")]);
        assert!(Readiness::ready("fine").apply(&mut progress, Some(2)).is_some());
        assert_eq!(states(&progress), [("Ready", "True")]);
        assert_eq!(progress.observed_generation, Some(2));
    }
}
