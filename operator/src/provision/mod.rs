//! Provisioners: they bring a broker to the state that the resources describe.
//!
//! A [`Provisioner`] has two steps. [`Provisioner::plan`] reads the broker and lists the
//! differences, and [`Plan::apply`] makes the changes. A resource is ready only once it is read
//! back from the broker, so a caller plans again until nothing is left; [`Provisioner::converge`]
//! is that loop.
//!
//! Weir removes only what an [`Inventory`] lists, and the absence of a resource is never a reason to
//! delete data:
//!
//! | In the [`Goal`] | Effect |
//! |---|---|
//! | A Topic | It is created or adopted. A recorded setting that it no longer has is removed. |
//! | A Topic with `deleting` | `Delete` removes a recorded topic, and `Retain` restores its settings. Its inventory then empties. |
//! | A Topic's inventory alone | None. The inventory stays as it is. |
//! | A client | Its users and rights are created. Recorded ones that it no longer has are removed. |
//! | A Subscription's inventory alone | Its users and rights are removed, and its inventory empties. |
//! | A paused resource | None. The inventory stays as it is. |
//!
//! To add a broker, implement [`Driver`] and name it in [`Provisioner::connect`].

mod adoption;
mod converge;
mod embedded;
mod error;
mod inventory;
mod kafka;
mod lag;
mod metrics;
mod mqtt;
mod plan;
mod rabbitmq;
mod rest;
mod schemas;
mod sequential;
mod serving;
mod solace;

use std::{collections::BTreeSet, sync::Arc};

use futures::future::BoxFuture;
use tracing::Instrument;
use weir_crds::config::{
    desired,
    sidecar::{Connection, Consumer},
};
use weir_dataplane::{broker::embedded::Log, runtime::telemetry::traces};

pub(crate) use self::{
    converge::Outcome,
    error::{BrokerError, Failure, Failures, Warning, Warnings},
    inventory::{Inventory, Owner, has_settings_to_restore},
    lag::LagWatch,
    metrics::ReconcileMetrics,
    plan::{Change, Plan, Verb},
    serving::as_provisioned,
};
use self::{kafka::Kafka, mqtt::Mqtt, plan::Draft, rabbitmq::RabbitMq, solace::Solace};

/// One broker's desired state, and what Weir is known to have created there.
#[derive(Clone, Copy)]
pub(crate) struct Goal<'a> {
    /// The desired state.
    pub(crate) desired: &'a desired::Broker,
    /// The last recorded inventory. Entries of other brokers are ignored, and never returned.
    pub(crate) recorded: &'a Inventory,
    /// Resources to leave alone: they get no change and no failure.
    pub(crate) paused: &'a BTreeSet<Owner>,
}

/// A long-lived connection to one broker. Keep it for as long as `desired::Broker::admin` stays the
/// same. Clones share the connection, and dropping the last one does not block.
#[derive(Clone)]
pub(crate) struct Provisioner(Arc<dyn Planner>);

impl Provisioner {
    /// Starts to connect, without waiting for the broker. It fails only on settings that can never
    /// work, such as a certificate that does not parse.
    pub(crate) async fn connect(admin: &Connection) -> Result<Self, BrokerError> {
        match admin {
            Connection::Kafka(kafka) => Ok(Self(Arc::new(Kafka::connect(kafka).await?))),
            Connection::RabbitMq(rabbit) => Ok(Self(Arc::new(RabbitMq::connect(rabbit).await?))),
            Connection::Mqtt(mqtt) => Ok(Self(Arc::new(Mqtt::new(mqtt)))),
            Connection::Solace(solace) => Ok(Self(Arc::new(Solace::connect(solace).await?))),
            Connection::Embedded => Err(BrokerError::Unreachable(
                "the embedded log exists only in `weir dev`; name a real broker".to_owned(),
            )),
        }
    }

    /// The provisioner of the embedded log, which is opened and not connected to.
    pub(crate) fn embedded(log: Log) -> Self {
        Self(Arc::new(log))
    }

    /// Reads the broker and lists what differs from `goal`. It writes nothing, ends within a
    /// deadline, and may be cancelled at any point.
    pub(crate) async fn plan(&self, goal: Goal<'_>) -> Result<Plan, BrokerError> {
        let span = traces::span(|| tracing::info_span!("plan"));
        Arc::clone(&self.0).plan(goal).instrument(span).await
    }
}

/// The broker-specific part of a provisioner.
trait Driver: Send + Sync + 'static {
    /// One write to the broker.
    type Action: Send + Sync + 'static;

    /// Reads the broker, and adds to `draft` what [`Draft::topics`] and [`Draft::clients`] need.
    fn compare(
        &self,
        draft: &mut Draft<'_, Self::Action>,
    ) -> impl Future<Output = Result<(), BrokerError>> + Send;

    /// Where Avro schemas get their ids, if the broker keeps them itself.
    fn registry(&self) -> Option<&Log> {
        None
    }

    /// The lag of each of `consumers`, where the broker reports it.
    fn lags(&self, _consumers: &[&Consumer]) -> impl Future<Output = Vec<Option<i64>>> + Send {
        std::future::ready(Vec::new())
    }

    /// Applies `actions` in as few calls as possible, and returns one result for each, in order. An
    /// action whose effect already exists succeeds.
    fn apply(
        &self,
        actions: Vec<Self::Action>,
    ) -> impl Future<Output = Vec<Result<(), Failure>>> + Send;
}

/// A [`Driver`] with its type of action hidden.
trait Planner: Send + Sync {
    fn plan(self: Arc<Self>, goal: Goal<'_>) -> BoxFuture<'_, Result<Plan, BrokerError>>;

    fn lags<'a>(&'a self, consumers: &'a [&Consumer]) -> BoxFuture<'a, Vec<Option<i64>>>;
}

impl<D: Driver> Planner for D {
    fn plan(self: Arc<Self>, goal: Goal<'_>) -> BoxFuture<'_, Result<Plan, BrokerError>> {
        Box::pin(async move {
            let mut draft = Draft::new(goal);
            self.compare(&mut draft).await?;
            schemas::compare(&mut draft, self.registry()).await;
            Ok(draft.finish(self))
        })
    }

    fn lags<'a>(&'a self, consumers: &'a [&Consumer]) -> BoxFuture<'a, Vec<Option<i64>>> {
        Box::pin(Driver::lags(self, consumers))
    }
}
