//! Resolves the certificates, token keys and caller credentials of exposed endpoints.

use std::collections::BTreeSet;

use super::{Faults, Resources, input::oldest_first};
use crate::{
    Fault, Id, Kind, Reason,
    config::sidecar::{CallerCredentials, Exposed, Login, ServerTls, TlsIdentity},
    resources::{ApiEndpointSpec, CredentialSecret, Credentials, EndpointTls},
};

/// The credentials of the Subscription `id`, except those whose Secret is missing.
pub(super) fn caller_credentials(
    resources: &Resources,
    id: &Id,
    credentials: &Credentials,
    faults: &mut Faults,
) -> CallerCredentials {
    let line = |name: &str, key, kind| {
        let field = format!("spec.credentials.{kind}.secretName");
        resources.secret_line(&Id::new(&id.namespace, name), key, &field)
    };
    let api_key = credentials.api_key.as_ref().and_then(|secret| {
        faults.keep(Kind::Subscription, id, line(&secret.secret_name, "apiKey", "apiKey"))
    });
    let mut pair = |secret: Option<&CredentialSecret>, kind, [public, private]: [_; 2]| {
        let name = &secret?.secret_name;
        let pair = line(name, public, kind).and_then(|username| {
            Ok(Login { username, password: line(name, private, kind)?.into() })
        });
        faults.keep(Kind::Subscription, id, pair)
    };
    let login = pair(credentials.basic.as_ref(), "basic", ["username", "password"]);
    let signature = pair(credentials.signature.as_ref(), "signature", ["keyId", "secret"]);
    CallerCredentials {
        subscription: id.clone(),
        api_key: api_key.map(Into::into),
        login,
        signature,
        client_id: credentials.jwt.as_ref().map(|jwt| jwt.client_id.clone()),
        subject: credentials.mtls.as_ref().and_then(|mtls| mtls.attributes().ok()),
    }
}

/// Returns `None` while the endpoint's certificate is missing, so that it is never served without
/// TLS.
pub(super) fn resolve(
    resources: &Resources,
    id: &Id,
    spec: &ApiEndpointSpec,
    callers: Vec<CallerCredentials>,
    faults: &mut Faults,
) -> Option<Exposed> {
    let tls = spec.tls.as_ref().map(|tls| server_tls(resources, &id.namespace, tls)).transpose();
    let tls = faults.keep(Kind::ApiEndpoint, id, tls)?;
    let names: BTreeSet<_> = spec.key_set_names().collect();
    let key_sets = names.into_iter().filter_map(|name| {
        let secret = Id::new(&id.namespace, name);
        let set = resources.secret_line(&secret, "jwks.json", "spec.jwt.jwksSecretName");
        Some((name.to_owned(), faults.keep(Kind::ApiEndpoint, id, set)?.into()))
    });
    let key_sets = key_sets.collect();
    let callers = distinct(resources, callers, |fault| faults.add(Kind::ApiEndpoint, id, fault));
    Some(Exposed { tls, callers, key_sets })
}

fn server_tls(resources: &Resources, home: &str, tls: &EndpointTls) -> Result<ServerTls, Fault> {
    const FIELD: &str = "spec.tls.secretName";
    let own = Id::new(home, &tls.secret_name);
    let identity = TlsIdentity {
        certificate: resources.secret_pem(&own, "tls.crt", FIELD)?,
        key: resources.secret_pem(&own, "tls.key", FIELD)?.into(),
    };
    let client_ca = match &tls.client_ca_secret_name {
        Some(name) => Some(resources.secret_pem(
            &Id::new(home, name),
            "ca.crt",
            "spec.tls.clientCaSecretName",
        )?),
        None => resources.secret_pem(&own, "ca.crt", FIELD).ok(),
    };
    Ok(ServerTls { identity, client_ca })
}

/// If several Subscriptions have the same credential, only the oldest keeps it.
fn distinct(
    resources: &Resources,
    mut callers: Vec<CallerCredentials>,
    mut report: impl FnMut(Fault),
) -> Vec<CallerCredentials> {
    let by_age = oldest_first(&resources.subscriptions);
    callers.sort_by_cached_key(|one| by_age.iter().position(|(id, _)| **id == one.subscription));
    let mut taken = BTreeSet::new();
    for CallerCredentials { subscription, api_key, login, signature, client_id, subject } in
        &mut callers
    {
        let mut is_taken = |kind: &'static str, value: String| {
            let is_taken = !taken.insert((kind, value));
            if is_taken {
                let message = format!(
                    "Subscription {subscription} has the same {kind} as an older one; give it its own"
                );
                report(Fault::new(Reason::Conflict, "spec.subscriptions", message));
            }
            is_taken
        };
        api_key.take_if(|key| is_taken("API key", key.expose().to_owned()));
        login.take_if(|login| is_taken("user name", login.username.clone()));
        signature.take_if(|key| is_taken("key id", key.username.clone()));
        client_id.take_if(|id| is_taken("client id", id.clone()));
        subject.take_if(|subject| is_taken("certificate subject", format!("{subject:?}")));
    }
    callers
}
