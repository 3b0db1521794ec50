//! `weir produce`: publishes messages from an argument, a file or standard input.

use std::path::PathBuf;

use anyhow::{Context, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::ValueHint;
use futures::{FutureExt, StreamExt};
use indicatif::{ProgressBar, ProgressStyle};
use serde::de::IgnoredAny;
use serde_json::{Map, Value, json};
use tokio::io::AsyncRead;
use tokio_util::codec::{AnyDelimiterCodec, FramedRead};

use super::{Problem, Sidecar, Target};
use crate::cli::{block_on, complain, count};

const BATCH_LINES: usize = 1000;
const BATCH_BYTES: usize = 1 << 20;
/// In base64, a longer line would not fit in a request.
const MAX_LINE_BYTES: usize = 5 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The Topic: NAME or NAMESPACE/NAME
    topic: String,
    /// One message. Without it, each line of the input is a message, and empty lines are skipped
    #[arg(conflicts_with = "file")]
    message: Option<String>,
    /// Read this file instead of standard input
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// The key of every message
    #[arg(short, long)]
    key: Option<String>,
    /// A header for every message; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME:VALUE", value_parser = header)]
    headers: Vec<(String, String)>,
    /// Each line is a whole message as JSON, as `weir consume --envelope` prints them
    #[arg(long, conflicts_with_all = ["key", "headers"])]
    envelope: bool,
    #[command(flatten)]
    target: Target,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as NAME:VALUE")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

/// How a line becomes a message.
struct MessageTemplate {
    key: Option<String>,
    headers: Map<String, Value>,
    envelope: bool,
}

impl MessageTemplate {
    fn message(&self, line: &[u8]) -> anyhow::Result<String> {
        if self.envelope {
            return Ok(str::from_utf8(line)
                .context("it is not UTF-8; convert the input")?
                .to_owned());
        }
        let mut headers = self.headers.clone();
        let is_document = matches!(line.trim_ascii_start().first(), Some(b'{' | b'['));
        let is_typed = headers.keys().any(|name| name.eq_ignore_ascii_case("content-type"));
        if is_document && !is_typed && serde_json::from_slice::<IgnoredAny>(line).is_ok() {
            headers.insert("content-type".into(), "application/json".into());
        }
        Ok(json!({"key": self.key, "headers": headers, "base64": BASE64_STANDARD.encode(line)})
            .to_string())
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let Args { topic, message, file, key, headers, envelope, target } = args;
    let headers = headers.into_iter().map(|(name, value)| (name, value.into())).collect();
    let (template, sidecar) = (MessageTemplate { key, headers, envelope }, target.connect()?);
    let published = block_on(async {
        if let Some(message) = message {
            return sidecar
                .publish(&topic, template.message(message.as_bytes())?)
                .await
                .map(|()| 1);
        }
        let Some(path) = file else {
            return publish(
                &sidecar,
                &topic,
                &template,
                tokio::io::stdin(),
                &ProgressBar::hidden(),
            )
            .await;
        };
        let file = tokio::fs::File::open(&path).await;
        let file = file.with_context(|| format!("cannot read {}", path.display()))?;
        // It is drawn only on a terminal.
        let style =
            ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left")?;
        let progress = ProgressBar::new(file.metadata().await?.len()).with_style(style);
        publish(&sidecar, &topic, &template, file, &progress).await
    })?;
    complain(format_args!("published {}", count(published, "message")));
    Ok(())
}

/// Publishes the lines, batching those that are already available, and returns their number.
async fn publish(
    sidecar: &Sidecar,
    topic: &str,
    template: &MessageTemplate,
    input: impl AsyncRead + Unpin,
    progress: &ProgressBar,
) -> anyhow::Result<usize> {
    let codec = AnyDelimiterCodec::new_with_max_length(b"\n".into(), Vec::new(), MAX_LINE_BYTES);
    let mut lines = FramedRead::with_capacity(input, codec, BATCH_BYTES).enumerate().fuse();
    let mut published = 0;
    while let Some(first) = lines.next().await {
        let from = first.0 + 1;
        let stopped = move || {
            format!("{} published; the rest starts at line {from}", count(published, "message"))
        };
        let (mut batch, mut messages, mut next) = (String::new(), 0, Some(first));
        while let Some((index, line)) = next {
            let line = line
                .with_context(|| format!("cannot read line {}", index + 1))
                .with_context(stopped)?;
            progress.inc(line.len() as u64 + 1);
            let line = if index == 0 { without_bom(&line)? } else { &line };
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if !line.is_empty() {
                batch += &template
                    .message(line)
                    .with_context(|| format!("line {}", index + 1))
                    .with_context(stopped)?;
                messages += 1;
            }
            // Empty lines are kept, so that a line number in an error counts from `from`.
            batch.push('\n');
            let has_room = messages < BATCH_LINES && batch.len() < BATCH_BYTES;
            next = has_room.then(|| lines.next().now_or_never()).flatten().flatten();
        }
        if let Err(error) = sidecar.publish(topic, batch).await {
            let is_partial = error
                .downcast_ref::<Problem>()
                .is_none_or(|p| p.status == 504 || !p.results.is_empty());
            let caveat = if is_partial { ", and some of it may be stored" } else { "" };
            return Err(error.context(stopped() + caveat));
        }
        published += messages;
    }
    progress.finish_and_clear();
    Ok(published)
}

/// The first line without the byte order mark that editors on Windows add.
fn without_bom(line: &[u8]) -> anyhow::Result<&[u8]> {
    if line.starts_with(b"\xff\xfe") || line.starts_with(b"\xfe\xff") {
        bail!("the input is UTF-16; save it as UTF-8");
    }
    Ok(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line))
}
