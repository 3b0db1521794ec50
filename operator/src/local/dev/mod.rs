//! `weir dev`: the operator's work and a sidecar, in one process.
//!
//! [`reload`] yields each valid version of the manifests. A [`broker_worker`] for each Broker
//! provisions it, and the loop here then gives the sidecar its configuration.

mod banner;
mod broker_worker;
mod reload;
mod requests;

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::StreamExt;
use tokio::{
    sync::{Notify, mpsc, watch},
    time::Instant,
};
use weir_crds::{Id, Resources};
use weir_dataplane::{ListenArgs, Sidecar, runtime::process::shutdown_signal};

use self::broker_worker::{BrokerWorker, Job, PassResult, Shared};
use super::{DataFolder, ResolvedManifests, unblock};
use crate::{manifest::Sources, provision::Owner};

/// How long new manifests wait for a slow broker before they are served without it.
const HOLD_BACK: Duration = Duration::from_secs(3);

const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

/// The inputs of `weir dev`.
pub(crate) struct Settings {
    pub(crate) sources: Sources,
    pub(crate) data: DataFolder,
    pub(crate) service_account: Option<String>,
    pub(crate) callers: ListenArgs,
    pub(crate) admin: std::net::SocketAddr,
    /// About how often each broker is compared with the manifests while nothing changes.
    pub(crate) drift_interval: Duration,
}

/// Serves until the process is told to stop. It fails at once on manifests with a fault.
pub(crate) async fn run(settings: Settings) -> anyhow::Result<()> {
    let Settings { sources, data, service_account, callers, admin, drift_interval } = settings;
    let mut stop = pin!(shutdown_signal());
    let (first, later) = reload::watch(sources, data.key().clone(), service_account).await?;
    let folder = data.clone();
    let log = unblock(move || folder.open_log()).await?;
    let sidecar = Sidecar::start(callers, admin, None, Some(log.clone()))?;

    let (first, changed) = (Arc::new(first), Arc::new(Notify::new()));
    let (current, declared) = watch::channel(Arc::clone(&first));
    sidecar.attach(Arc::new(requests::RequestHandler {
        data: data.clone(),
        declared,
        changed: Arc::clone(&changed),
    }));
    let mut expiry = tokio::time::interval(EXPIRY_INTERVAL);

    let (reports, mut reported) = mpsc::channel(16);
    let shared = Shared { data, log, drift_interval, reports };
    let mut dev = Dev {
        sidecar,
        shared,
        current,
        workers: BTreeMap::new(),
        rollout: None,
        served: Resources::default(),
        announced: false,
    };
    let mut later = pin!(later);
    let mut result = dev.roll_out(&first).await;
    while result.is_ok() {
        dev.advance();
        let held_until = dev.rollout.as_ref().and_then(|rollout| rollout.held_until);
        tokio::select! {
            () = &mut stop => break,
            Some(declared) = later.next() => {
                tracing::info!("the manifests have changed");
                result = dev.roll_out(&declared).await;
            }
            () = changed.notified() => result = dev.roll_out(&dev.current()).await,
            _ = expiry.tick() => result = dev.expire_clients().await,
            Some(report) = reported.recv() => dev.note(report),
            () = tokio::time::sleep_until(held_until.unwrap_or_else(Instant::now)), if held_until.is_some() => {}
        }
    }
    drop(dev.workers);
    dev.sidecar.shutdown().await;
    result
}

struct Dev {
    sidecar: Sidecar,
    shared: Shared,
    /// The manifests that were rolled out last.
    current: watch::Sender<Arc<ResolvedManifests>>,
    workers: BTreeMap<Id, BrokerWorker>,
    /// `None` once the latest manifests are provisioned and served.
    rollout: Option<Rollout>,
    /// The resources as the sidecar has them.
    served: Resources,
    announced: bool,
}

/// The progress of applying one version of the manifests.
struct Rollout {
    declared: Arc<ResolvedManifests>,
    /// The Brokers that are not provisioned yet, each with the resources that failed on it, once it
    /// has been read.
    pending: BTreeMap<Id, Option<BTreeSet<Owner>>>,
    /// When the sidecar gets the configuration at the latest. `None` once it has it.
    held_until: Option<Instant>,
}

impl Dev {
    fn current(&self) -> Arc<ResolvedManifests> {
        Arc::clone(&self.current.borrow())
    }

    async fn expire_clients(&mut self) -> anyhow::Result<()> {
        let (data, declared, provisioned) =
            (&self.shared.data, self.current(), self.rollout.is_none());
        let expire =
            move |state: &mut super::LocalState| state.expire_clients(&declared, provisioned);
        if data.state().has_clients() && data.update(expire).await? {
            self.roll_out(&self.current()).await?;
        }
        Ok(())
    }

    async fn roll_out(&mut self, declared: &ResolvedManifests) -> anyhow::Result<()> {
        let declared = Arc::new(declared.with_dynamic_resources(&self.shared.data.state()));
        self.current.send_replace(Arc::clone(&declared));
        let goals = self.shared.data.declare(&declared).await?;
        let pending: BTreeMap<_, _> = goals.iter().map(|goal| (goal.id.clone(), None)).collect();
        self.workers.retain(|id, _| pending.contains_key(id));
        for desired in goals {
            let id = desired.id.clone();
            let job = Job { desired, declared: Arc::clone(&declared) };
            match self.workers.get(&id) {
                Some(worker) => worker.assign(job),
                None => {
                    drop(self.workers.insert(id, BrokerWorker::start(job, self.shared.clone())));
                }
            }
        }
        self.rollout =
            Some(Rollout { declared, pending, held_until: Some(Instant::now() + HOLD_BACK) });
        Ok(())
    }

    fn note(&mut self, PassResult { broker, failed, declared }: PassResult) {
        if let Some(rollout) = &mut self.rollout
            && Arc::ptr_eq(&rollout.declared, &declared)
        {
            let before = if failed.is_empty() {
                rollout.pending.remove(&broker)
            } else {
                rollout.pending.get_mut(&broker).map(|known| known.replace(failed.clone()))
            };
            if before.is_some_and(|before| before != Some(failed)) {
                rollout.held_until.get_or_insert_with(Instant::now);
            }
        }
    }

    fn advance(&mut self) {
        if let Some(done) = self.rollout.take_if(|rollout| rollout.pending.is_empty()) {
            let config = done.declared.sidecar_config();
            self.served.clone_from(&done.declared.resources);
            if !std::mem::replace(&mut self.announced, true) {
                self.sidecar.serve(&config);
                banner::print(&config, self.sidecar.addresses());
            }
            self.sidecar.configure(&config);
            tracing::info!("the manifests are provisioned and served");
        } else if let Some(rollout) = &mut self.rollout
            && rollout.held_until.take_if(|until| *until <= Instant::now()).is_some()
        {
            let is_pending = |owner: &Owner| {
                rollout
                    .pending
                    .values()
                    .any(|failed| failed.as_ref().is_none_or(|it| it.contains(owner)))
            };
            let mut config;
            (config, self.served) = rollout.declared.partly_provisioned(&self.served, is_pending);
            for endpoint in &mut config.endpoints {
                if let Some(catalog) = &mut endpoint.catalog {
                    catalog.pending.extend(endpoint.subscriptions.iter().cloned());
                }
            }
            self.sidecar.serve(&config);
            let pending: Vec<_> = rollout.pending.keys().map(Id::to_string).collect();
            tracing::info!("serving, while Broker {} is not yet provisioned", pending.join(", "));
        }
    }
}
