//! `weir consume`: prints the messages of a topic.

use std::{io::ErrorKind, num::NonZeroUsize, time::Duration};

use serde_json::Value;
use tokio::io::AsyncWriteExt;
use weir_crds::HumanDuration;

use super::{Sidecar, Target, body_of};
use crate::cli::block_on;

const PAGE: usize = 100;
const WAIT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
struct Reading {
    /// The Topic: NAME or NAMESPACE/NAME
    topic: String,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "NUMBER")]
    count: Option<NonZeroUsize>,
    /// Stop once no message has come for this long
    #[arg(long, value_name = "TIME")]
    idle: Option<HumanDuration>,
    /// Replay from a time, or from this long ago, without moving the Subscription's position
    #[arg(long, value_name = "TIME", conflicts_with = "client_id")]
    since: Option<String>,
    /// Read as a named consumer, which gets its own copy of every message
    #[arg(long, value_name = "NAME")]
    client_id: Option<String>,
    /// Print each whole message as a line of JSON, not just its body
    #[arg(long)]
    envelope: bool,
}

pub(crate) fn run(Args { reading, target }: Args) -> anyhow::Result<()> {
    block_on(reading.print(&target.connect()?))
}

impl Reading {
    /// A message is acknowledged only once it has been written out.
    async fn print(&self, sidecar: &Sidecar) -> anyhow::Result<()> {
        let mut left = self.count.map_or(usize::MAX, usize::from);
        let mut from = self.since.clone().map(|since| ("since", since));
        let (mut out, mut last_message) = (tokio::io::stdout(), tokio::time::Instant::now());
        while left > 0 {
            let mut query = vec![("max", left.min(PAGE).to_string())];
            query.extend(from.clone());
            query.extend(self.client_id.clone().map(|id| ("clientId", id)));
            query.extend((!self.envelope).then(|| ("body", "base64".to_owned())));
            let patience = self.idle.map(|idle| idle.get().saturating_sub(last_message.elapsed()));
            let page =
                sidecar.poll(&self.topic, patience.unwrap_or(WAIT).min(WAIT), &query).await?;
            from = page.cursor.map(|cursor| ("cursor", cursor));
            if page.messages.is_empty() && patience.is_some_and(|patience| patience <= WAIT) {
                break;
            }

            let (mut text, mut messages) = (Vec::new(), Vec::new());
            for raw in &page.messages {
                let message: &Value = messages.push_mut(serde_json::from_str(raw.get())?);
                // In JSON a line break can only be white space.
                let one_line = || Ok(raw.get().replace(['\r', '\n'], " ").into_bytes());
                text.extend(if self.envelope { one_line() } else { body_of(message) }?);
                text.push(b'\n');
                last_message = tokio::time::Instant::now();
            }
            if let Err(error) = async { out.write_all(&text).await.and(out.flush().await) }.await {
                sidecar.settle(&self.topic, "nack", &messages).await?;
                return if error.kind() == ErrorKind::BrokenPipe {
                    Ok(())
                } else {
                    Err(error.into())
                };
            }
            sidecar.settle(&self.topic, "ack", &messages).await?;
            left -= messages.len().min(left);
        }
        Ok(())
    }
}
