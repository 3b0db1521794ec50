//! Server-sent events. The next messages are fetched only after the previous ones are written, so a
//! slow reader holds only its own window.

use std::{convert::Infallible, fmt::Write, sync::Arc};

use axum::{body::Body, response::IntoResponse};
use futures::{StreamExt, stream};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use super::{
    Call, HandlerResult, Problem,
    streaming::{StreamEvent, events},
    wire::View,
};
use crate::delivery::{Consumer, Cursor, Permit, ReadFrom, Reader, Seek};

pub(super) fn open(
    call: &Call,
    consumer: Arc<Consumer>,
    seek: Option<Seek>,
    window: usize,
    view: View,
) -> HandlerResult {
    let permit = Permit::for_stream(Some(&consumer.subscription))?;
    // An id that is not a cursor comes from a broker that cannot seek.
    let last = call.head.headers.get("last-event-id").and_then(|id| id.to_str().ok());
    let last: Option<Cursor> = last.filter(|id| !id.is_empty()).and_then(|id| id.parse().ok());
    let origin = match seek {
        Some(seek) => ReadFrom::Replay(last.map_or(seek, Seek::From)),
        None => ReadFrom::Live(last),
    };
    let frames = events(Reader::new(consumer, origin, window), window).map(move |events| {
        let _held_until_the_end = &permit;
        write(events, &view)
    });
    let frames =
        stream::iter(["retry: 1000\n\n".to_owned()]).chain(frames).map(Ok::<_, Infallible>);
    let headers = [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store")];
    // Asks a reverse proxy, such as nginx, not to buffer events.
    Ok((headers, [("x-accel-buffering", "no")], Body::from_stream(frames)).into_response())
}

fn write(events: StreamEvent, view: &View) -> String {
    let mut frames = String::new();
    match events {
        StreamEvent::Heartbeat => frames.push_str(":\n\n"),
        StreamEvent::Failed(error) => {
            frames.push_str("event: problem\n");
            data(&mut frames, &Problem::from(error));
        }
        StreamEvent::Messages(deliveries) => {
            for delivery in &deliveries {
                let id = delivery.cursor.as_ref().map(ToString::to_string);
                let id = id.unwrap_or_else(|| delivery.record.place.to_string());
                // The id of a message from another client may contain anything.
                let _ = writeln!(frames, "id: {}", id.escape_debug());
                data(&mut frames, &view.show(delivery));
            }
        }
    }
    frames
}

/// In JSON a line break can only be white space, so an event is always one line.
fn data(frames: &mut String, value: &impl serde::Serialize) {
    let json = serde_json::to_string(value).unwrap_or_default();
    let _ = write!(frames, "data: {}\n\n", json.replace(['\r', '\n'], " "));
}
