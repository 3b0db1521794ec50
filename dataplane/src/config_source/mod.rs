//! The sources of the sidecar's configuration: a file, or the operator's stream.

mod operator;

use std::{convert::Infallible, path::Path, time::Duration};

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;
use weir_crds::config::sidecar::{Config, VERSION};
use weir_dataplane::Sidecar;

pub(crate) use self::operator::OperatorArgs;

const FILE_INTERVAL: Duration = Duration::from_millis(500);

/// Serves the configuration in the file, and reloads it. An invalid file is fatal at startup;
/// later, the last good configuration stays.
pub(crate) async fn follow_file(path: &Path, sidecar: &Sidecar) -> anyhow::Result<Infallible> {
    let remedy = || format!("cannot use {}; write it with `weir render`", path.display());
    let mut seen = tokio::fs::read(path).await.with_context(remedy)?;
    sidecar.configure(&parse(&seen).with_context(remedy)?);
    let mut is_served = true;
    loop {
        tokio::time::sleep(FILE_INTERVAL).await;
        let text = tokio::fs::read(path).await.unwrap_or_default();
        if text == seen {
            if is_served {
                sidecar.confirm();
            }
            continue;
        }
        let parsed = parse(&text).with_context(remedy);
        is_served = parsed.is_ok();
        match parsed {
            Ok(config) => {
                sidecar.configure(&config);
                tracing::info!("reloaded {}", path.display());
            }
            Err(error) => tracing::warn!("keeping the last good configuration: {error:#}"),
        }
        seen = text;
    }
}

fn parse(text: &[u8]) -> anyhow::Result<Config> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    // serde's own message may quote a value, which may be a password.
    let malformed = |error: serde_json::Error| {
        anyhow!(
            "the configuration is malformed at line {}, column {}",
            error.line(),
            error.column()
        )
    };
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let Versioned { version } = serde_json::from_slice(text).map_err(malformed)?;
    ensure!(
        version <= VERSION,
        "the configuration has the format {version}, and this sidecar knows only {VERSION}; upgrade it"
    );
    serde_json::from_slice(text).map_err(malformed)
}
