//! Axual's produce service.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    body::Body,
    response::{IntoResponse, Response},
};
use futures::future::OptionFuture;
use http::HeaderMap;
use serde::Deserialize;
use serde_json::json;
use tokio::{
    sync::{Mutex, Semaphore},
    time::{Instant, sleep, sleep_until, timeout_at},
};
use weir_crds::expr::schema::Part;

use super::{
    Call, headers,
    instances::Name,
    wire::{self, Data},
};
use crate::{
    delivery::Producer,
    runtime::{
        error::{ErrorKind, Result},
        message::{Header, Message, Place, now_millis},
        telemetry::traces,
    },
};

/// The pause before an unreachable broker is tried again.
const RETRY: Duration = Duration::from_millis(250);

/// Bounds the messages that are still being sent after their response.
static UNAWAITED: Semaphore = Semaphore::const_new(4096);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ProduceRequest {
    key_message: Data,
    value_message: Data,
}

/// The producer of one UUID, configured by the headers of its first call.
pub(super) struct Instance {
    /// The lineage headers added to each of its messages.
    lineage: Vec<Header>,
    awaits_broker: bool,
    /// Held while sending, if messages must keep their order.
    order: Option<Mutex<()>>,
    delivery_time: Duration,
    linger: Duration,
    /// When the lingering messages are sent together.
    flush_at: parking_lot::Mutex<Instant>,
}

impl Instance {
    fn new(headers: &HeaderMap, application: &str) -> Result<Self> {
        let header = |name| headers::text(headers, name);
        let version = header("AXUAL-APPLICATION-VERSION")?.optional();
        let lineage =
            [("Axual-Producer-Id", Some(application)), ("Axual-Producer-Version", version)];
        let lineage = lineage.map(|(name, value)| Some(Header::new(name, value?.to_owned())));
        // A broker's confirmation covers its replicas, so SINGLE behaves like ALL.
        let strategies = [("NONE", false), ("SINGLE", true), ("ALL", true)];
        let keeps_order =
            header("AXUAL-ORDER-STRATEGY")?.one_of(&[("KEEPING", true), ("LOSING", false)])?;
        Ok(Self {
            lineage: lineage.into_iter().flatten().collect(),
            awaits_broker: header("AXUAL-ACKNOWLEDGE-STRATEGY")?.one_of(&strategies)?.or(true),
            order: keeps_order.or(false).then(Mutex::default),
            delivery_time: header("AXUAL-MAXIMUM-DELIVERY-TIME")?.millis(50..=60_000, 30_000)?,
            linger: header("AXUAL-LINGER-DELIVERY-TIME")?.millis(0..=2000, 50)?,
            flush_at: Instant::now().into(),
        })
    }

    /// The send order is the order in which these futures are first polled.
    async fn send(&self, producer: &Producer, message: Message) -> Result<Place> {
        let flush_at = self.next_flush();
        let deadline = flush_at + self.delivery_time;
        let late = |kind: ErrorKind, outcome| {
            let time = self.delivery_time;
            kind.because(format!("the delivery time of {time:?} passed, and {outcome}"))
        };
        let turn = OptionFuture::from(self.order.as_ref().map(Mutex::lock));
        let _turn = timeout_at(deadline, turn).await.map_err(|_| {
            late(ErrorKind::Unavailable, "earlier messages held this one back; send it again")
        })?;
        if !self.linger.is_zero() {
            sleep_until(flush_at).await;
        }
        loop {
            let sent = timeout_at(deadline, producer.publish_one(message.clone())).await;
            match sent.map_err(|_| late(ErrorKind::OutcomeUnknown, "the outcome is unknown"))? {
                Err(error)
                    if error.kind == ErrorKind::Unavailable
                        && Instant::now() + RETRY < deadline =>
                {
                    sleep(RETRY).await;
                }
                result => return result,
            }
        }
    }

    fn next_flush(&self) -> Instant {
        let (mut flush_at, now) = (self.flush_at.lock(), Instant::now());
        if *flush_at <= now {
            *flush_at = now + self.linger;
        }
        *flush_at
    }
}

pub(super) async fn serve(call: &Call<'_>, body: Body) -> Result<Response> {
    let producer = Arc::clone(call.context.caller.producer(call.wanted())?);
    let headers = &call.head.headers;
    let uuid = headers::text(headers, "AXUAL-PRODUCER-UUID")?.required()?.to_owned();
    let application = headers::text(headers, "AXUAL-APPLICATION-ID")?.required()?;
    let new = Instance::new(headers, application)?;
    let (request, held) = wire::read::<ProduceRequest>(call, body, "ProduceRequest").await?;
    let key = request.key_message.encode(Part::Key, producer.avro(Part::Key)).await?;
    let body = request.value_message.encode(Part::Value, producer.avro(Part::Value)).await?;

    let name = Name { topic: producer.topic.clone(), group: call.group(application), uuid };
    let instance = call.proxy.producers.get(&producer.subscription, name, new)?;
    let message = Message { key, headers: instance.lineage.clone(), body, ..Message::default() };
    let place = if instance.awaits_broker {
        instance.send(&producer, message).await?.in_log()
    } else {
        producer.check(message.clone()).await?;
        let busy = |_| ErrorKind::SlowDown.because("too many messages are in flight; slow down");
        let held = (held, UNAWAITED.try_acquire().map_err(busy)?);
        let mut sending = Box::pin(traces::in_request(async move {
            if let Err(error) = instance.send(&producer, message).await {
                tracing::warn!(topic = %producer.topic, "a message sent with NONE failed: {error}");
            }
            drop(held);
        }));
        if futures::poll!(&mut sending).is_pending() {
            tokio::spawn(sending);
        }
        None
    };
    let (partition, offset) = place.unzip();
    let answer = json!({
        "cluster": call.proxy.cluster,
        "stream": call.stream,
        "partition": partition,
        "offset": offset,
        "timestamp": now_millis(),
    });
    Ok(Json(answer).into_response())
}
