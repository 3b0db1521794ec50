//! A real schema registry, Apicurio, and a front that asks a registry's clients for a certificate.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use reqwest::Method;
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use serde_json::{Value, json};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Mutex, MutexGuard, OnceCell},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    Api, Response,
    certificates::CertificateAuthority,
    kafka::QUICK_START,
    process::{self, Process},
    scratch, within,
};

/// Apicurio Registry, through Confluent's API. It has no logins, and refuses references.
pub struct Apicurio {
    address: SocketAddr,
    _process: Process,
}

impl Apicurio {
    /// The one that all tests of this process share. They take turns, since its database fails
    /// concurrent writes. Keep subjects apart with a tenant's prefix.
    pub async fn shared() -> MutexGuard<'static, Self> {
        static SHARED: OnceCell<Mutex<Apicurio>> = OnceCell::const_new();
        SHARED.get_or_init(async || Mutex::new(Self::start().await)).await.lock().await
    }

    async fn start() -> Self {
        let (address, mut java) = (scratch::address(), process::command("java"));
        java.args(QUICK_START).arg("-Xmx256m");
        java.arg(format!("-Dquarkus.http.host={}", address.ip()));
        java.arg(format!("-Dquarkus.http.port={}", address.port()));
        java.arg("-jar").arg(scratch::cache().join("registry/app/registry.jar"));
        let (mut process, api) = (Process::spawn(java), Api::new(address));
        within(Duration::from_mins(6), "Apicurio to serve", async || {
            process.assert_running();
            api.status("/apis/ccompat/v6/subjects").await == Some(200)
        })
        .await;
        let registry = Self { address, _process: process };
        // Its first use of each language loads classes for longer than clients wait.
        let json = r#"{"$schema": "http://json-schema.org/draft-07/schema#"}"#;
        for (language, text) in [("AVRO", r#""int""#), ("PROTOBUF", "message M {}"), ("JSON", json)]
        {
            register(&registry.api(), language, &json!({"schemaType": language, "schema": text}))
                .await;
        }
        registry
    }

    /// Its URL, as a client is given it.
    pub fn url(&self) -> String {
        format!("http://{}/apis/ccompat/v6", self.address)
    }

    /// A client of Confluent's API.
    pub fn api(&self) -> Api {
        Api::new(self.address).beneath("/apis/ccompat/v6")
    }

    /// The manifests `broker`, with this registry.
    pub fn added_to(&self, broker: &str) -> String {
        broker.replace("spec: {", &format!("spec: {{schemaRegistry: {{url: '{}'}}, ", self.url()))
    }

    /// Makes `subject` refuse a schema that cannot read the one before it. It must exist.
    pub async fn require_compatibility(&self, subject: &str) {
        let request = self.api().request(Method::PUT, &format!("/config/{subject}"));
        Response::of(request.json(&json!({"compatibility": "BACKWARD"}))).await.expect(200);
    }
}

/// Registers `schema`, a request of Confluent's API, and returns its id.
pub async fn register(registry: &Api, subject: &str, schema: &Value) -> u32 {
    let answer = registry.post(&format!("/subjects/{subject}/versions"), schema).await;
    answer.expect(200)["id"].as_u64().unwrap().try_into().unwrap()
}

/// Passes connections on to `behind`, over TLS that needs a client certificate from `ca`, until the
/// handle is dropped. Returns the address that it listens on.
pub async fn behind_mutual_tls(
    ca: &CertificateAuthority,
    behind: SocketAddr,
) -> (SocketAddr, AbortOnDropHandle<()>) {
    let (address, mut roots) = (scratch::address(), RootCertStore::empty());
    let certificate = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
    roots.add(certificate(&ca.certificate())).unwrap();
    let own = ca.issue(&address.ip().to_string());
    let key = PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap();
    #[expect(deprecated, reason = "ring is the one provider that Weir is built with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider));
    let config =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = config.unwrap().with_client_cert_verifier(verifier.build().unwrap());
    let config = config.with_single_cert(vec![certificate(&own.certificate)], key).unwrap();
    let (tls, listener) =
        (TlsAcceptor::from(Arc::new(config)), TcpListener::bind(address).await.unwrap());
    let accept = async move {
        while let Ok((socket, _)) = listener.accept().await {
            let handshake = tls.accept(socket);
            tokio::spawn(async move {
                let (mut front, mut back) = (handshake.await?, TcpStream::connect(behind).await?);
                tokio::io::copy_bidirectional(&mut front, &mut back).await
            });
        }
    };
    (address, AbortOnDropHandle::new(tokio::spawn(accept)))
}
