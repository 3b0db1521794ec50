//! Looks up the callers of one exposed endpoint by their credentials.

use std::{collections::HashMap, sync::Arc};

use ring::hmac;
use weir_crds::{
    config::sidecar::{Endpoint, Exposed, Login},
    resources::Subject,
};

use super::unauthenticated;
use crate::{
    delivery::{Caller, Grants},
    runtime::error::Result,
    server::tls::{ClientCa, TlsSession},
};

/// Secrets are looked up by digest. Digests compare in constant time, and do not reveal how close a
/// guess was.
#[derive(Default)]
pub(in crate::server) struct CredentialIndex {
    pub(super) needs_tls: bool,
    api_keys: HashMap<blake3::Hash, Arc<Caller>>,
    logins: HashMap<blake3::Hash, Arc<Caller>>,
    signers: HashMap<String, (hmac::Key, Arc<Caller>)>,
    client_ids: HashMap<String, Arc<Caller>>,
    subjects: HashMap<Subject, Arc<Caller>>,
    client_ca: Option<ClientCa>,
    anonymous: Option<Arc<Caller>>,
}

impl CredentialIndex {
    pub(in crate::server) fn new(endpoint: &Endpoint, exposed: &Exposed, grants: &Grants) -> Self {
        let client_ca = exposed.tls.as_ref().and_then(|tls| ClientCa::new(tls.client_ca.as_ref()?));
        let mut credentials =
            Self { needs_tls: exposed.tls.is_some(), client_ca, ..Self::default() };
        for entry in &exposed.callers {
            let caller = Arc::new(grants.caller(|id| *id == entry.subscription));
            let digest = |secret: &str| (blake3::hash(secret.as_bytes()), Arc::clone(&caller));
            credentials.api_keys.extend(entry.api_key.as_ref().map(|key| digest(key.expose())));
            credentials.logins.extend(entry.login.as_ref().map(|Login { username, password }| {
                digest(&format!("{username}:{}", password.expose()))
            }));
            credentials.signers.extend(entry.signature.as_ref().map(
                |Login { username, password }| {
                    let secret = password.expose().as_bytes();
                    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret);
                    (username.clone(), (key, Arc::clone(&caller)))
                },
            ));
            credentials
                .client_ids
                .extend(entry.client_id.clone().map(|id| (id, Arc::clone(&caller))));
            credentials
                .subjects
                .extend(entry.subject.clone().map(|name| (name, Arc::clone(&caller))));
            if endpoint.settings.anonymous.as_ref() == Some(&entry.subscription.name) {
                credentials.anonymous = Some(caller);
            }
        }
        credentials
    }

    pub(super) fn has_api_keys(&self) -> bool {
        !self.api_keys.is_empty()
    }

    pub(super) fn has_logins(&self) -> bool {
        !self.logins.is_empty()
    }

    pub(super) fn by_api_key(&self, key: &[u8]) -> Result<Arc<Caller>> {
        let found = self.api_keys.get(&blake3::hash(key)).cloned();
        found
            .ok_or_else(|| unauthenticated("no caller of this endpoint has this API key; check it"))
    }

    pub(super) fn by_login(&self, login: &[u8]) -> Result<Arc<Caller>> {
        let found = self.logins.get(&blake3::hash(login)).cloned();
        found.ok_or_else(|| unauthenticated("the user name or the password is wrong; check them"))
    }

    pub(super) fn by_signature(&self, key_id: &str, text: &str, tag: &[u8]) -> Result<Arc<Caller>> {
        let signer = self.signers.get(key_id);
        let signer = signer.filter(|(key, _)| hmac::verify(key, text.as_bytes(), tag).is_ok());
        let found = signer.map(|(_, caller)| Arc::clone(caller));
        found.ok_or_else(|| unauthenticated("the API key or its signature is wrong; check them"))
    }

    pub(super) fn by_client_id(&self, id: Option<&str>) -> Result<Arc<Caller>> {
        let found = id.into_iter().chain(["*"]).find_map(|id| self.client_ids.get(id)).cloned();
        found.ok_or_else(|| {
            unauthenticated(
                "no caller of this endpoint has the token's client id; see credentials.jwt",
            )
        })
    }

    /// The caller of a request with no credential in its headers: by client certificate, or
    /// anonymous.
    pub(super) fn by_connection(&self, session: Option<&TlsSession>) -> Result<Arc<Caller>> {
        match session.filter(|session| session.has_certificate()).zip(self.client_ca.as_ref()) {
            Some((session, client_ca)) => {
                let found = session.subject(client_ca).and_then(|name| self.subjects.get(name));
                found.cloned().ok_or_else(|| {
                    unauthenticated("no caller of this endpoint has this certificate; see credentials.mtls")
                })
            }
            None => self.anonymous.clone().ok_or_else(|| {
                unauthenticated("credentials are missing: send Weir-Api-Key, Authorization or a client certificate")
            }),
        }
    }
}
