//! Learns RabbitMQ's `consumer_timeout`, which it reveals only when it closes a channel for
//! exceeding it.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use lapin::{Connection, Event};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::connection::refusal;

const DEFAULT: Duration = Duration::from_mins(30);
/// Copies cannot be renewed faster than this allows.
const SHORTEST: Duration = Duration::from_millis(600);

#[derive(Default)]
pub(super) struct AckTimeout {
    observed: Arc<Mutex<Option<Duration>>>,
    listener: Mutex<Option<AbortOnDropHandle<()>>>,
}

impl AckTimeout {
    pub(super) fn get(&self) -> Duration {
        self.observed.lock().unwrap_or(DEFAULT).max(SHORTEST)
    }

    /// Watches `connection` for timeout errors, replacing the previous connection.
    pub(super) fn observe(&self, connection: &Connection) {
        let observed = Arc::clone(&self.observed);
        let listener = connection.events_listener().for_each(move |event| {
            if let Event::Error(error) = event
                && let Some(timeout) = refusal(&error).as_deref().and_then(timeout_in)
            {
                tracing::warn!(
                    "RabbitMQ took back the messages of a channel after its consumer_timeout of \
                     {timeout:?}, so another replica may get one that is leased. Messages that are \
                     held that long now move to the holding queue in time. Raise consumer_timeout \
                     to 15m or more, to prevent this after each start"
                );
                let mut observed = observed.lock();
                *observed = Some(observed.map_or(timeout, |known| known.min(timeout)));
            }
            std::future::ready(())
        });
        *self.listener.lock() = Some(AbortOnDropHandle::new(tokio::spawn(listener)));
    }
}

/// The time in `… timed out. Timeout value used: 1800000 ms. This timeout value can be …`.
fn timeout_in(reason: &str) -> Option<Duration> {
    let (millis, _) = reason.split_once("Timeout value used: ")?.1.split_once(" ms")?;
    millis.parse().ok().map(Duration::from_millis)
}
