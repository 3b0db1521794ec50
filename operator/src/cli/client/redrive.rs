//! `weir redrive`: sends dead letters back to their topics.

use std::{collections::BTreeMap, num::NonZeroUsize};

use anyhow::{Context, bail};
use k8s_openapi::jiff::Timestamp;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use weir_crds::HumanDuration;

use super::{Problem, Sidecar, TIMEOUT, Target};
use crate::cli::{block_on, complain, count};

const PAGE: usize = 100;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    letters: Letters,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
struct Letters {
    /// The dead-letter Topic: NAME or NAMESPACE/NAME
    topic: String,
    /// Send them to this Topic instead of the one that each came from
    #[arg(long, value_name = "TOPIC")]
    to: Option<String>,
    /// Deliver each only to the Subscription and client id that failed it
    #[arg(long, conflicts_with = "to")]
    only_failed: bool,
    /// Send them with this routing key (RabbitMQ) or topic (MQTT, Solace) instead of their own
    #[arg(long, value_name = "ADDRESS")]
    address: Option<String>,
    /// Send them even if they would not reach the Subscription that failed them
    #[arg(long)]
    unchecked: bool,
    /// Stop after this many
    #[arg(short = 'n', long, value_name = "NUMBER")]
    count: Option<NonZeroUsize>,
    /// Stop once no dead letter has come for this long
    #[arg(long, value_name = "TIME", default_value = "10s")]
    idle: HumanDuration,
}

/// What the sidecar did in one call.
#[derive(Deserialize)]
struct Round {
    sent: usize,
    kept: Vec<Value>,
}

pub(crate) fn run(Args { letters, target }: Args) -> anyhow::Result<()> {
    let (sidecar, mut sent, mut kept) = (target.connect()?, 0, BTreeMap::new());
    let result = block_on(async {
        let result = letters.send_back(&sidecar, &mut sent, &mut kept).await;
        // Their leases may have expired, which also returns them to the topic.
        let _ = sidecar
            .settle(&letters.topic, "nack", &kept.values().cloned().collect::<Vec<_>>())
            .await;
        result
    });
    complain(format_args!("sent {} back", count(sent, "message")));
    result?;
    let mut failures = kept.iter().filter_map(|(id, letter)| Some((id, letter["error"].as_str()?)));
    let Some((id, cause)) = failures.next() else { return Ok(()) };
    let left = count(failures.count() + 1, "message");
    bail!("left {left} in {}, such as {id}: {cause}", letters.topic)
}

impl Letters {
    /// Messages that were dead-lettered after the start are left in place, or one that fails again
    /// would loop for ever. They stay leased until the end, so that the others are delivered.
    async fn send_back(
        &self,
        sidecar: &Sidecar,
        sent: &mut usize,
        kept: &mut BTreeMap<String, Value>,
    ) -> anyhow::Result<()> {
        let (started, limit) = (Timestamp::now(), self.count.map_or(usize::MAX, usize::from));
        let mut last_sent = tokio::time::Instant::now();
        while *sent < limit
            && let Some(wait) = self.idle.get().checked_sub(last_sent.elapsed())
        {
            let body = json!({
                "max": PAGE.min(limit - *sent), "wait": format!("{}ms", wait.as_millis()),
                "before": started.as_millisecond(), "to": self.to, "address": self.address,
                "onlyFailed": self.only_failed, "unchecked": self.unchecked,
            });
            let request = sidecar.request(Method::POST, &self.topic, "redrive")?;
            let answer = sidecar.send(request.timeout(TIMEOUT + wait).json(&body)).await;
            let is_too_old = |error: &anyhow::Error| {
                error.downcast_ref().is_some_and(|it: &Problem| it.detail.contains("is no route"))
            };
            let answer = match answer {
                Err(error) if is_too_old(&error) => Err(error).context("upgrade the sidecar"),
                answer => answer,
            };
            let round: Round = serde_json::from_str(&answer?)?;
            let id = |letter: &Value| letter["id"].as_str().unwrap_or_default().to_owned();
            kept.extend(round.kept.into_iter().map(|letter| (id(&letter), letter)));
            if round.sent > 0 {
                (*sent, last_sent) = (*sent + round.sent, tokio::time::Instant::now());
            }
        }
        Ok(())
    }
}
