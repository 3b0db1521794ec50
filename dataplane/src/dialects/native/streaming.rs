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

/// Reads from `reader` only while it is polled itself. It ends when the sidecar stops.
pub(super) fn events(reader: Reader, max: usize) -> impl Stream<Item = StreamEvent> {
    futures::stream::unfold(Some((reader, false)), move |state| async move {
        let (mut reader, has_failed) = state.filter(|(reader, _)| !reader.is_over())?;
        if has_failed {
            tokio::time::sleep(RETRY).await;
        }
        Some(match reader.next(PollRequest { max, wait: HEARTBEAT }).await {
            Ok(deliveries) if deliveries.is_empty() => {
                (StreamEvent::Heartbeat, Some((reader, false)))
            }
            Ok(deliveries) => (StreamEvent::Messages(deliveries), Some((reader, false))),
            Err(error) => {
                let is_final = matches!(
                    error.kind,
                    ErrorKind::Forbidden | ErrorKind::BadInput | ErrorKind::LeaseLost
                );
                (StreamEvent::Failed(error), (!is_final).then_some((reader, true)))
            }
        })
    })
}
