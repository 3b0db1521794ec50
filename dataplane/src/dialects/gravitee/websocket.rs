//! The entrypoint WebSocket: bare messages in both directions.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::ws::{CloseFrame, Message as Frame, WebSocket, close_code},
    response::Response,
};
use bytes::Bytes;
use futures::{
    SinkExt, StreamExt,
    stream::{self, SplitSink, SplitStream},
};
use tokio::time::{Instant, timeout};
use weir_crds::resources::Entrypoint;

use super::{
    Call,
    failure::Failure,
    publishing::PublishTarget,
    reading::{ReadOptions, Reading, Sources},
};
use crate::{
    http::{budget::Reservation, upgrade},
    runtime::{error::ErrorKind, message::Message},
};

const BATCH: usize = 100;
/// The heartbeat interval, and the time limit for closing.
const HEARTBEAT: Duration = Duration::from_secs(15);
const MAX_REASON_BYTES: usize = 123;

pub(super) async fn open(
    sources: Option<&Sources>,
    target: Option<Arc<PublishTarget>>,
    mut call: Call,
) -> Result<Response, Failure> {
    let upgrade = upgrade::accept(&mut call.head).await?;
    let permit = call.stream_permit()?;
    // A caller with a grant for one direction gets that one.
    let may_publish = target.as_ref().map_or(Err(Failure::no_entrypoint()), |to| to.check(&call));
    let options = ReadOptions {
        entrypoint: Entrypoint::WebSocket,
        settings: None,
        last_id: None,
        window: BATCH,
    };
    let reading = match sources {
        Some(sources) => match sources.open(&call, options).await {
            Err(failure) if failure.is_forbidden() && may_publish.is_ok() => None,
            opened => Some(opened?),
        },
        None => may_publish.map(|()| None)?,
    };
    Ok(upgrade.on_upgrade(async move |socket| {
        serve_connection(socket, call, reading, target).await;
        drop(permit);
    }))
}

async fn serve_connection(
    socket: WebSocket,
    call: Call,
    reading: Option<Reading>,
    target: Option<Arc<PublishTarget>>,
) {
    let (mut sink, frames) = socket.split();
    let end = tokio::select! {
        biased;
        error = call.context.revoked() => Err(error.into()),
        end = publish_frames(frames, &call, target.as_deref()) => end,
        end = send_messages(&mut sink, reading) => end,
    };
    let (code, reason) = match &end {
        Ok(code) => (*code, ""),
        Err(failure) => (close_code::ERROR, failure.message()),
    };
    let reason = reason[..reason.floor_char_boundary(MAX_REASON_BYTES)].into();
    let closing = async {
        let _ = sink.send(Frame::Close(Some(CloseFrame { code, reason }))).await;
        sink.close().await
    };
    let _ = timeout(HEARTBEAT, closing).await;
}

/// Publishes each frame before it reads the next, so a closing handshake confirms all before it.
async fn publish_frames(
    mut frames: SplitStream<WebSocket>,
    call: &Call,
    target: Option<&PublishTarget>,
) -> Result<u16, Failure> {
    while let Some(frame) = frames.next().await {
        let frame = frame.map_err(|error| {
            ErrorKind::BadInput.because(format!("the frame is malformed or too large: {error}"))
        })?;
        if matches!(frame, Frame::Text(_) | Frame::Binary(_)) {
            let closed = || {
                ErrorKind::Forbidden
                    .because("this WebSocket is read-only; do not send messages on it")
            };
            let (target, body) = (target.ok_or_else(closed)?, frame.into_data());
            let _held = Reservation::new(body.len())?;
            target.publish(call, Message { body: Some(body), ..Message::default() }).await?;
        }
    }
    Ok(close_code::NORMAL)
}

async fn send_messages(
    sink: &mut SplitSink<WebSocket, Frame>,
    mut reading: Option<Reading>,
) -> Result<u16, Failure> {
    loop {
        let mut frames = Vec::new();
        match &mut reading {
            Some(reading) if reading.is_over() => return Ok(close_code::AGAIN),
            Some(reading) => {
                reading.confirm().await?;
                let items = reading.next(BATCH, Instant::now() + HEARTBEAT).await?;
                let bodies = items.iter().map(|item| item.record.message.body.clone());
                frames.extend(bodies.map(|body| Frame::Binary(body.unwrap_or_default())));
            }
            None => tokio::time::sleep(HEARTBEAT).await,
        }
        if frames.is_empty() {
            frames.push(Frame::Ping(Bytes::new()));
        }
        if sink.send_all(&mut stream::iter(frames).map(Ok)).await.is_err() {
            return Ok(close_code::NORMAL);
        }
    }
}
