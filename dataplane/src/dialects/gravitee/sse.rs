//! Gravitee's SSE entrypoint: messages as server-sent events.

use std::{convert::Infallible, fmt::Write, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures::{StreamExt, stream};
use http::header::{CACHE_CONTROL, CONNECTION, CONTENT_TYPE};
use tokio::time::Instant;
use weir_crds::resources::{Entrypoint, GraviteeSettings};

use super::{
    Call,
    failure::Failure,
    item::{Parts, Shown},
    reading::{ReadOptions, Reading, Sources},
};
use crate::runtime::error::Result;

const WINDOW: usize = 100;

pub(super) async fn open(
    sources: &Sources,
    settings: &GraviteeSettings,
    call: &Call,
) -> Result<Response, Failure> {
    let permit = call.stream_permit()?;
    let last_id = call.head.headers.get("last-event-id");
    let last_id = last_id.map(|id| String::from_utf8_lossy(id.as_bytes()));
    let options = ReadOptions {
        entrypoint: Entrypoint::Sse,
        settings: Some(settings),
        last_id: last_id.as_deref(),
        window: WINDOW,
    };
    let (own, reading) = (&settings.sse, sources.open(call, options).await?);
    let parts = Parts { headers: own.headers_as_comment, metadata: own.metadata_as_comment };
    let heartbeat = own.heartbeat().get();
    let events = stream::unfold(Some((reading, permit)), move |open| async move {
        let (mut reading, permit) = open?;
        Some(match next(&mut reading, parts, heartbeat).await {
            Ok(Some(events)) => (events, Some((reading, permit))),
            Ok(None) => ("event: goaway\ndata: Stopping, please reconnect\n\n".to_owned(), None),
            Err(error) => (event("error", &Shown::of_failure(&error.into())), None),
        })
    });
    // Randomised, so that the clients of a stopping pod do not all reconnect at once.
    let retry = format!("retry: {}\n\n", fastrand::u32(1000..30_000));
    let body = Body::from_stream(stream::iter([retry]).chain(events).map(Ok::<_, Infallible>));
    let headers = [
        (CONTENT_TYPE, "text/event-stream;charset=UTF-8"),
        (CACHE_CONTROL, "no-cache"),
        (CONNECTION, "keep-alive"),
    ];
    Ok((headers, [("x-accel-buffering", "no")], body).into_response())
}

/// The next events, or `None` once the sidecar stops. It is called after the previous ones were
/// written.
async fn next(reading: &mut Reading, parts: Parts, heartbeat: Duration) -> Result<Option<String>> {
    reading.confirm().await?;
    let items = reading.next(WINDOW, Instant::now() + heartbeat).await?;
    if items.is_empty() {
        return Ok((!reading.is_over()).then(|| ":\n\n".to_owned()));
    }
    Ok(Some(items.iter().map(|item| event("message", &item.show(parts))).collect()))
}

/// Line breaks in a message cannot end its event or inject a field.
fn event(name: &str, item: &Shown<'_>) -> String {
    let mut event = item.id.map(|id| format!("id: {id}\n")).unwrap_or_default();
    let _ = writeln!(event, "event: {name}");
    for line in item.content.replace("\r\n", "\n").split(['\r', '\n']) {
        let _ = writeln!(event, "data: {line}");
    }
    for (name, value) in
        [item.header_texts(","), item.metadata_texts()].into_iter().flatten().flatten()
    {
        let _ = writeln!(event, ":{}", format!("{name}: {value}").replace(['\r', '\n'], " "));
    }
    event + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_line_break_in_a_body_or_a_header_adds_a_field() {
        let item = Shown {
            id: None,
            content: "a\rid: 1".into(),
            headers: Some([("b\nid", vec!["c\r\rid: 2".into()])].into()),
            metadata: None,
        };
        let expected = "event: message\ndata: a\ndata: id: 1\n:b id: c  id: 2\n\n";
        assert_eq!(event("message", &item), expected);
    }
}
