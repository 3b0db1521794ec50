//! Kubernetes watches that retry after every error.

use std::{fmt::Debug, sync::Arc, time::Duration};

use futures::{StreamExt as _, stream::BoxStream};
use k8s_openapi::api::core::v1::Namespace;
use kube::{
    Api, Client, Resource,
    core::NamespaceResourceScope,
    runtime::watcher::{Config, Error, Event, watcher},
};
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::{
    Args,
    api::{ApiError, call},
    backoff::Backoff,
    health::{Health, Outage},
};

const PAGE_DEADLINE: Duration = Duration::from_mins(1);

/// What can be watched.
pub(super) trait Watchable:
    Resource + Clone + DeserializeOwned + Debug + Send + Sync + 'static
{
}

impl<K: Resource + Clone + DeserializeOwned + Debug + Send + Sync + 'static> Watchable for K {}

/// An update from a watch. The first is always a listing.
pub(super) enum Update<K> {
    /// These exist, and no others.
    Listed(Vec<K>),
    /// This one is new or has changed.
    Applied(K),
    /// This one is gone.
    Deleted(K),
}

/// Opens watches, and tells [`Health`] about those that are broken.
#[derive(Clone)]
pub(super) struct Watcher {
    pub(super) client: Client,
    pub(super) health: Health,
    timeout: Duration,
    /// The namespaces in which the operator was given its rights one by one.
    listed_namespaces: Arc<[String]>,
}

impl Watcher {
    pub(super) fn new(client: Client, args: &Args, health: Health) -> Self {
        let listed_namespaces = args.watch_namespaces.as_slice().into();
        Self { client, health, timeout: args.watch_timeout, listed_namespaces }
    }

    /// The objects of `namespace`, or of all namespaces.
    pub(super) fn api<K>(&self, namespace: Option<&str>) -> Api<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
    {
        let client = self.client.clone();
        match namespace {
            Some(namespace) => Api::namespaced(client, namespace),
            None => Api::all(client),
        }
    }

    /// Follows the objects that `selection` picks. The stream never ends.
    pub(super) fn follow<K: Watchable>(
        &self,
        api: Api<K>,
        selection: Config,
    ) -> BoxStream<'static, Update<K>> {
        let filter = selection.field_selector.as_ref().map(|fields| format!("?{fields}"));
        let name = format!("{}{}", api.resource_url(), filter.unwrap_or_default());
        let seconds = u32::try_from(self.timeout.as_secs()).unwrap_or(u32::MAX);
        let config = selection.timeout(seconds).page_size(200);
        let watch = Watch {
            events: watcher(api.clone(), config.clone()).boxed(),
            outage: Some(self.health.outage(&name)),
            has_listed: false,
            is_forbidden: false,
            opened: Instant::now(),
            backoff: Backoff::default(),
            watcher: self.clone(),
            name,
            api,
            config,
        };
        futures::stream::unfold(watch, |mut watch| async { Some((watch.next().await, watch)) })
            .boxed()
    }

    /// Follows one object, which may not exist. The stream never ends.
    pub(super) fn follow_one<K: Watchable>(
        &self,
        api: Api<K>,
        name: &str,
    ) -> BoxStream<'static, Option<K>> {
        let updates = self.follow(api, named(name));
        let latest = updates.map(|update| match update {
            Update::Listed(mut objects) => objects.pop(),
            Update::Applied(object) => Some(object),
            Update::Deleted(_) => None,
        });
        latest.boxed()
    }
}

/// Picks one object. RBAC can limit such a watch with `resourceNames`.
pub(super) fn named(name: &str) -> Config {
    Config::default().fields(&format!("metadata.name={name}"))
}

struct Watch<K> {
    watcher: Watcher,
    name: String,
    api: Api<K>,
    config: Config,
    events: BoxStream<'static, kube::runtime::watcher::Result<Event<K>>>,
    /// Set until a listing has succeeded.
    outage: Option<Arc<Outage>>,
    has_listed: bool,
    /// Whether the last failure was for lack of rights.
    is_forbidden: bool,
    opened: Instant,
    backoff: Backoff,
}

impl<K: Watchable> Watch<K> {
    async fn next(&mut self) -> Update<K> {
        loop {
            match self.try_next().await {
                Ok(update) => return update,
                Err(cause) => self.reopen(&cause).await,
            }
            if self.has_lost_its_namespace().await {
                (self.outage, self.has_listed) = (None, true);
                return Update::Listed(Vec::new());
            }
            if self.has_lost_its_rights() {
                self.outage = None;
                // What is known stays in effect.
                if !std::mem::replace(&mut self.has_listed, true) {
                    return Update::Listed(Vec::new());
                }
            }
        }
    }

    async fn try_next(&mut self) -> Result<Update<K>, String> {
        let mut listed = Vec::new();
        self.is_forbidden = false;
        loop {
            // kube has a timeout for a silent watch, but not for a listing.
            let limit = if self.outage.is_some() { PAGE_DEADLINE } else { Duration::MAX };
            let event = tokio::time::timeout(limit, self.events.next()).await;
            let event = event.ok().flatten().ok_or("the API server does not answer")?;
            self.is_forbidden = event.as_ref().is_err_and(is_forbidden);
            match event.map_err(|error| error.to_string())? {
                Event::Init => listed.clear(),
                Event::InitApply(object) => listed.push(trimmed(object)),
                Event::InitDone => {
                    (self.outage, self.has_listed) = (None, true);
                    return Ok(Update::Listed(listed));
                }
                Event::Apply(object) => return Ok(Update::Applied(trimmed(object))),
                Event::Delete(object) => return Ok(Update::Deleted(object)),
            }
        }
    }

    /// Deleting a namespace deletes the operator's rights in it, which must not stop the work in
    /// the others.
    async fn has_lost_its_namespace(&mut self) -> bool {
        let Some(name) = self.api.namespace() else { return false };
        let namespaces: Api<Namespace> = Api::all(self.watcher.client.clone());
        match call(namespaces.get_metadata(name)).await {
            Ok(namespace) => namespace.metadata.deletion_timestamp.is_some(),
            Err(error) => matches!(error, ApiError::Gone),
        }
    }

    /// A listed namespace that is created again lacks the operator's rights, which must not stop the
    /// work in the others either.
    fn has_lost_its_rights(&self) -> bool {
        let listed = self.api.namespace().filter(|name| {
            self.is_forbidden && self.watcher.listed_namespaces.iter().any(|it| it == name)
        });
        let warn = |namespace: &&str| {
            tracing::warn!(
                namespace,
                "the operator has no rights in this namespace, and does not serve it; run helm \
                 upgrade to grant them again"
            );
        };
        listed.inspect(warn).is_some()
    }

    /// Restarts with a listing. kube would resume instead, but a resumed watch of a quiet cluster
    /// yields nothing, so its recovery could not be detected.
    async fn reopen(&mut self, cause: &str) {
        if self.outage.is_none() && self.opened.elapsed() > self.watcher.timeout {
            self.backoff = Backoff::default();
        }
        self.outage.get_or_insert_with(|| self.watcher.health.outage(&self.name));
        let wait = self.backoff.next_wait().min(self.watcher.timeout);
        tracing::warn!(watch = self.name, ?wait, "the watch failed and will start over: {cause}");
        tokio::time::sleep(wait).await;
        self.events = watcher(self.api.clone(), self.config.clone()).boxed();
        self.opened = Instant::now();
    }
}

fn is_forbidden(error: &Error) -> bool {
    match error {
        Error::InitialListFailed(kube::Error::Api(status))
        | Error::WatchStartFailed(kube::Error::Api(status))
        | Error::WatchError(status) => status.code == 403,
        _ => false,
    }
}

/// `object` without the metadata of other tools, which is often larger than the rest.
pub(super) fn trimmed<K: Resource>(mut object: K) -> K {
    let meta = object.meta_mut();
    meta.managed_fields = None;
    if let Some(annotations) = &mut meta.annotations {
        annotations.retain(|key, _| key.starts_with("weir.dev/"));
    }
    meta.annotations.take_if(|annotations| annotations.is_empty());
    object
}
