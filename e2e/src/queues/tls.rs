//! TLS in front of a broker that has none of its own.

use std::{net::SocketAddr, sync::Arc};

use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Home;

/// Runs `servers` on a thread of their own, since a shared broker outlives the test that started it.
pub(super) fn in_background(servers: impl Future + Send + 'static) -> DropGuard {
    let stop = CancellationToken::new();
    let guard = stop.clone().drop_guard();
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.unwrap().block_on(stop.run_until_cancelled(servers));
    });
    guard
}

/// Requires a certificate from the client.
pub(super) fn acceptor(home: &Home) -> TlsAcceptor {
    let file = |name| home.folder.path().join(name);
    #[expect(deprecated, reason = "ring is the one provider that Weir is built with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(file("ca.pem")).unwrap()).unwrap();
    let clients = WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider));
    let config = (ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions())
    .unwrap()
    .with_client_cert_verifier(clients.build().unwrap())
    .with_single_cert(
        vec![CertificateDer::from_pem_file(file("server.pem")).unwrap()],
        PrivateKeyDer::from_pem_file(file("server.key")).unwrap(),
    );
    Arc::new(config.unwrap()).into()
}

pub(super) async fn terminate(tls: TlsAcceptor, address: SocketAddr, behind: SocketAddr) {
    let listener = TcpListener::bind(address).await.unwrap();
    loop {
        let handshake = tls.accept(listener.accept().await.unwrap().0);
        tokio::spawn(async move {
            let (mut client, mut server) = (handshake.await?, TcpStream::connect(behind).await?);
            tokio::io::copy_bidirectional(&mut client, &mut server).await
        });
    }
}
