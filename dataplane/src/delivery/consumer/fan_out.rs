//! Fan-out by client id: each id gets a consumer with its own position, and so gets every message.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::time::Instant;
use weir_crds::{
    config::sidecar::{self, Request},
    resources::{MAX_CLIENT_ID, StartFrom},
};

use super::Consumer;
use crate::{
    delivery::{consumer_config::ConsumerConfig, shared::Shared},
    runtime::error::{ErrorKind, Result},
};

/// How long after its registration a consumer may still be missing from the configuration.
const CONFIG_DELAY: Duration = Duration::from_secs(30);

/// The named consumers of one `consume` entry.
pub(super) struct FanOut {
    settings: sidecar::FanOut,
    /// Each with the time of its registration, until the configuration lists it.
    named: HashMap<String, (Arc<Consumer>, Option<Instant>)>,
}

/// Renews a client id with the operator, so that it does not expire.
#[derive(Clone, PartialEq)]
pub(super) struct KeepAlive {
    request: Request,
    interval: Duration,
}

impl KeepAlive {
    /// Runs for as long as the consumer's session does.
    pub(super) async fn run(&self, shared: &Shared) -> std::convert::Infallible {
        loop {
            if let Err(error) = shared.ask(self.request.clone()).await {
                tracing::debug!("a client id was not renewed: {error:?}");
            }
            tokio::time::sleep(self.interval).await;
        }
    }
}

impl FanOut {
    pub(super) fn new(settings: sidecar::FanOut) -> Self {
        Self { settings, named: HashMap::new() }
    }

    /// Applies the entry's new configuration. Closes the consumers that the operator has let
    /// expire.
    pub(super) fn reconfigure(
        &mut self,
        settings: sidecar::FanOut,
        config: &ConsumerConfig,
        has_operator: bool,
    ) {
        let earlier = std::mem::replace(&mut self.settings, settings);
        for (id, (consumer, admitted)) in std::mem::take(&mut self.named) {
            let is_listed = self.settings.named.contains(&id);
            let is_new = admitted.is_some_and(|at| !has_operator || at.elapsed() < CONFIG_DELAY);
            if is_new && !is_listed {
                self.settings.starts.extend(earlier.starts.get(&id).map(|at| (id.clone(), *at)));
            }
            if is_listed || is_new {
                let (config, keep_alive) = self.derive(config, &id);
                consumer.reconfigure_named(config, keep_alive);
                self.named.insert(id, (consumer, admitted.filter(|_| !is_listed)));
            } else {
                consumer.revoke();
            }
        }
    }

    pub(super) fn revoke(&mut self) {
        self.named.drain().for_each(|(_, (consumer, _))| consumer.revoke());
    }

    /// The consumer `id`, if it is already registered.
    pub(super) fn known(
        &mut self,
        id: &str,
        config: &ConsumerConfig,
        shared: &Arc<Shared>,
    ) -> Option<Arc<Consumer>> {
        let open = self.named.get(id).map(|(consumer, _)| Arc::clone(consumer));
        open.or_else(|| {
            self.settings.named.contains(id).then(|| self.add(id, config, shared, None))
        })
    }

    /// Checks the limits, and builds the request that registers `id`. Without an operator, only
    /// this replica's client ids are counted.
    pub(super) fn registration_request(
        &self,
        id: &str,
        start: Option<StartFrom>,
        config: &ConsumerConfig,
    ) -> Result<Request> {
        if id.is_empty() || id.len() > MAX_CLIENT_ID {
            let cause = format!("a client id has 1 to {MAX_CLIENT_ID} bytes; choose another");
            return Err(ErrorKind::BadInput.because(cause));
        }
        let listed = self.named.values().filter(|(_, admitted)| admitted.is_none()).count();
        let count = self.named.len() - listed + self.settings.named.len();
        self.settings.limits.check_room(count)?;
        Ok(request(config, id, start))
    }

    pub(super) fn admit(
        &mut self,
        id: &str,
        start: Option<StartFrom>,
        config: &ConsumerConfig,
        shared: &Arc<Shared>,
    ) -> Arc<Consumer> {
        self.known(id, config, shared).unwrap_or_else(|| {
            self.settings.starts.extend(start.map(|start| (id.to_owned(), start)));
            self.add(id, config, shared, Some(Instant::now()))
        })
    }

    fn add(
        &mut self,
        id: &str,
        config: &ConsumerConfig,
        shared: &Arc<Shared>,
        admitted: Option<Instant>,
    ) -> Arc<Consumer> {
        let (config, keep_alive) = self.derive(config, id);
        let consumer = Consumer::named(config, keep_alive, Arc::clone(shared));
        self.named.insert(id.to_owned(), (Arc::clone(&consumer), admitted));
        consumer
    }

    fn derive(&self, config: &ConsumerConfig, id: &str) -> (ConsumerConfig, KeepAlive) {
        let request = request(config, id, self.settings.starts.get(id).copied());
        let (spec, client) = (self.settings.consumer(&config.spec, id), Some(id.to_owned()));
        let config = ConsumerConfig { client, spec, ..config.clone() };
        (config, KeepAlive { request, interval: self.settings.limits.renewal() })
    }
}

fn request(config: &ConsumerConfig, id: &str, start_from: Option<StartFrom>) -> Request {
    let (subscription, topic) = (config.subscription.clone(), config.spec.source.topic.clone());
    Request::Client { subscription, topic, id: id.to_owned(), start_from }
}
