//! A connection that is opened on first use, and reopened with backoff after it fails.

use std::time::Duration;

use tokio::{sync::Mutex, time::Instant};

use crate::runtime::error::{Error, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Callers share one attempt to connect. After a failure they share its error for a jittered pause,
/// which grows while the failures go on.
pub(in crate::broker) struct Reconnecting<T>(Mutex<State<T>>);

enum State<T> {
    Idle,
    Open(T),
    Failed { error: Error, pause: Duration, until: Instant },
}

impl<T> Default for Reconnecting<T> {
    fn default() -> Self {
        Self(Mutex::new(State::Idle))
    }
}

impl<T: Clone> Reconnecting<T> {
    /// The present connection if it `is_alive`, or else what `connect` gives.
    pub(in crate::broker) async fn get<E: Into<Error>>(
        &self,
        is_alive: impl FnOnce(&T) -> bool,
        connect: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        let mut state = self.0.lock().await;
        let pause = match &*state {
            State::Open(connection) if is_alive(connection) => return Ok(connection.clone()),
            State::Failed { error, until, .. } if Instant::now() < *until => {
                return Err(error.clone());
            }
            State::Failed { pause, .. } => (*pause * 2).min(LONGEST_PAUSE),
            State::Idle | State::Open(_) => FIRST_PAUSE,
        };
        let result = Box::pin(connect).await.map_err(Into::into);
        *state = match result.clone() {
            Ok(connection) => State::Open(connection),
            Err(error) => {
                if !matches!(*state, State::Failed { .. }) {
                    tracing::warn!("{error}");
                }
                let until = Instant::now() + pause.mul_f32(0.5 + fastrand::f32() / 2.0);
                State::Failed { error, pause, until }
            }
        };
        result
    }
}
