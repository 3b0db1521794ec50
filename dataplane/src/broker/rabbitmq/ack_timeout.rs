//! Learns RabbitMQ's `consumer_timeout`, which it reveals only by taking messages back.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use lapin::{Connection, Event};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::connection::refusal;

const DEFAULT: Duration = Duration::from_mins(30);
/// Copies cannot be renewed faster than this allows.
const SHORTEST: Duration = Duration::from_millis(600);

#[derive(Clone, Default)]
pub(super) struct AckTimeout(Arc<Mutex<Option<Duration>>>);

impl AckTimeout {
    pub(super) fn get(&self) -> Duration {
        self.0.lock().unwrap_or(DEFAULT).max(SHORTEST)
    }

    /// Records that RabbitMQ took back a message that was held for at most `time`.
    pub(super) fn record(&self, time: Duration) {
        tracing::warn!(
            "RabbitMQ took back the messages of a channel after its consumer_timeout of \
             {time:?} or less, so another replica may get one that is leased. Messages that are held that \
             long now move to the holding queue in time. Raise consumer_timeout to 15m or more, to \
             prevent this after each start"
        );
        let mut observed = self.0.lock();
        *observed = Some(observed.unwrap_or(DEFAULT).min(time));
    }

    /// Watches `connection` for the errors in which RabbitMQ before 4.3 names its timeout.
    pub(super) fn observe(&self, connection: &Connection) -> AbortOnDropHandle<()> {
        let this = self.clone();
        let listener = connection.events_listener().for_each(move |event| {
            if let Event::Error(error) = event
                && let Some(timeout) = refusal(&error).as_deref().and_then(timeout_in)
            {
                this.record(timeout);
            }
            std::future::ready(())
        });
        AbortOnDropHandle::new(tokio::spawn(listener))
    }
}

/// The time in `… timed out. Timeout value used: 1800000 ms. This timeout value can be …`.
fn timeout_in(reason: &str) -> Option<Duration> {
    let (millis, _) = reason.split_once("Timeout value used: ")?.1.split_once(" ms")?;
    millis.parse().ok().map(Duration::from_millis)
}
