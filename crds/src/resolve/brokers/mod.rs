//! Resolves each Broker and its Secrets into connections. Each broker type has a file for its
//! rules.

mod checks;
mod kafka;
mod logins;
mod mqtt;
pub(super) mod names;
mod rabbitmq;
mod secrets;
pub(super) mod settings;
mod solace;
mod urls;

use std::collections::{BTreeMap, BTreeSet};

use self::{
    secrets::{Credentials, Secrets},
    urls::Urls,
};
use super::{Faults, Host, Resources};
use crate::{
    Fault, Id, Kind, Reason,
    config::{
        desired,
        sidecar::{Connection, Login, Tls},
    },
    resources::BrokerSpec,
};

/// A Broker that sidecars can connect to.
pub(super) struct Resolved<'a> {
    pub(super) spec: &'a BrokerSpec,
    /// With no login.
    connection: Connection,
    /// What sidecars use where access is unmanaged, unless they have their own.
    shared: Option<Credentials>,
    pub(super) registries: Option<super::schemas::Registries>,
    /// `None` while the admin Secret is missing.
    admin: Option<Connection>,
}

pub(super) fn resolve<'a>(
    resources: &'a Resources,
    host: Host,
    faults: &mut Faults,
) -> BTreeMap<Id, Resolved<'a>> {
    let mut resolved = BTreeMap::new();
    for (id, broker) in &resources.brokers {
        if !faults.admit(Kind::Broker, id, &**broker) {
            continue;
        }
        let spec = &broker.spec;
        let secrets = Secrets { resources, namespace: &id.namespace };
        let admin = (spec.admin_secret_name.as_deref(), spec.admin_secret_keys.as_ref());
        let admin = secrets.credentials(spec, admin, "spec.adminSecretName");
        let admin = faults.keep(Kind::Broker, id, admin);
        let Some(mut broker) = faults.keep(Kind::Broker, id, for_clients(spec, host, &secrets))
        else {
            continue;
        };
        let registries = super::schemas::registries(resources, id, spec);
        let Some(registries) = faults.keep(Kind::Broker, id, registries) else { continue };
        broker.registries = registries;
        broker.admin =
            admin.and_then(|admin| faults.keep(Kind::Broker, id, broker.admin_connection(admin)));
        resolved.insert(id.clone(), broker);
    }
    resolved
}

fn for_clients<'a>(
    spec: &'a BrokerSpec,
    host: Host,
    secrets: &Secrets<'_>,
) -> Result<Resolved<'a>, Fault> {
    if spec.embedded.is_some() && host == Host::Cluster {
        let message = "the embedded log exists only in `weir dev`; name a real broker here";
        return Err(Fault::new(Reason::Unsupported, "spec.embedded", message));
    }
    let tls = spec.tls.as_ref().map(|tls| secrets.tls(tls)).transpose()?;
    let shared = (spec.client_secret_name.as_deref(), spec.client_secret_keys.as_ref());
    Ok(Resolved {
        spec,
        connection: connection_of(spec, tls)?,
        shared: secrets.credentials(spec, shared, "spec.clientSecretName")?,
        registries: None,
        admin: None,
    })
}

/// The connection that `spec` describes, with no login yet.
fn connection_of(spec: &BrokerSpec, tls: Option<Tls>) -> Result<Connection, Fault> {
    let urls = Urls { tls };
    Ok(match spec {
        BrokerSpec { kafka: Some(spec), .. } => {
            Connection::Kafka(kafka::connection(spec, urls.tls))
        }
        BrokerSpec { rabbitmq: Some(spec), .. } => {
            Connection::RabbitMq(rabbitmq::connection(spec, &urls)?)
        }
        BrokerSpec { mqtt: Some(own), .. } => {
            Connection::Mqtt(mqtt::connection(own, &urls, spec.is_managed())?)
        }
        BrokerSpec { solace: Some(spec), .. } => {
            Connection::Solace(solace::connection(spec, &urls)?)
        }
        _ => Connection::Embedded,
    })
}

impl Resolved<'_> {
    /// The broker's desired state before any topic or client is added.
    pub(super) fn unpopulated(&self, id: &Id, faulty: &BTreeSet<Id>) -> Option<desired::Broker> {
        let admin = self.admin.clone()?;
        Some(desired::Broker {
            id: id.clone(),
            admin,
            topics: [].into(),
            clients: [].into(),
            faulty: faulty.clone(),
        })
    }

    /// The `generated` user of a Subscription, as it is called on this broker.
    pub(super) fn managed_login(&self, mut generated: Login) -> Login {
        if let Connection::RabbitMq(connection) = &self.connection {
            rabbitmq::qualify_username(connection, &mut generated.username);
        }
        generated
    }

    /// How the provisioner connects. `admin` is what `adminSecretName` gives.
    fn admin_connection(&self, admin: Option<Credentials>) -> Result<Connection, Fault> {
        match admin.or_else(|| self.shared.clone()).or_else(|| self.workload_identity()) {
            Some(credentials) => Ok(credentials.added_to(self.connection.clone())),
            None if kafka::needs_tokens(self.spec) => Err(Fault::invalid(
                "spec.kafka.saslMechanism",
                "there is nothing to get a token with; name a Secret in adminSecretName or \
                 clientSecretName, or set oauth.projectedToken or awsIam.identity",
            )),
            None => Ok(self.connection.clone()),
        }
    }

    fn workload_identity(&self) -> Option<Credentials> {
        self.spec.kafka.as_ref().and_then(kafka::workload_identity)
    }

    /// The prefix that `namespace` must give its topic and group names on the broker `id`.
    pub(super) fn prefix_for(&self, id: &Id, namespace: &str) -> String {
        if id.namespace == namespace {
            return String::new();
        }
        self.spec.guest_prefix.replace("{namespace}", namespace)
    }
}
