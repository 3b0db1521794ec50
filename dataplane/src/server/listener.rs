//! Accepts connections, and shuts them down gracefully.

use std::{
    convert::Infallible,
    io,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{extract::Request, response::Response};
use futures::{
    FutureExt,
    future::{Either, ready},
};
use http::{HeaderValue, header::CONNECTION};
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    lingering,
    tls::{self, Certificates, TlsSession},
};
use crate::{
    dialects::Weir,
    http::dialect::Dialect,
    runtime::{
        error::ErrorKind,
        limits,
        telemetry::metrics::{Share, sidecar::CONNECTIONS},
    },
};

/// How many connections over the limit get an error response at a time. Further ones wait in the
/// kernel's queue.
const MAX_REJECTING: usize = 64;
const REJECT_TIMEOUT: Duration = Duration::from_secs(2);
const BACKLOG: u32 = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The grace period for requests in flight when the listener stops.
const GRACE: Duration = Duration::from_secs(12);

/// The other end of a connection.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    pub(super) tls: Option<Arc<TlsSession>>,
}

/// A port that is being served. Dropping it stops the listener.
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
        let (handle, open) = (Arc::new(handle), CONNECTIONS.series([]));
        let [places, sockets] = [0, MAX_REJECTING]
            .map(|more| Arc::new(Semaphore::new(limits::get().max_connections + more)));
        let accepting = async move {
            while let Ok(socket_place) = Arc::clone(&sockets).acquire_owned().await {
                let (stream, address) = accept(&socket).await;
                let place = Arc::clone(&places).try_acquire_owned().ok();
                let (handle, is_served) = (Arc::clone(&handle), place.is_some());
                let handle = move |request, peer| {
                    if is_served {
                        Either::Left(handle(request, peer))
                    } else {
                        Either::Right(ready(reject_over_limit(request)))
                    }
                };
                let (certificates, stopping) = (certificates.clone(), stopping.child_token());
                let held = (place, socket_place, Share::new(Arc::clone(&open), 1));
                let connection = accept_connection(stream, address, certificates, handle, stopping);
                let connection = connection.map(|_| drop(held));
                if is_served {
                    tasks.spawn(connection);
                } else {
                    tasks.spawn(timeout(REJECT_TIMEOUT, connection));
                }
            }
        };
        listener.tasks.spawn(listener.stopping.clone().run_until_cancelled_owned(accepting));
        listener
    }

    /// Stops accepting requests, and waits a limited time for those in flight.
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
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

fn reject_over_limit(request: Request) -> Response {
    let cause = "too many connections are open; reuse yours, or raise --max-connections";
    let mut response = Weir.refuse(ErrorKind::Overloaded.because(cause), &request.into_parts().0);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

/// Serves one connection. Its first byte distinguishes TLS from plain HTTP.
async fn accept_connection<F>(
    stream: TcpStream,
    address: SocketAddr,
    certificates: Option<Arc<Certificates>>,
    handle: impl Fn(Request, Peer) -> F,
    stopping: CancellationToken,
) -> Option<()>
where
    F: Future<Output = Response> + Send + 'static,
{
    let _ = stream.set_nodelay(true);
    // The HTTP library has no write timeout, so the kernel closes the connection of a caller that
    // stops reading.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&stream)
        .set_tcp_user_timeout(Some(limits::get().idle_timeout.get()));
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
        Box::pin(serve_connection(stream, from(Some(session.into())), stopping)).await;
    } else {
        serve_connection(stream, from(None), stopping).await;
    }
    Some(())
}

async fn serve_connection<S, F>(
    stream: S,
    handle: impl Fn(Request) -> F,
    stopping: CancellationToken,
) where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    F: Future<Output = Response> + Send + 'static,
{
    let (limits, is_used) = (limits::get(), AtomicBool::new(false));
    let service = service_fn(|request| {
        is_used.store(true, Ordering::Relaxed);
        handle(lingering::wrap(request)).map(Ok::<_, Infallible>)
    });
    let (mut http, head_bytes) = (Builder::new(TokioExecutor::new()), limits.max_header_size.0);
    http.http1()
        .timer(TokioTimer::new())
        .header_read_timeout(limits.idle_timeout.get())
        .max_buf_size(head_bytes);
    http.http2().max_header_list_size(head_bytes.try_into().unwrap_or(u32::MAX));
    let mut connection = pin!(http.serve_connection_with_upgrades(TokioIo::new(stream), service));
    tokio::select! {
        biased;
        // A failed connection is the client's to report.
        _ = &mut connection => return,
        () = stopping.cancelled() => {}
        has_served = wait_until_idle(&is_used) => if !has_served { return },
    }
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}

/// Completes once a connection is idle, and returns whether it ever sent a request. The HTTP
/// library has no timeout for the first bytes, nor for HTTP/2.
async fn wait_until_idle(is_used: &AtomicBool) -> bool {
    sleep(limits::get().send_timeout.get()).await;
    let has_served = is_used.load(Ordering::Relaxed);
    while is_used.swap(false, Ordering::Relaxed) {
        sleep(limits::get().idle_timeout.get()).await;
    }
    has_served
}
