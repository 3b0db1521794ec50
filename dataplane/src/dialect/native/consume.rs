//! Polling, and settling what was polled.

use std::time::Duration;

use axum::{Json, extract::Query, response::IntoResponse};
use http::{HeaderValue, StatusCode, header::CACHE_CONTROL};
use serde::{Deserialize, Serialize};
use weir_crds::{Span, resources::MAX_ACK_TIMEOUT};

use super::{
    Answer, Call, Problem,
    wire::{Outgoing, topic_name},
};
use crate::{
    delivery::{Demand, Verdict},
    error::{ErrorKind, Result},
};

const DEFAULT_DEMAND: Demand = Demand { max: 100, wait: Duration::from_secs(5) };
/// A poll that asks for more gets this.
const MAX_DEMAND: Demand = Demand { max: 1000, wait: Duration::from_mins(5) };
const MAX_RECEIPTS: usize = 10_000;
const MAX_REASON_BYTES: usize = 1024;

#[derive(Deserialize)]
struct Parameters {
    max: Option<std::num::NonZeroUsize>,
    wait: Option<Span>,
}

#[derive(Serialize)]
struct Page<'a> {
    messages: Vec<Outgoing<'a>>,
}

pub(in crate::dialect) async fn poll(call: Call) -> Answer {
    let consumer = call.caller.consumer(call.wanted())?;
    let Query(Parameters { max, wait }) = Query::try_from_uri(&call.head.uri).map_err(|error| {
        let cause = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
        ErrorKind::BadInput.because(format!("{cause}; write the query as ?max=100&wait=5s"))
    })?;
    let demand = Demand {
        max: max.map_or(DEFAULT_DEMAND.max, usize::from).min(MAX_DEMAND.max),
        wait: wait.map_or(DEFAULT_DEMAND.wait, Span::get).min(MAX_DEMAND.wait),
    };
    let deliveries = consumer.poll(demand).await?;
    let topic = &topic_name(&consumer.topic, &consumer.subscription);
    let messages = deliveries.iter().map(|delivery| Outgoing { topic, delivery }).collect();
    let uncached = [(CACHE_CONTROL, HeaderValue::from_static("no-store"))];
    Ok((uncached, Json(Page { messages })).into_response())
}

/// The last segment of a path that settles messages.
#[derive(Clone, Copy, Debug)]
pub(in crate::dialect) enum Settling {
    Ack,
    Nack,
    Extend,
}

impl Settling {
    pub(in crate::dialect) const ALL: [(&str, Self); 3] =
        [("ack", Self::Ack), ("nack", Self::Nack), ("extend", Self::Extend)];
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an object with receipts")]
struct Settlement {
    receipts: Vec<String>,
    delay: Option<Span>,
    reason: Option<String>,
    ack_timeout: Option<Span>,
}

impl Settlement {
    fn verdict(&self, settling: Settling) -> Result<Verdict> {
        let Self { receipts, delay, reason, ack_timeout } = self;
        if receipts.len() > MAX_RECEIPTS {
            let cause = format!("a request settles at most {MAX_RECEIPTS} receipts; split it");
            return Err(ErrorKind::TooLarge.because(cause));
        }
        if let Some(span) = delay.max(ack_timeout).filter(|span| *span > MAX_ACK_TIMEOUT) {
            let cause = format!("{span} is too long; give {MAX_ACK_TIMEOUT} at most");
            return Err(ErrorKind::BadInput.because(cause));
        }
        match (settling, delay, reason, ack_timeout) {
            (Settling::Ack, None, None, None) => Ok(Verdict::Ack),
            (Settling::Extend, None, None, timeout) => Ok(Verdict::Extend(timeout.map(Span::get))),
            (Settling::Nack, delay, reason, None) => Ok(Verdict::Nack {
                delay: delay.map_or(Duration::ZERO, Span::get),
                reason: reason
                    .as_ref()
                    .map(|r| r[..r.floor_char_boundary(MAX_REASON_BYTES)].into()),
            }),
            _ => Err(ErrorKind::BadInput
                .because("delay and reason go only with nack, and ackTimeout only with extend")),
        }
    }
}

pub(in crate::dialect) async fn settle(call: Call, settling: Settling) -> Answer {
    let body = call.body().await?;
    let settlement: Settlement = serde_json::from_slice(&body.bytes).map_err(|error| {
        ErrorKind::BadInput.because(format!(r#"{error}; send {{"receipts": ["..."]}}"#))
    })?;
    let receipts = &settlement.receipts;
    let consumer = call.caller.settler(call.wanted(), receipts)?;
    let failed = consumer.settle(receipts, &settlement.verdict(settling)?).await?;
    if failed.is_empty() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    let error = ErrorKind::LeaseLost.because(format!(
        "{} of {} receipts have expired or are not this consumer's, and settled nothing; their \
         messages come again, so settle sooner, extend the lease, or raise ackTimeout",
        failed.len(),
        receipts.len()
    ));
    let failed: Vec<_> = failed.into_iter().filter_map(|index| receipts.get(index)).collect();
    Err(Problem::from(error).with("failed", failed))
}
