//! Resolves each Broker and its Secrets into connections. Each broker type has a file for its
//! rules.

mod checks;
mod kafka;
mod mqtt;
mod names;
mod rabbitmq;
pub(super) mod settings;
mod solace;
mod urls;

use std::collections::{BTreeMap, BTreeSet};

use self::urls::Urls;
use super::{Faults, Host, Resources};
use crate::{
    Fault, Id, Kind, Reason,
    config::{
        desired,
        sidecar::{Connection, Login, Tls, TlsIdentity},
    },
    resources::{BrokerSpec, BrokerTls},
};

/// A Broker that sidecars can connect to.
pub(super) struct Resolved<'a> {
    pub(super) spec: &'a BrokerSpec,
    /// With no login.
    connection: Connection,
    /// What all sidecars use where access is unmanaged.
    shared_login: Option<Login>,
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
        let admin = secrets.login(spec.admin_secret_name.as_deref(), "spec.adminSecretName");
        let admin = faults.keep(Kind::Broker, id, admin);
        let Some(mut broker) = faults.keep(Kind::Broker, id, for_clients(spec, host, &secrets))
        else {
            continue;
        };
        let registries = super::schemas::registries(resources, id, spec);
        let Some(registries) = faults.keep(Kind::Broker, id, registries) else { continue };
        broker.registries = registries;
        broker.admin =
            admin.map(|login| broker.connection(login.or_else(|| broker.shared_login.clone())));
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
    Ok(Resolved {
        spec,
        connection: connection_of(spec, tls)?,
        shared_login: secrets.login(spec.client_secret_name.as_deref(), "spec.clientSecretName")?,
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

    /// The user that a sidecar logs in as: its `own` if access is managed, or else the shared one.
    pub(super) fn client_login(&self, own: Login) -> Option<Login> {
        if self.spec.is_managed() { Some(own) } else { self.shared_login.clone() }
    }

    /// How a sidecar connects.
    pub(super) fn client_connection(&self, login: Option<Login>) -> Connection {
        let mut connection = self.connection(login);
        if let Connection::Kafka(connection) = &mut connection
            && self.spec.is_managed()
        {
            kafka::use_managed_user(connection);
        }
        connection
    }

    fn connection(&self, login: Option<Login>) -> Connection {
        self.connection.clone().with_login(login)
    }

    /// The prefix that `namespace` must give its topic and group names on the broker `id`.
    pub(super) fn prefix_for(&self, id: &Id, namespace: &str) -> String {
        if id.namespace == namespace {
            return String::new();
        }
        self.spec.guest_prefix.replace("{namespace}", namespace)
    }
}

/// The Secrets of one namespace.
struct Secrets<'a> {
    resources: &'a Resources,
    namespace: &'a str,
}

impl Secrets<'_> {
    fn login(&self, name: Option<&str>, field: &str) -> Result<Option<Login>, Fault> {
        let Some(name) = name else { return Ok(None) };
        let id = Id::new(self.namespace, name);
        Ok(Some(Login {
            username: self.resources.secret_line(&id, "username", field)?,
            password: self.resources.secret_line(&id, "password", field)?.into(),
        }))
    }

    fn tls(&self, tls: &BrokerTls) -> Result<Tls, Fault> {
        const FIELD: &str = "spec.tls.secretName";
        let Some(name) = &tls.secret_name else { return Ok(Tls::default()) };
        let id = Id::new(self.namespace, name);
        let data = self.resources.secret(&id, FIELD)?;
        let pem = |key| self.resources.secret_pem(&id, key, FIELD);
        let mutual = data.contains_key("tls.crt") || data.contains_key("tls.key");
        let identity =
            || Ok(TlsIdentity { certificate: pem("tls.crt")?, key: pem("tls.key")?.into() });
        Ok(Tls {
            ca: (data.contains_key("ca.crt") || !mutual).then(|| pem("ca.crt")).transpose()?,
            identity: mutual.then(identity).transpose()?,
        })
    }
}
