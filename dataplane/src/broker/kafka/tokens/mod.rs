//! Tokens for SASL `OAUTHBEARER`.
//!
//! One task fetches the tokens of a connection, and hands each to all its clients. librdkafka logs in
//! again with the newest one before a session ends. Its own refresh callback is not used: it runs only
//! when a client is polled, would block that thread, and has no SASL extensions in rdkafka.

mod aws_keys;
mod clients;
mod environment;
mod msk;
mod source;

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;
use weir_crds::{Sensitive, config::sidecar::KafkaTokens};

pub use self::clients::{Authenticated, KafkaClient};
use self::{clients::Clients, source::TokenSource};

const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(10);
const MAX_REFRESH_PAUSE: Duration = Duration::from_mins(30);

struct Token {
    value: Sensitive,
    expires: SystemTime,
    extensions: BTreeMap<String, String>,
}

/// Keeps clients supplied with tokens, from the first client on and until it is dropped.
pub(super) struct TokenRefresher {
    settings: KafkaTokens,
    state: Arc<State>,
    task: OnceLock<AbortOnDropHandle<()>>,
}

#[derive(Default)]
struct State {
    clients: Clients,
    /// Why the last fetch failed, if it did.
    failure: Mutex<Option<String>>,
}

impl TokenRefresher {
    pub(super) fn new(settings: KafkaTokens) -> Self {
        Self { settings, state: Arc::default(), task: OnceLock::new() }
    }

    /// Why there is no new token, with the remedy.
    pub(super) fn failure(&self) -> Option<String> {
        self.state.failure.lock().clone()
    }

    /// It must be called within a runtime, which `spawn_blocking` is too.
    fn start(&self) {
        self.task.get_or_init(|| {
            let source = TokenSource::new(self.settings.clone());
            AbortOnDropHandle::new(tokio::spawn(refresh(source, Arc::clone(&self.state))))
        });
    }
}

async fn refresh(source: TokenSource, state: Arc<State>) {
    let mut retry_pause = MIN_PAUSE;
    loop {
        // Clients keep their last token while there is no new one.
        let supplied = source.fetch().await.and_then(|token| {
            let left = token.expires.duration_since(SystemTime::now());
            let left =
                left.map_err(|_| "the token has expired; check its issuer, and the clocks")?;
            state.clients.supply(token);
            Ok(left)
        });
        let previous = std::mem::replace(&mut *state.failure.lock(), supplied.clone().err());
        let pause = match supplied {
            // A client logs in again after 90% of a token's life, so the next one must come sooner.
            Ok(left) => {
                retry_pause = MIN_PAUSE;
                (left / 2).clamp(MIN_PAUSE, MAX_REFRESH_PAUSE)
            }
            Err(cause) => {
                if previous.as_ref() != Some(&cause) {
                    tracing::warn!("there is no new token for Kafka: {cause}");
                }
                retry_pause = MAX_RETRY_PAUSE.min(retry_pause * 2);
                retry_pause.mul_f64(0.5 + fastrand::f64() / 2.0)
            }
        };
        tokio::time::sleep(pause).await;
    }
}
