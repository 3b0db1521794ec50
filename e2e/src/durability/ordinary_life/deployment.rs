//! The replicas of an application, which start and stop gracefully.

use std::{collections::VecDeque, net::SocketAddr};

use super::{Settings, Size};
use crate::{
    Broker, Project, Server,
    durability::{
        Load, apply, assert_healthy, assert_no_panic,
        traffic::{DEAD, EXPIRING, KEYED, UNORDERED},
    },
    queues::QueueBroker,
};

const POLLED: [&str; 4] = [UNORDERED, KEYED, EXPIRING, DEAD];

pub(super) struct Deployment {
    /// The oldest first. The embedded log has one `weir dev`.
    replicas: VecDeque<Server>,
    is_embedded: bool,
    project: Project,
    _own_broker: Option<QueueBroker>,
}

impl Deployment {
    /// Starts two sidecars with their workers, or `weir dev` with the workers of two.
    pub(super) async fn start(
        broker: Broker,
        settings: Settings,
        size: Size,
        application: SocketAddr,
        load: &Load,
    ) -> Self {
        let (tenant, own_broker) = settings.prepare(broker, size).await;
        let project = Project::new(&settings.manifests(broker, &tenant, application));
        let (replicas, is_embedded) = (VecDeque::new(), broker == Broker::Embedded);
        let mut this = Self { replicas, is_embedded, project, _own_broker: own_broker };
        if is_embedded {
            let dev = Server::dev_in(&this.project).await;
            load.add_replica(dev.api.clone(), &POLLED);
            this.add(dev, load);
        } else {
            apply(&this.project).await;
            this.scale_out(load).await;
            this.scale_out(load).await;
        }
        this
    }

    /// Adds a replica, which the embedded log cannot.
    pub(super) async fn scale_out(&mut self, load: &Load) {
        if !self.is_embedded {
            self.add(Server::sidecar(&self.project, &[]).await, load);
        }
    }

    /// Stops the oldest replica. The embedded log's only one is started again.
    pub(super) async fn scale_in(&mut self, load: &Load) {
        let mut oldest = self.replicas.pop_front().unwrap();
        if !self.is_embedded {
            load.remove_replica(&oldest.api);
        }
        assert!(oldest.process.terminate().await.success());
        assert_no_panic(&oldest);
        if self.is_embedded {
            oldest.restart().await;
            self.replicas.push_back(oldest);
        }
    }

    /// Fails if a replica has ended or panicked.
    pub(super) fn assert_healthy(&mut self) {
        self.replicas.iter_mut().for_each(assert_healthy);
    }

    fn add(&mut self, replica: Server, load: &Load) {
        load.add_replica(replica.api.clone(), &POLLED);
        self.replicas.push_back(replica);
    }
}
