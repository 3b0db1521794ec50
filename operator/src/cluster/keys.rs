//! The operator's secrets: the root key of all generated passwords, and its CA.
//!
//! The first replica to start generates them. No chart owns their Secret, so they survive upgrades
//! and `helm uninstall`, like the pods and broker users that depend on them.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context as _, bail, ensure};
use futures::StreamExt as _;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{
    Api, Client,
    api::{ObjectMeta, PostParams},
};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rustls::crypto::CryptoProvider;
use weir_crds::RootKey;

use super::{
    api::{ApiError, call},
    names::KEYS_SECRET,
    watch::Watcher,
};

const ROOT_KEY: &str = "root.key";
const CA_CERTIFICATE: &str = "ca.crt";
const CA_KEY: &str = "ca.key";
const ROOT_KEY_BYTES: usize = 32;

type Data = BTreeMap<String, ByteString>;

pub(super) struct Keys {
    data: Data,
    root: RootKey,
    ca_certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Keys {
    pub(super) async fn load_or_create(client: &Client, namespace: &str) -> anyhow::Result<Self> {
        let secrets = Api::namespaced(client.clone(), namespace);
        let load = async {
            let secret = match call(secrets.get(KEYS_SECRET)).await {
                Err(ApiError::Gone) => create(&secrets, generate()?).await?,
                other => other?,
            };
            Self::parse(secret.data.unwrap_or_default())
        };
        load.await.with_context(|| format!("cannot use the Secret {namespace}/{KEYS_SECRET}"))
    }

    fn parse(data: Data) -> anyhow::Result<Self> {
        let bytes = |key| data.get(key).map(|value| &value.0).context(format!("it has no {key}"));
        let text = |key| anyhow::Ok(std::str::from_utf8(bytes(key)?)?);
        let root = bytes(ROOT_KEY)?;
        ensure!(root.len() >= ROOT_KEY_BYTES, "{ROOT_KEY} needs {ROOT_KEY_BYTES} random bytes");
        let ca_certificate = text(CA_CERTIFICATE)?.to_owned();
        let key = KeyPair::from_pem(text(CA_KEY)?).context("ca.key is not a PKCS #8 key in PEM")?;
        let issuer =
            Issuer::from_ca_cert_pem(&ca_certificate, key).context("ca.crt is not in PEM")?;
        Ok(Self { root: RootKey::new(root), ca_certificate, issuer, data })
    }

    pub(super) fn root(&self) -> RootKey {
        self.root.clone()
    }

    /// The certificate that sidecars and the API server trust, in PEM.
    pub(super) fn ca_certificate(&self) -> &str {
        &self.ca_certificate
    }

    pub(super) fn issuer(&self) -> &Issuer<'static, KeyPair> {
        &self.issuer
    }

    /// Restores the Secret if it is deleted. Fails if its keys change, so that the process restarts
    /// and all replicas use the same ones.
    pub(super) async fn guard(
        self: Arc<Self>,
        watcher: Watcher,
        namespace: String,
    ) -> anyhow::Result<()> {
        let secrets: Api<Secret> = watcher.api(Some(&namespace));
        let mut versions = watcher.follow_one(secrets.clone(), KEYS_SECRET);
        while let Some(version) = versions.next().await {
            let Some(secret) = version else {
                match create(&secrets, self.data.clone()).await {
                    Ok(_) => tracing::warn!("the Secret {KEYS_SECRET} was deleted; it is restored"),
                    Err(error) => tracing::error!("cannot restore Secret {KEYS_SECRET}: {error}"),
                }
                continue;
            };
            if secret.data.as_ref() != Some(&self.data) {
                bail!("the Secret {KEYS_SECRET} has changed; stopping, to start with the new keys");
            }
        }
        Ok(())
    }
}

/// The process's TLS crypto provider.
pub(super) fn crypto() -> anyhow::Result<Arc<CryptoProvider>> {
    CryptoProvider::get_default().cloned().context("no TLS crypto provider is installed")
}

/// Returns the Secret as stored, which is another replica's if that one was first.
async fn create(secrets: &Api<Secret>, data: Data) -> Result<Secret, ApiError> {
    let metadata = ObjectMeta { name: Some(KEYS_SECRET.to_owned()), ..ObjectMeta::default() };
    let secret = Secret { metadata, data: Some(data), ..Secret::default() };
    match call(secrets.create(&PostParams::default(), &secret)).await {
        Err(ApiError::Conflict) => call(secrets.get(KEYS_SECRET)).await,
        other => other,
    }
}

fn generate() -> anyhow::Result<Data> {
    let mut root = vec![0; ROOT_KEY_BYTES];
    crypto()?
        .secure_random
        .fill(&mut root)
        .ok()
        .context("the system's random number generator failed")?;

    // A pod trusts the CA that it was injected with for as long as it runs, so the CA keeps rcgen's
    // distant default expiry. The certificates that it signs are short-lived.
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Weir operator authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let key = KeyPair::generate()?;
    let entries = [
        (ROOT_KEY, root),
        (CA_CERTIFICATE, params.self_signed(&key)?.pem().into_bytes()),
        (CA_KEY, key.serialize_pem().into_bytes()),
    ];
    Ok(entries.map(|(name, value)| (name.to_owned(), ByteString(value))).into())
}
