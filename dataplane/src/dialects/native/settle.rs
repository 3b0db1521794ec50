//! The native API's ack, nack and extend calls.

use std::collections::BTreeMap;

use axum::response::IntoResponse;
use http::StatusCode;
use serde::Deserialize;
use weir_crds::{HumanDuration, resources::MAX_ACK_TIMEOUT};

use super::{Call, HandlerResult, Problem};
use crate::{
    delivery::{Consumer, Disposition, MAX_REASON_BYTES, ReceiptError},
    runtime::{
        error::{ErrorKind, Result},
        json, limits,
    },
};

/// The last segment of a path that settles messages.
#[derive(Clone, Copy, Debug)]
pub(super) enum Settling {
    Ack,
    Nack,
    Extend,
}

impl Settling {
    pub(super) const ALL: [(&str, Self); 3] =
        [("ack", Self::Ack), ("nack", Self::Nack), ("extend", Self::Extend)];
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an object with receipts")]
pub(super) struct Settlement {
    receipts: Vec<String>,
    delay: Option<HumanDuration>,
    reason: Option<String>,
    ack_timeout: Option<HumanDuration>,
}

impl Settlement {
    fn disposition(&self, settling: Settling) -> Result<Disposition> {
        let Self { receipts, delay, reason, ack_timeout } = self;
        let most = limits::get().max_batch_messages;
        if receipts.len() > most {
            let cause = format!(
                "a request settles at most {most} receipts; split it, or raise --max-batch-messages"
            );
            return Err(ErrorKind::TooLarge.because(cause));
        }
        let bounded = |span: HumanDuration| span.min(MAX_ACK_TIMEOUT).get();
        match (settling, delay, reason, ack_timeout) {
            (Settling::Ack, None, None, None) => Ok(Disposition::Ack),
            (Settling::Extend, None, None, timeout) => {
                Ok(Disposition::Extend(timeout.map(bounded)))
            }
            (Settling::Nack, delay, reason, None) => {
                let reason =
                    reason.as_ref().map(|r| r[..r.floor_char_boundary(MAX_REASON_BYTES)].into());
                Ok(Disposition::nack(delay.map(bounded), reason))
            }
            _ => Err(ErrorKind::BadInput
                .because("delay and reason go only with nack, and ackTimeout only with extend")),
        }
    }

    pub(super) async fn apply(
        &self,
        settling: Settling,
        consumer: &Consumer,
    ) -> Result<(), Problem> {
        let receipts = &self.receipts;
        let failed = consumer.settle(receipts, &self.disposition(settling)?).await?;
        if failed.is_empty() {
            return Ok(());
        }
        let mut causes = BTreeMap::new();
        for (_, refusal) in &failed {
            *causes.entry(refusal).or_insert(0) += 1;
        }
        let total = receipts.len();
        let explain = |(refusal, count): (&ReceiptError, usize)| {
            format!("{count} of {total} receipts settled nothing: {}", refusal.explain())
        };
        let error = ErrorKind::LeaseLost
            .because(causes.into_iter().map(explain).collect::<Vec<_>>().join(". "));
        let failed: Vec<_> = failed.iter().filter_map(|(index, _)| receipts.get(*index)).collect();
        Err(Problem::from(error).with("failed", failed))
    }
}

pub(super) async fn settle(call: Call, settling: Settling) -> HandlerResult {
    let body = call.body().await?;
    let settlement: Settlement = json::parse(json::without_bom(&body.bytes)).map_err(|error| {
        ErrorKind::BadInput.because(format!(r#"{error}; send {{"receipts": ["..."]}}"#))
    })?;
    settlement
        .apply(settling, call.caller.consumer_for_receipts(call.wanted(), &settlement.receipts)?)
        .await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
