//! Plans and applies until the broker matches its desired state.

use std::time::Duration;

use tracing::Instrument;
use weir_dataplane::runtime::telemetry::traces;

use super::{BrokerError, Change, Failure, Failures, Goal, Inventory, Provisioner, Warnings};

/// The waits before each further read of the broker. Kafka's nodes learn of a write shortly after
/// the controller confirms it.
const PAUSES_MS: [u64; 8] = [10, 50, 100, 250, 500, 1000, 2000, 4000];

/// The result of [`Provisioner::converge`].
#[derive(Debug, Default)]
pub(crate) struct Outcome {
    /// The changes made, each once.
    pub(crate) changes: Vec<Change>,
    /// The resources that do not match their specs on the broker. All others do.
    pub(crate) failures: Failures,
    pub(crate) warnings: Warnings,
}

impl Provisioner {
    /// Plans and applies until nothing is left but failures, and logs each change.
    ///
    /// `record` is given this broker's inventory whenever it differs from the one before: ahead of
    /// each apply, and at the end. If it fails, nothing more is applied. A resource whose change
    /// fails is not tried again in this call.
    pub(crate) async fn converge<E, F>(
        &self,
        goal: Goal<'_>,
        mut record: impl FnMut(Inventory) -> F,
    ) -> Result<Outcome, E>
    where
        E: From<BrokerError>,
        F: Future<Output = Result<(), E>>,
    {
        let mut outcome = Outcome::default();
        let mut paused = goal.paused.clone();
        let mut stored = goal.recorded.clone();
        let broker = goal.desired.id.to_string();
        stored.retain(|_, entries| {
            entries.retain(|entry| entry.broker == broker);
            !entries.is_empty()
        });
        let mut current = stored.clone();
        let mut pauses = PAUSES_MS.into_iter();
        loop {
            let mut plan = self.plan(Goal { recorded: &current, paused: &paused, ..goal }).await?;
            if plan.inventory != stored {
                stored = plan.inventory.clone();
                record(stored.clone()).await?;
            }
            let pause = pauses.next().filter(|_| !plan.changes.is_empty());
            let Some(pause) = pause else {
                outcome.failures.append(&mut plan.failures);
                outcome.warnings = plan.warnings;
                for Change { owner, summary, .. } in plan.changes {
                    let message = format!("the broker does not show this change yet: {summary}");
                    outcome.failures.entry(owner).or_insert(Failure::Retry(message));
                }
                return Ok(outcome);
            };

            let changes = i64::try_from(plan.changes.len()).ok();
            let span = traces::span(|| tracing::info_span!("apply", weir.changes = changes));
            let applied = plan.apply().instrument(span).await;
            let earlier = outcome.changes.len();
            for change in applied.changes {
                if !outcome.changes[..earlier].contains(&change) {
                    tracing::info!(broker, "{}: {}", change.owner, change.summary);
                    outcome.changes.push(change);
                }
            }
            paused.extend(applied.failures.keys().cloned());
            outcome.failures.extend(applied.failures);
            current = applied.inventory;
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    }
}
