//! Keeps a sidecar on its old login until a new one for the same broker is known to work.
//!
//! Only the broker can tell that a well-formed Secret has the wrong password or the wrong CA.

use std::{
    borrow::Cow,
    collections::HashMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use tokio_util::task::AbortOnDropHandle;
use weir_crds::{
    Id,
    config::sidecar::{Config, Connection, Subscription},
};

use super::pool::try_login;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LAST_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct LoginChanges {
    /// The connections in effect, by Subscription and Broker.
    in_effect: HashMap<(Id, String), Connection>,
    trials: HashMap<Connection, Trial>,
    /// The latest configuration, while a part of it waits for a trial.
    waiting: Option<Config>,
}

/// Tries one connection until it works, or until this is dropped.
struct Trial {
    passed: Arc<OnceLock<()>>,
    _task: AbortOnDropHandle<()>,
}

impl LoginChanges {
    /// `config`, with the old connection in place of each changed one that has not worked yet. When
    /// one does, `on_pass` is called, and should pass [`LoginChanges::take_waiting`] to this again.
    pub(crate) fn in_effect<'a>(
        &mut self,
        config: &'a Config,
        on_pass: impl Fn() + Clone + Send + 'static,
    ) -> Cow<'a, Config> {
        let (mut before, mut trials) =
            (std::mem::take(&mut self.in_effect), std::mem::take(&mut self.trials));
        let mut result = Cow::Borrowed(config);
        for (index, client) in config.subscriptions.iter().enumerate() {
            for (broker, new) in &client.connections {
                let key = (client.id.clone(), broker.clone());
                let old = before.remove(&key).filter(|old| may_stand_in(old, new));
                let kept = old.filter(|_| {
                    if !self.trials.contains_key(new) {
                        let start = || Trial::start(client, broker, new, on_pass.clone());
                        self.trials
                            .extend(trials.remove(new).or_else(start).map(|it| (new.clone(), it)));
                    }
                    self.trials.get(new).is_some_and(|trial| trial.passed.get().is_none())
                });
                if let Some(old) = &kept {
                    result.to_mut().subscriptions[index]
                        .connections
                        .insert(broker.clone(), old.clone());
                }
                self.in_effect.insert(key, kept.unwrap_or_else(|| new.clone()));
            }
        }
        self.waiting = matches!(result, Cow::Owned(_)).then(|| config.clone());
        result
    }

    /// The latest configuration, unless all of it is in effect.
    pub(crate) fn take_waiting(&mut self) -> Option<Config> {
        self.waiting.take()
    }
}

/// Whether `old` may stay in use for `new`. A pod's identity must not outlast the consent to it.
fn may_stand_in(old: &Connection, new: &Connection) -> bool {
    let is_pod =
        |it: &Connection| matches!(it, Connection::Kafka(kafka) if kafka.uses_workload_identity());
    old != new && old.addresses() == new.addresses() && (!is_pod(old) || is_pod(new))
}

impl Trial {
    /// `None` if the client has no topic on `broker`.
    fn start(
        client: &Subscription,
        broker: &str,
        connection: &Connection,
        on_pass: impl Fn() + Send + 'static,
    ) -> Option<Self> {
        let mut topics = client.produce.iter().chain(client.consume.iter().map(|it| &it.source));
        let topic = topics.find(|topic| topic.broker.to_string() == broker)?;
        let (connection, topic, broker) =
            (connection.clone(), topic.name.clone(), broker.to_owned());
        let passed = Arc::new(OnceLock::new());
        let result = Arc::clone(&passed);
        let task = tokio::spawn(async move {
            let mut pause = FIRST_PAUSE;
            while let Err(error) = try_login(&connection, &topic).await {
                if pause == FIRST_PAUSE {
                    tracing::warn!(
                        broker,
                        "the previous login stays in use until the new one works; check its Secrets: {error}"
                    );
                }
                pause = LAST_PAUSE.min(pause * 2);
                tokio::time::sleep(pause).await;
            }
            tracing::info!(broker, "the changed connection works, and is used from now on");
            result.get_or_init(|| ());
            on_pass();
        });
        Some(Self { passed, _task: AbortOnDropHandle::new(task) })
    }
}
