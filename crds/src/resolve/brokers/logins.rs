//! Decides what the sidecars of one Subscription log in to a Broker with.

use super::{
    Resolved,
    checks::unsupported,
    kafka,
    secrets::{Credentials, Secrets},
};
use crate::{
    Fault, Id, Reason, Resources,
    config::sidecar::{Connection, Login},
    resources::{BrokerLogin, Subscription},
};

impl Resolved<'_> {
    /// How the sidecars of `subscription` connect to this Broker, `id`, and as which user.
    /// `generated` is their user if access is managed.
    ///
    /// A Subscription whose own login is faulty never falls back to the shared one.
    pub(in crate::resolve) fn client_connection(
        &self,
        id: &Id,
        (resources, subscription): (&Resources, &Subscription),
        generated: Login,
    ) -> Result<(Connection, Option<Login>), Fault> {
        let namespace = &Id::of(subscription).namespace;
        let mut logins = subscription.spec.broker_logins.iter().enumerate();
        let entry = logins.find(|(_, login)| login.broker(namespace) == *id);
        let (mut connection, mut own) = (self.connection.clone(), None);
        if let Some((index, login)) = entry {
            let (secrets, field) =
                (Secrets { resources, namespace }, format!("{}[{index}]", BrokerLogin::FIELD));
            own = self.own_credentials(id, login, &secrets, &field)?;
            if let Some(certificate) = &login.tls {
                let Some(tls) = connection.tls_mut() else {
                    let message = format!("Broker {id} does not use TLS; remove this");
                    return unsupported(format!("{field}.tls"), message);
                };
                let keys = certificate.secret_keys.clone().unwrap_or_default();
                let field = format!("{field}.tls.secretName");
                tls.identity = Some(secrets.identity(&certificate.secret_name, &keys, &field)?);
            }
        }

        let credentials = if self.spec.is_managed() {
            if let Connection::Kafka(connection) = &mut connection {
                kafka::use_managed_user(connection);
            }
            Some(Credentials::User(generated))
        } else {
            // The Broker's owner decides where a pod's tokens go, so a guest must consent.
            let identity = || self.workload_identity().filter(|_| id.namespace == *namespace);
            own.or_else(|| self.shared.clone()).or_else(identity)
        };
        match credentials {
            Some(credentials) => {
                let user = credentials.user();
                Ok((credentials.added_to(connection), user))
            }
            None if kafka::needs_tokens(self.spec) => {
                let choice = self.workload_identity().map_or("", |_| " or workloadIdentity: true");
                let message = format!(
                    "Broker {id} has no login for this client; add an entry with secretName{choice}"
                );
                Err(Fault::new(Reason::SecretNotFound, BrokerLogin::FIELD, message))
            }
            None => Ok((connection, None)),
        }
    }

    fn own_credentials(
        &self,
        id: &Id,
        login: &BrokerLogin,
        secrets: &Secrets<'_>,
        field: &str,
    ) -> Result<Option<Credentials>, Fault> {
        if self.spec.is_managed() && (login.secret_name.is_some() || login.workload_identity) {
            let message = format!(
                "Weir creates this client's user on Broker {id}; remove this login, or have the \
                 Broker's owner set accessControl: Unmanaged"
            );
            return unsupported(field, message);
        }
        if login.workload_identity {
            let message = format!(
                "Broker {id} has neither kafka.oauth.projectedToken nor kafka.awsIam.identity; \
                 give a secretName instead"
            );
            let refusal = || unsupported(format!("{field}.workloadIdentity"), message);
            return self.workload_identity().map_or_else(refusal, |identity| Ok(Some(identity)));
        }
        let secret = (login.secret_name.as_deref(), login.secret_keys.as_ref());
        secrets.credentials(self.spec, secret, &format!("{field}.secretName"))
    }
}
