//! The native API's consume call: a poll, server-sent events or a WebSocket.

use axum::{Json, response::IntoResponse};
use http::{
    HeaderName,
    header::{CACHE_CONTROL, CONTENT_TYPE},
};
use serde::Serialize;

use super::{
    Call, HandlerResult,
    grants::consumer,
    query::Parameters,
    sse, websocket,
    wire::{Outgoing, View},
};
use crate::{
    delivery::{Delivery, ReadFrom, Reader},
    http::{
        accept,
        cloud_events::{self, Event},
        upgrade,
    },
    runtime::error::ErrorKind,
};

const CURSOR: HeaderName = HeaderName::from_static("weir-cursor");
/// The approximate JSON overhead of each message in a response.
const FRAME_BYTES: usize = 256;

#[derive(Serialize)]
struct Page<'a> {
    messages: Vec<Outgoing<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cursor: Option<&'a str>,
}

pub(super) async fn consume(call: Call) -> HandlerResult {
    let parameters = Parameters::of(&call.head.uri)?;
    if upgrade::is_asked_for(&call.head.headers) {
        return websocket::open(call, &parameters).await;
    }
    let demand = parameters.demand();
    if demand.max == 0 {
        return Err(ErrorKind::BadInput.because("max=0 asks for nothing; give 1 or more").into());
    }
    let (consumer, seek) = (consumer(&call, &parameters).await?, parameters.seek()?);
    let view = View::new(&consumer, parameters.body);
    if accept::names(&call.head.headers, "text/event-stream") {
        return sse::open(&call, consumer, seek, demand.max, view);
    }

    let (deliveries, cursor) = if let Some(seek) = seek {
        let mut reader = Reader::new(consumer, ReadFrom::Replay(seek), demand.max);
        (reader.next(demand).await?, Some(reader.cursor().to_string()))
    } else {
        (consumer.poll(demand).await?, None)
    };
    let uncached = [(CACHE_CONTROL, "no-store")];
    if accept::names(&call.head.headers, cloud_events::BATCH) {
        let events: Vec<_> = deliveries.iter().map(|delivery| event(delivery, &view)).collect();
        let cursor = cursor.map(|cursor| [(CURSOR, cursor)]);
        return Ok(
            (uncached, [(CONTENT_TYPE, cloud_events::BATCH)], cursor, Json(events)).into_response()
        );
    }
    let messages = deliveries.iter().map(|delivery| view.show(delivery)).collect();
    // Growing a large response step by step would copy it several times.
    let sizes = deliveries.iter().map(|delivery| delivery.record.message.size() + FRAME_BYTES);
    let mut page = Vec::with_capacity(sizes.sum());
    // Writing to a vector cannot fail.
    let _ = serde_json::to_writer(&mut page, &Page { messages, cursor: cursor.as_deref() });
    Ok((uncached, [(CONTENT_TYPE, "application/json")], page).into_response())
}

fn event(delivery: &Delivery, view: &View) -> Event {
    let mut event = Event::of(&delivery.record, &view.topic);
    event.set("weirdeliverycount", delivery.count);
    if let Some(receipt) = &delivery.receipt {
        event.set("weirreceipt", receipt);
    }
    event
}
