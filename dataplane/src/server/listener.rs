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
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// Further connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 4096;
/// How long a connection may take to bring its next request. It is longer than HTTP clients keep
/// one idle, so that they close first and no request meets a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_mins(10);
const MAX_HEAD_BYTES: usize = 256 << 10;
/// How long the requests under way have when the listener stops.
const GRACE: Duration = Duration::from_secs(12);

/// A port that is being served. Dropping it stops that too.
pub(crate) struct Listener {
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Listener {
    pub(crate) async fn bind(address: SocketAddr) -> io::Result<TcpListener> {
        TcpListener::bind(address).await.map_err(|error| {
            let cause = format!("cannot listen on {address}: {error}; name another address");
            io::Error::new(error.kind(), cause)
        })
    }

    /// Gives `handle` each request, with the address that it came from.
    pub(crate) fn serve<H, F>(socket: TcpListener, handle: H) -> Self
    where
        H: Fn(Request, SocketAddr) -> F + Send + Sync + 'static,
        F: Future<Output = Response> + Send + 'static,
    {
        let listener = Self { stopping: CancellationToken::new(), tasks: TaskTracker::new() };
        let (stopping, tasks) = (listener.stopping.clone(), listener.tasks.clone());
        let (handle, places) = (Arc::new(handle), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        let accepting = async move {
            while let Ok(place) = Arc::clone(&places).acquire_owned().await {
                let (stream, from) = accept(&socket).await;
                let handle = Arc::clone(&handle);
                let handle = move |request| handle(request, from);
                let connection = converse(stream, handle, stopping.child_token());
                tasks.spawn(connection.map(|()| drop(place)));
            }
        };
        listener.tasks.spawn(listener.stopping.clone().run_until_cancelled_owned(accepting));
        listener
    }

    /// Takes no more requests, and waits a while for those under way.
    pub(crate) async fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        let _ = tokio::time::timeout(GRACE, self.tasks.wait()).await;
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

async fn converse<F>(stream: TcpStream, handle: impl Fn(Request) -> F, stopping: CancellationToken)
where
    F: Future<Output = Response> + Send + 'static,
{
    let _ = stream.set_nodelay(true);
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
