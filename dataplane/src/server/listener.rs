//! Accepting connections, and ending them gently.

use std::{convert::Infallible, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use axum::{body::Body, extract::Request, response::Response};
use futures::FutureExt;
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::tls::{self, Certificates, Session};
use crate::telemetry::metrics::{Share, sidecar::CONNECTIONS};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 4096;
const BACKLOG: u32 = 1024;
/// How long a connection may take to bring its next request. It is longer than HTTP clients keep
/// one idle, so that they close first and no request meets a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_mins(10);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 256 << 10;
/// How long the requests under way have when the listener stops.
const GRACE: Duration = Duration::from_secs(12);

/// The other end of a connection.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    pub(super) tls: Option<Arc<Session>>,
}

/// A port that is being served. Dropping it stops that too.
pub(crate) struct Listener {
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Listener {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address).and_then(|()| socket.listen(BACKLOG)).map_err(|error| {
            let cause = format!("cannot listen on {address}: {error}; name another address");
            io::Error::new(error.kind(), cause)
        })
    }

    /// Gives `handle` each request, with its peer. With `certificates`, connections may use TLS.
    pub(crate) fn serve<H, F>(
        socket: TcpListener,
        certificates: Option<Arc<Certificates>>,
        handle: H,
    ) -> Self
    where
        H: Fn(Request, Peer) -> F + Send + Sync + 'static,
        F: Future<Output = Response> + Send + 'static,
    {
        let listener = Self { stopping: CancellationToken::new(), tasks: TaskTracker::new() };
        let (stopping, tasks) = (listener.stopping.clone(), listener.tasks.clone());
        let (handle, places) = (Arc::new(handle), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        let open = CONNECTIONS.series([]);
        let accepting = async move {
            while let Ok(place) = Arc::clone(&places).acquire_owned().await {
                let (stream, address) = accept(&socket).await;
                let (handle, stopping) = (Arc::clone(&handle), stopping.child_token());
                let connection = greet(stream, address, certificates.clone(), handle, stopping);
                let counted = Share::new(Arc::clone(&open), 1);
                tasks.spawn(connection.map(|_| drop((place, counted))));
            }
        };
        listener.tasks.spawn(listener.stopping.clone().run_until_cancelled_owned(accepting));
        listener
    }

    /// Takes no more requests, and waits a while for those under way.
    pub(crate) async fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        let _ = timeout(GRACE, self.tasks.wait()).await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stopping.cancel();
    }
}

async fn accept(socket: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match socket.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}; raise the open file limit");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

/// Tells TLS from plain HTTP by the first byte.
async fn greet<F>(
    stream: TcpStream,
    address: SocketAddr,
    certificates: Option<Arc<Certificates>>,
    handle: Arc<impl Fn(Request, Peer) -> F>,
    stopping: CancellationToken,
) -> Option<()>
where
    F: Future<Output = Response> + Send + 'static,
{
    let _ = stream.set_nodelay(true);
    let from = |tls| {
        let peer = Peer { address, tls };
        move |request| handle(request, peer.clone())
    };
    let mut first = [0];
    if certificates.is_some() {
        let peek = timeout(HANDSHAKE_TIMEOUT, stream.peek(&mut first));
        stopping.run_until_cancelled(peek).await?.ok()?.ok()?;
    }
    if let Some(certificates) = certificates.filter(|_| first == [tls::HANDSHAKE]) {
        let handshake = Box::pin(timeout(HANDSHAKE_TIMEOUT, certificates.accept(stream)));
        let (stream, session) = handshake.await.ok()??;
        Box::pin(converse(stream, from(Some(session.into())), stopping)).await;
    } else {
        converse(stream, from(None), stopping).await;
    }
    Some(())
}

async fn converse<S, F>(stream: S, handle: impl Fn(Request) -> F, stopping: CancellationToken)
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    F: Future<Output = Response> + Send + 'static,
{
    let service = service_fn(move |request: http::Request<hyper::body::Incoming>| {
        handle(request.map(Body::new)).map(Ok::<_, Infallible>)
    });
    let mut http = Builder::new(TokioExecutor::new());
    http.http1()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES);
    let mut connection = pin!(http.serve_connection_with_upgrades(TokioIo::new(stream), service));
    // A failed connection is the client's to report.
    if stopping.run_until_cancelled(&mut connection).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
