//! This replica's serving certificate. It and its key exist only in memory.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::Context as _;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::{ServerConfig, pki_types::PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::cluster::keys::{Keys, crypto};

/// Allows for a client whose clock is behind.
const BACKDATING: Duration = Duration::from_hours(1);

pub(super) struct Certificates {
    keys: Arc<Keys>,
    host: String,
    lifetime: Duration,
    current: TlsAcceptor,
    renew_at: SystemTime,
}

impl Certificates {
    pub(super) fn new(keys: Arc<Keys>, host: String, lifetime: Duration) -> anyhow::Result<Self> {
        let (current, renew_at) = issue(&keys, &host, lifetime)?;
        Ok(Self { keys, host, lifetime, current, renew_at })
    }

    /// The acceptor for a new connection. Its certificate is renewed halfway through its lifetime.
    pub(super) fn acceptor(&mut self) -> anyhow::Result<TlsAcceptor> {
        if SystemTime::now() >= self.renew_at {
            (self.current, self.renew_at) = issue(&self.keys, &self.host, self.lifetime)?;
        }
        Ok(self.current.clone())
    }
}

fn issue(keys: &Keys, host: &str, lifetime: Duration) -> anyhow::Result<(TlsAcceptor, SystemTime)> {
    let now = SystemTime::now();
    let mut params = CertificateParams::new([host.to_owned()])?;
    params.distinguished_name.push(DnType::CommonName, "Weir operator");
    params.not_before = (now - BACKDATING).into();
    params.not_after = (now + lifetime).into();
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params.use_authority_key_identifier_extension = true;
    let key = KeyPair::generate()?;
    let certificate = params.signed_by(&key, keys.issuer()).context("cannot sign a certificate")?;

    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let config = ServerConfig::builder_with_provider(crypto()?)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], key)?;
    Ok((TlsAcceptor::from(Arc::new(config)), now + lifetime / 2))
}
