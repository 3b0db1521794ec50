//! Waiting on conditions.

use std::{
    fmt::Debug,
    time::{Duration, Instant, SystemTime},
};

/// Long enough for a JVM on a busy machine. Only a failing test waits that long.
pub(crate) const PATIENCE: Duration = Duration::from_mins(2);

/// The result of checking a condition: a `bool`, an `Option` or a `Result`.
pub trait Observation {
    /// What the wait returns once the condition holds.
    type Value;

    /// The value, or what was seen in its place.
    fn into_result(self) -> Result<Self::Value, String>;
}

impl Observation for bool {
    type Value = ();

    fn into_result(self) -> Result<(), String> {
        self.then_some(()).into_result()
    }
}

impl<T> Observation for Option<T> {
    type Value = T;

    fn into_result(self) -> Result<T, String> {
        self.ok_or_else(|| "not yet".to_owned())
    }
}

impl<T, E: Debug> Observation for Result<T, E> {
    type Value = T;

    fn into_result(self) -> Result<T, String> {
        self.map_err(|seen| format!("{seen:?}"))
    }
}

/// Repeats `look` until it succeeds. It fails the test, naming `what`, if it never does.
pub async fn eventually<O: Observation>(what: &str, look: impl AsyncFnMut() -> O) -> O::Value {
    within(PATIENCE, what, look).await
}

/// [`eventually`], for a promise that has a time limit of its own.
pub async fn within<O: Observation>(
    limit: Duration,
    what: &str,
    mut look: impl AsyncFnMut() -> O,
) -> O::Value {
    let began = Instant::now();
    loop {
        match look().await.into_result() {
            Ok(value) => return value,
            Err(seen) if began.elapsed() > limit => panic!("waited {limit:?} for {what}: {seen}"),
            Err(_) => {
                let pause = began.elapsed() / 10;
                let pause = pause.clamp(Duration::from_millis(10), Duration::from_millis(250));
                tokio::time::sleep(pause).await;
            }
        }
    }
}

/// Measures a delay that Weir may have stored. Stored due times follow the wall clock, which a
/// virtual machine can step forward.
#[derive(Clone, Copy, Debug)]
pub struct Stopwatch(Instant, SystemTime);

impl Stopwatch {
    /// Starts it now.
    pub fn start() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    /// The time since its start, by whichever clock has advanced more.
    pub fn elapsed(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}
