//! Consuming, settling and producing on one WebSocket.
//!
//! Each frame is a JSON object with a `type`. Both directions have backpressure: messages are
//! fetched as the connection drains, and requests are read only while few are in flight.

use std::{pin::pin, sync::Arc};

use axum::extract::ws::{Message as Frame, WebSocket};
use bytes::Bytes;
use futures::{SinkExt, StreamExt, future::Either, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};

use super::{
    Call, HandlerResult, Problem, grants, produce,
    query::Parameters,
    settle::{Settlement, Settling},
    streaming::{HEARTBEAT, StreamEvent, events},
    wire::View,
};
use crate::{
    delivery::{Consumer, Permit, Producer, ReadFrom, Reader},
    http::{budget::Reservation, dialect::RequestContext, upgrade},
    runtime::error::{ErrorKind, Result},
};

const REQUESTS_AT_ONCE: usize = 32;

/// What the caller may do on this topic, or why not.
struct Rights {
    consumer: Result<Arc<Consumer>>,
    /// Locked while publishing, so that messages keep the order of their frames.
    producer: tokio::sync::Mutex<Result<Arc<Producer>>>,
    context: Option<RequestContext>,
    _permit: Permit,
}

pub(super) async fn open(mut call: Call, parameters: &Parameters) -> HandlerResult {
    let upgrade = upgrade::accept(&mut call.head).await?;
    let (window, seek) = (parameters.demand().max, parameters.seek()?);
    let producer = call.caller.producer(grants::wanted(&call, parameters)).cloned();
    let consumer = match window {
        0 => call.caller.consumer(grants::wanted(&call, parameters)).cloned(),
        _ => grants::consumer(&call, parameters).await,
    };
    let reading = match &consumer {
        Ok(consumer) if window > 0 => {
            let origin = seek.map_or(ReadFrom::Live(None), ReadFrom::Replay);
            Some((
                Reader::new(Arc::clone(consumer), origin, window),
                View::new(consumer, parameters.body),
            ))
        }
        Err(error) if producer.is_err() || (window > 0 && error.kind != ErrorKind::Forbidden) => {
            return Err(error.clone().into());
        }
        _ => None,
    };
    let holder = consumer.as_ref().map(|own| &own.subscription);
    let permit =
        Permit::for_stream(holder.or(producer.as_ref().map(|own| &own.subscription)).ok())?;
    let rights = Rights {
        consumer,
        producer: producer.into(),
        context: call.head.extensions.remove(),
        _permit: permit,
    };
    Ok(upgrade.on_upgrade(move |socket| serve_connection(socket, rights, reading, window)))
}

async fn serve_connection(
    socket: WebSocket,
    rights: Rights,
    reading: Option<(Reader, View)>,
    window: usize,
) {
    let (sink, frames) = socket.split();
    let sink = tokio::sync::Mutex::new(sink);
    let send = async |frames: Vec<Frame>| {
        sink.lock().await.send_all(&mut stream::iter(frames).map(Ok)).await.is_ok()
    };
    let requests =
        frames.take_while(|frame| std::future::ready(frame.is_ok())).filter_map(|frame| {
            std::future::ready(match frame {
                Ok(frame @ (Frame::Text(_) | Frame::Binary(_))) => Some(frame.into_data()),
                _ => None,
            })
        });
    let answering = requests.for_each_concurrent(REQUESTS_AT_ONCE, |request| async {
        send(vec![rights.answer(request).await]).await;
    });
    let sending = async {
        let mut batches = pin!(match reading {
            Some((reader, view)) =>
                Either::Left(events(reader, window).map(move |events| write(events, &view))),
            None =>
                Either::Right(stream::repeat(vec![Frame::Ping(Bytes::new())]).then(|ping| async {
                    tokio::time::sleep(HEARTBEAT).await;
                    ping
                })),
        });
        while let Some(frames) = batches.next().await
            && send(frames).await
        {}
    };
    let revoked =
        futures::future::OptionFuture::from(rights.context.as_ref().map(RequestContext::revoked));
    let last_words = tokio::select! {
        biased;
        Some(error) = revoked => vec![problem(None, &error.into())],
        () = answering => Vec::new(),
        () = sending => Vec::new(),
    };
    let closing = async {
        send(last_words).await;
        sink.lock().await.close().await
    };
    let _ = tokio::time::timeout(HEARTBEAT, closing).await;
}

#[derive(Serialize)]
struct Typed<'a, T> {
    #[serde(rename = "type")]
    kind: &'static str,
    #[serde(rename = "ref", skip_serializing_if = "Option::is_none")]
    reference: Option<&'a RawValue>,
    #[serde(flatten)]
    rest: T,
}

fn frame(kind: &'static str, reference: Option<&RawValue>, rest: impl Serialize) -> Frame {
    Frame::text(serde_json::to_string(&Typed { kind, reference, rest }).unwrap_or_default())
}

fn problem(reference: Option<&RawValue>, problem: &Problem) -> Frame {
    frame("problem", reference, serde_json::json!({"problem": problem}))
}

fn write(events: StreamEvent, view: &View) -> Vec<Frame> {
    match events {
        StreamEvent::Heartbeat => vec![Frame::Ping(Bytes::new())],
        StreamEvent::Failed(error) => vec![problem(None, &error.into())],
        StreamEvent::Messages(all) => {
            all.iter().map(|one| frame("message", None, view.show(one))).collect()
        }
    }
}

#[derive(Deserialize)]
struct Request<'a> {
    #[serde(rename = "type")]
    kind: String,
    /// A value that is echoed in the response.
    #[serde(rename = "ref", borrow)]
    reference: Option<&'a RawValue>,
    #[serde(borrow)]
    messages: Option<&'a RawValue>,
}

fn malformed(cause: impl std::fmt::Display) -> Problem {
    let remedy = "send an object whose type is produce, ack, nack or extend";
    ErrorKind::BadInput.because(format!("the frame is malformed ({cause}); {remedy}")).into()
}

impl Rights {
    async fn answer(&self, text: Bytes) -> Frame {
        let request = match serde_json::from_slice::<Request<'_>>(&text) {
            Ok(request) => request,
            Err(error) => return problem(None, &malformed(error)),
        };
        match self.handle_request(&request, &text).await {
            Ok(rest) => frame("ok", request.reference, rest),
            Err(refusal) => problem(request.reference, &refusal),
        }
    }

    async fn handle_request(&self, request: &Request<'_>, text: &Bytes) -> Result<Value, Problem> {
        let mut held = Reservation::new(text.len())?;
        if request.kind == "produce" {
            let list = request.messages.ok_or_else(|| malformed("it has no messages"))?;
            let mut messages = produce::read_list(list.get().as_bytes(), text)?;
            held.add_messages(produce::weight(&messages))?;
            let turn = self.producer.lock().await;
            let producer = turn.as_ref().map_err(Clone::clone)?;
            return produce::publish(producer, &mut messages, |results| {
                serde_json::to_value(results).unwrap_or_default()
            })
            .await;
        }
        let settling = Settling::ALL.into_iter().find(|(name, _)| *name == request.kind);
        let (_, settling) = settling.ok_or_else(|| malformed("its type is unknown"))?;
        let mut fields: serde_json::Map<_, _> =
            crate::runtime::json::parse(text).map_err(malformed)?;
        fields.retain(|name, _| name != "type" && name != "ref");
        let settlement: Settlement = serde_json::from_value(fields.into()).map_err(malformed)?;
        settlement.apply(settling, self.consumer.as_ref().map_err(Clone::clone)?).await?;
        Ok(serde_json::json!({}))
    }
}
