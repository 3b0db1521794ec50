//! This replica's index of the cluster: watches fill a [`ResourceCache`], and each change is resolved into
//! a [`Snapshot`] that everything else reads.

mod cache;
mod pods;
mod secrets;
mod snapshot;
mod unusable_secrets;

use std::{sync::Arc, time::Duration};

use anyhow::Context as _;
use tokio::{sync::watch, time::Instant};
use weir_crds::RootKey;

use self::secrets::Secrets;
pub(super) use self::{
    cache::ResourceCache,
    pods::{PodSummary, Pods},
    snapshot::Snapshot,
};
use super::{Tasks, health::Health, watch::Watcher};

/// How long all other changes wait for a newly named Secret to be read.
const SECRET_WAIT: Duration = Duration::from_secs(2);
/// The minimum time between two snapshots, so that a burst of changes is batched.
const PAUSE: Duration = Duration::from_millis(25);

/// A reader of the sequence of snapshots. A slow reader skips to the latest.
#[derive(Clone)]
pub(super) struct View {
    pub(super) cache: ResourceCache,
    pub(super) pods: watch::Receiver<Pods>,
    pub(super) health: Health,
    snapshots: watch::Receiver<Arc<Snapshot>>,
}

impl View {
    /// The newest snapshot.
    pub(super) fn latest(&mut self) -> Arc<Snapshot> {
        Arc::clone(&self.snapshots.borrow_and_update())
    }

    /// A snapshot that shows every write that this replica has made so far.
    pub(super) async fn fresh(&mut self) -> Arc<Snapshot> {
        let revision = self.cache.revision();
        while self.snapshots.borrow().revision < revision {
            self.changed().await;
        }
        self.latest()
    }

    /// Waits for a snapshot that this reader has not seen.
    pub(super) async fn changed(&mut self) {
        if self.snapshots.changed().await.is_err() {
            // The resolver has crashed, which is about to end the process.
            std::future::pending::<()>().await;
        }
    }
}

/// Starts watching `namespaces`, or all namespaces if it is empty. It returns only once everything
/// is listed, because acting on partial data would revoke grants.
pub(super) async fn start(
    watcher: &Watcher,
    namespaces: &[String],
    key: RootKey,
    tasks: &mut Tasks,
) -> anyhow::Result<View> {
    let scopes: Vec<_> = match namespaces {
        [] => vec![None],
        named => named.iter().cloned().map(Some).collect(),
    };
    let cache = ResourceCache::default();
    let pods = watch::Sender::new(Pods::new());
    for scope in &scopes {
        cache.follow(watcher, scope.as_deref(), tasks).await;
        pods::follow(&pods, watcher, scope.as_deref(), tasks).await;
    }

    let mut resolver =
        Resolver { secrets: Secrets::new(watcher.clone()), cache: cache.clone(), key };
    let (sender, snapshots) = watch::channel(resolver.snapshot(None).await?);
    tasks.spawn(resolver.run(sender));
    Ok(View { cache, pods: pods.subscribe(), health: watcher.health.clone(), snapshots })
}

struct Resolver {
    cache: ResourceCache,
    secrets: Secrets,
    key: RootKey,
}

impl Resolver {
    async fn run(mut self, snapshots: watch::Sender<Arc<Snapshot>>) -> anyhow::Result<()> {
        loop {
            let previous = Arc::clone(&snapshots.borrow());
            tokio::select! {
                () = self.cache.passed(previous.revision) => {}
                () = self.secrets.changed() => {}
            }
            let started = Instant::now();
            snapshots.send_replace(self.snapshot(Some(previous)).await?);
            // Readers do about as much work per snapshot, so this also bounds their CPU use.
            tokio::time::sleep((started.elapsed() * 4).clamp(PAUSE, PAUSE * 20)).await;
        }
    }

    async fn snapshot(&mut self, previous: Option<Arc<Snapshot>>) -> anyhow::Result<Arc<Snapshot>> {
        let patience = if previous.is_some() { SECRET_WAIT } else { Duration::MAX };
        let (revision, mut resources) = self.cache.copy();
        let deleted = self.secrets.fill(&mut resources, patience).await;
        let key = self.key.clone();
        let resolve = move || {
            let snapshot = Snapshot::new(revision, resources, &deleted, &key);
            Arc::new(match previous {
                Some(previous) => snapshot.following(&previous, &key),
                None => snapshot,
            })
        };
        tokio::task::spawn_blocking(resolve).await.context("resolving the resources crashed")
    }
}
