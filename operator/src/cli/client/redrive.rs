//! `weir redrive`

use std::{collections::BTreeMap, num::NonZeroUsize};

use anyhow::Context;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use weir_crds::Span;

use super::{Sidecar, Target};
use crate::cli::{block_on, complain, count};

const PAGE: usize = 100;
const HEADER_PREFIX: &str = "weir-dead-letter-";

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
    /// Send them to this Topic, and not to the one that each came from
    #[arg(long, value_name = "TOPIC")]
    to: Option<String>,
    /// Stop after this many
    #[arg(short = 'n', long, value_name = "NUMBER")]
    count: Option<NonZeroUsize>,
    /// Stop once no dead letter has come for this long
    #[arg(long, value_name = "TIME", default_value = "10s")]
    idle: Span,
}

pub(crate) fn run(Args { letters, target }: Args) -> anyhow::Result<()> {
    let (sidecar, mut sent) = (target.connect()?, 0);
    let result = block_on(letters.send_back(&sidecar, &mut sent));
    complain(format_args!("sent {} back", count(sent, "message")));
    result
}

impl Letters {
    /// A letter is acknowledged only once its copy is confirmed. One that died after the start is
    /// left, since a message that fails again would otherwise go round for ever.
    async fn send_back(&self, sidecar: &Sidecar, sent: &mut usize) -> anyhow::Result<()> {
        let (started, limit) = (Timestamp::now(), self.count.map_or(usize::MAX, usize::from));
        let is_new = |letter: &Value| {
            let time = letter["timestamp"].as_str().and_then(|time| time.parse::<Timestamp>().ok());
            time.is_some_and(|time| time > started)
        };
        let (mut left_alone, mut last_sent) = (Vec::new(), tokio::time::Instant::now());
        while *sent < limit
            && let Some(wait) = self.idle.get().checked_sub(last_sent.elapsed())
        {
            let query = [("max", PAGE.min(limit - *sent).to_string()), ("body", "base64".into())];
            let mut by_origin: BTreeMap<String, Vec<Value>> = BTreeMap::new();
            for raw in sidecar.poll(&self.topic, wait, &query).await?.messages {
                let letter: Value = serde_json::from_str(raw.get())?;
                if is_new(&letter) {
                    left_alone.push(json!({"receipt": letter["receipt"]}));
                    continue;
                }
                let origin = self
                    .to
                    .as_deref()
                    .or(letter["headers"][format!("{HEADER_PREFIX}topic")].as_str());
                let origin = origin.with_context(|| {
                    format!(
                        "the message {} does not say where it came from; give --to",
                        letter["id"]
                    )
                })?;
                by_origin.entry(origin.to_owned()).or_default().push(letter);
            }
            for (origin, letters) in by_origin {
                sidecar.publish(&origin, letters.iter().map(revived).collect()).await?;
                *sent += letters.len();
                sidecar.settle(&self.topic, "ack", &letters).await?;
                last_sent = tokio::time::Instant::now();
            }
        }
        // Their leases may have expired, which gives them back as well.
        let _ = sidecar.settle(&self.topic, "nack", &left_alone).await;
        Ok(())
    }
}

/// The message as it was before it died, as a line of a batch.
fn revived(letter: &Value) -> String {
    let mut message = letter.clone();
    if let Some(headers) = message.get_mut("headers").and_then(Value::as_object_mut) {
        headers.retain(|name, _| !name.starts_with(HEADER_PREFIX));
    }
    format!("{message}\n")
}
