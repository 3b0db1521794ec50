//! TLS on the exposed port, which TLS and plain-text endpoints share.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use rustls::{
    RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject as _},
    server::{
        ClientHello, ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier,
        danger::ClientCertVerifier,
    },
    sign::CertifiedKey,
};
use tokio::{net::TcpStream, time::Instant};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use weir_crds::{
    config::sidecar::{Endpoint, TlsIdentity},
    resources::Subject,
};
use x509_parser::objects::{oid_registry, oid2abbrev};

/// How long a client certificate's verification is cached while its CA is unchanged.
const RECHECK: Duration = Duration::from_secs(30);
/// The first byte of a TLS connection, and of no HTTP request.
pub(super) const HANDSHAKE: u8 = 0x16;

type Failure = Box<dyn std::error::Error>;

/// The TLS configuration for new connections.
#[derive(Default)]
pub(crate) struct Certificates(ArcSwapOption<ServerConfig>);

impl Certificates {
    pub(super) fn configure(&self, endpoints: &[&Endpoint]) {
        let (mut keys, mut ca_certificates) = (Vec::new(), String::new());
        for Endpoint { id, exposed, .. } in endpoints {
            let Some(tls) = exposed.as_ref().and_then(|to| to.tls.as_ref()) else { continue };
            match certified(&tls.identity) {
                Ok(key) => keys.push(Arc::new(key)),
                Err(cause) => {
                    tracing::error!(endpoint = %id, "its TLS Secret is unusable: {cause}");
                }
            }
            ca_certificates.extend(tls.client_ca.as_deref());
        }
        let config = provider().filter(|_| !keys.is_empty()).and_then(|provider| {
            let builder = ServerConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions()
                .ok()?;
            let builder = match ClientCa::new(&ca_certificates) {
                Some(all) => builder.with_client_cert_verifier(all.verifier),
                None => builder.with_no_client_auth(),
            };
            let mut config = builder.with_cert_resolver(Arc::new(ByName(keys)));
            config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
            Some(Arc::new(config))
        });
        self.0.store(config);
    }

    pub(super) async fn accept(
        &self,
        stream: TcpStream,
    ) -> Option<(TlsStream<TcpStream>, TlsSession)> {
        let stream = TlsAcceptor::from(self.0.load_full()?).accept(stream).await.ok()?;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        let subject = chain.first().and_then(subject_of);
        Some((stream, TlsSession { chain, subject, trusted: Mutex::default() }))
    }
}

fn provider() -> Option<Arc<CryptoProvider>> {
    CryptoProvider::get_default().cloned()
}

fn certified(identity: &TlsIdentity) -> Result<CertifiedKey, Failure> {
    let chain = CertificateDer::pem_slice_iter(identity.certificate.as_bytes());
    // The parser's own error may quote the key.
    let key = PrivateKeyDer::from_pem_slice(identity.key.expose().as_bytes())
        .map_err(|_| "tls.key holds no private key in PEM")?;
    let provider = provider().ok_or("TLS is not set up")?;
    Ok(CertifiedKey::from_der(chain.collect::<Result<_, _>>()?, key, &provider)?)
}

/// Presents the first certificate that matches the SNI name, or else the first of all.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let has_name = |key: &CertifiedKey| {
            let certificate = ParsedCertificate::try_from(key.cert.first()?).ok()?;
            rustls::client::verify_server_name(&certificate, name.as_ref()?).ok()
        };
        self.0.iter().find(|key| has_name(key).is_some()).or(self.0.first()).cloned()
    }
}

/// The CAs that client certificates are verified against.
pub(super) struct ClientCa {
    verifier: Arc<dyn ClientCertVerifier>,
    digest: blake3::Hash,
}

impl ClientCa {
    /// Returns `None` if `pem` holds no usable certificate.
    pub(super) fn new(pem: &str) -> Option<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider()?)
            .allow_unauthenticated();
        Some(Self { verifier: verifier.build().ok()?, digest: blake3::hash(pem.as_bytes()) })
    }
}

/// The client certificate of a TLS connection.
pub(crate) struct TlsSession {
    chain: Vec<CertificateDer<'static>>,
    subject: Option<Subject>,
    /// The CA that last verified it, and when.
    trusted: Mutex<Option<(blake3::Hash, Instant)>>,
}

impl TlsSession {
    pub(super) fn has_certificate(&self) -> bool {
        !self.chain.is_empty()
    }

    /// The certificate's subject, if `client_ca` verifies it now. The handshake proved only that
    /// the CA of some endpoint on the port did at that time.
    pub(super) fn subject(&self, client_ca: &ClientCa) -> Option<&Subject> {
        let mut trusted = self.trusted.lock();
        if !trusted.is_some_and(|(by, at)| by == client_ca.digest && at.elapsed() < RECHECK) {
            let (own, rest) = self.chain.split_first()?;
            client_ca.verifier.verify_client_cert(own, rest, UnixTime::now()).ok()?;
            *trusted = Some((client_ca.digest, Instant::now()));
        }
        self.subject.as_ref()
    }
}

fn subject_of(certificate: &CertificateDer<'_>) -> Option<Subject> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let attributes = certificate.subject().iter_attributes().map(|attribute| {
        let kind = attribute.attr_type();
        let name = oid2abbrev(kind, oid_registry())
            .map_or_else(|_| kind.to_id_string(), str::to_uppercase);
        Some((name, attribute.as_str().ok()?.to_owned()))
    });
    let mut subject: Subject = attributes.collect::<Option<_>>()?;
    subject.sort();
    Some(subject)
}
