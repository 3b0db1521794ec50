//! TCP and TLS connections, for the broker clients written in Rust, the management APIs and HTTP
//! backends.

use std::{
    fmt, io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use hyper_rustls::ConfigBuilderExt as _;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject as _},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;
use weir_crds::config::sidecar::{ConnectOptions, Server, Tls};

use super::{
    error::{Error, ErrorKind},
    telemetry::metrics::{Share, sidecar::BrokerMeter},
};

/// How long it may take to connect, secure the connection and log in.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(6);

/// Why a broker cannot be used. The text names the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NetError {
    /// The broker does not respond, or the connection broke.
    #[error("the broker is unreachable: {0}")]
    Unreachable(String),
    /// The broker rejects the login, or an operation of that user.
    #[error("the broker refused: {0}")]
    Refused(String),
    /// A certificate is unusable, or one side does not trust the other's.
    #[error("TLS with the broker failed: {0}")]
    Tls(String),
}

impl NetError {
    /// Classifies an error on a connection to `peer` by its root cause.
    pub fn of(peer: impl fmt::Display, error: &(dyn std::error::Error + 'static)) -> Self {
        let mut cause = error;
        loop {
            if cause.is::<rustls::Error>() {
                return Self::tls(format_args!("{peer}: {cause}"));
            }
            // An `io::Error` leaves what it wraps out of its chain of sources.
            let wrapped = cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
            match wrapped.map(|wrapped| wrapped as _).or_else(|| cause.source()) {
                Some(deeper) => cause = deeper,
                None => return Self::unreachable(peer, cause),
            }
        }
    }

    pub(crate) fn unreachable(peer: impl fmt::Display, cause: impl fmt::Display) -> Self {
        Self::Unreachable(format!("{peer}: {cause}; check that it runs, and the Broker's URLs"))
    }

    pub(crate) fn login(peer: &Server, cause: impl fmt::Display) -> Self {
        Self::Refused(format!(
            "{peer}: {cause}; check the Broker's Secrets, and that the Subscription is Ready"
        ))
    }

    fn tls(cause: impl fmt::Display) -> Self {
        Self::Tls(format!("{cause}; check spec.tls and the certificates in its Secret"))
    }
}

impl From<NetError> for Error {
    fn from(error: NetError) -> Self {
        ErrorKind::Unavailable.because(error.to_string())
    }
}

/// Builds a TLS client configuration. Without `tls.ca`, it loads the system's CA certificates.
pub async fn tls_config(tls: &Tls) -> Result<ClientConfig, NetError> {
    let tls = tls.clone();
    let built = tokio::task::spawn_blocking(move || build_config(&tls).map_err(NetError::tls));
    built.await.map_err(NetError::tls)?
}

fn build_config(tls: &Tls) -> Result<ClientConfig, Box<dyn std::error::Error>> {
    let certificates =
        |pem: &str| CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    #[expect(deprecated, reason = "ring is the one provider that Weir is built with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = if let Some(ca) = &tls.ca {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(ca)? {
            roots.add(certificate)?;
        }
        builder.with_root_certificates(roots)
    } else {
        builder.with_native_roots()?
    };
    let Some(identity) = &tls.identity else { return Ok(builder.with_no_client_auth()) };
    // The parser's own error may quote the key.
    let key = PrivateKeyDer::from_pem_slice(identity.key.expose().as_bytes())
        .map_err(|_| "tls.key holds no private key in PEM")?;
    Ok(builder.with_client_auth_cert(certificates(&identity.certificate)?, key)?)
}

/// A connection, with or without TLS.
pub(crate) type Socket = Box<dyn Duplex>;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + fmt::Debug + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + fmt::Debug + Send + Unpin> Duplex for T {}

/// Connects as `options` say, and runs a protocol's `handshake`, all within one deadline.
pub(crate) async fn connect<T, F: Future<Output = Result<T, NetError>>>(
    options: &ConnectOptions,
    handshake: impl FnOnce(Socket) -> F,
) -> Result<T, NetError> {
    let BrokerMeter { connections, failures } = BrokerMeter::of(&options.server.to_string());
    let connecting = Box::pin(async {
        let socket = dial(options).await?;
        handshake(Box::new(Counted { socket, _share: Share::new(connections, 1) })).await
    });
    let late = |_| NetError::unreachable(&options.server, "no answer in time");
    let connected =
        tokio::time::timeout(HANDSHAKE_TIMEOUT, connecting).await.map_err(late).flatten();
    failures.inc_by(connected.is_err().into());
    connected
}

async fn dial(ConnectOptions { server, tls, .. }: &ConnectOptions) -> Result<Socket, NetError> {
    let failed = |error: io::Error| NetError::of(server, &error);
    let socket = TcpStream::connect((server.host.as_str(), server.port)).await.map_err(failed)?;
    socket.set_nodelay(true).map_err(failed)?;
    if !server.secure {
        return Ok(Box::new(socket));
    }
    let name = ServerName::try_from(server.host.clone()).map_err(NetError::tls)?;
    let connector = TlsConnector::from(Arc::new(tls_config(tls).await?));
    Ok(Box::new(connector.connect(name, socket).await.map_err(failed)?))
}

/// A socket that counts as an open connection until it is dropped.
#[derive(Debug)]
struct Counted {
    socket: Socket,
    _share: Share,
}

type Polled<T = ()> = Poll<io::Result<T>>;

impl AsyncRead for Counted {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Polled {
        Pin::new(&mut self.socket).poll_read(cx, to)
    }
}

impl AsyncWrite for Counted {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
