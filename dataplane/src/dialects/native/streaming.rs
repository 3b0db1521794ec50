//! The events that SSE and WebSocket streams share.

use std::time::Duration;

use futures::Stream;

use crate::{
    delivery::{Delivery, PollRequest, Reader},
    runtime::error::{Error, ErrorKind},
};

/// The heartbeat interval. It is below the usual idle timeouts of proxies.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(2);

pub(super) enum StreamEvent {
    Messages(Vec<Delivery>),
    Heartbeat,
    /// The stream continues after a temporary error, and ends after any other.
    Failed(Error),
}

/// Reads from `feed` only while it is polled itself. It ends when the sidecar stops.
pub(super) fn events(feed: Reader, max: usize) -> impl Stream<Item = StreamEvent> {
    futures::stream::unfold(Some((feed, false)), move |state| async move {
        let (mut feed, has_failed) = state.filter(|(feed, _)| !feed.is_over())?;
        if has_failed {
            tokio::time::sleep(RETRY).await;
        }
        Some(match feed.next(PollRequest { max, wait: HEARTBEAT }).await {
            Ok(deliveries) if deliveries.is_empty() => {
                (StreamEvent::Heartbeat, Some((feed, false)))
            }
            Ok(deliveries) => (StreamEvent::Messages(deliveries), Some((feed, false))),
            Err(error) => {
                let is_final = matches!(
                    error.kind,
                    ErrorKind::Forbidden | ErrorKind::BadInput | ErrorKind::LeaseLost
                );
                (StreamEvent::Failed(error), (!is_final).then_some((feed, true)))
            }
        })
    })
}
