//! The HTTPS server of every replica, for the webhooks and the configuration server.

mod certificate;

use std::{sync::Arc, time::Duration};

use anyhow::Context as _;
use axum::{
    Router,
    extract::{DefaultBodyLimit, Request},
    middleware::{self, Next},
    response::Response,
    routing::post,
};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::{GracefulShutdown, Watcher},
    service::TowerToHyperService,
};
use kube::Client;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use self::certificate::Certificates;
use super::{
    Args,
    admission::{self, inject::Injector},
    config_server::{self, auth::RequestError},
    index::View,
    keys::Keys,
    names,
};

/// How long requests get to finish once the process is told to stop.
pub(super) const DRAIN_TIME: Duration = Duration::from_secs(5);
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);
/// For reading a body and responding. The API server waits no longer for any webhook.
const REQUEST_DEADLINE: Duration = Duration::from_secs(30);
/// Longer than the API server keeps an idle connection, so that it never uses one as it closes.
const IDLE_LIMIT: Duration = Duration::from_mins(2);
/// Each sidecar holds one.
const MAX_CONNECTIONS: usize = 20_000;
/// An update carries two objects, each of up to 3 MiB.
const MAX_REVIEW_BYTES: usize = 7 << 20;

pub(super) struct Server {
    listener: TcpListener,
    certificates: Certificates,
    routes: Router,
    stop: CancellationToken,
}

impl Server {
    pub(super) async fn bind(
        args: &Args,
        client: &Client,
        keys: &Arc<Keys>,
        view: &View,
        injector: Injector,
        stop: &CancellationToken,
    ) -> anyhow::Result<Self> {
        let host = names::service_host(&args.namespace);
        let routes = config_server::routes(client, view, stop)
            .route("/webhooks/inject", post(admission::inject).with_state(Arc::new(injector)))
            .route("/webhooks/validate", post(admission::validate))
            .layer(DefaultBodyLimit::max(MAX_REVIEW_BYTES))
            .layer(middleware::from_fn(within_deadline));
        let listener = TcpListener::bind(args.listen).await.with_context(|| {
            format!("cannot listen on {}; choose another --listen", args.listen)
        })?;
        let certificates = Certificates::new(Arc::clone(keys), host, args.certificate_lifetime)?;
        Ok(Self { listener, certificates, routes, stop: stop.clone() })
    }

    /// Serves until it is stopped, and then until the open requests have ended.
    pub(super) async fn run(mut self) -> anyhow::Result<()> {
        let connections = GracefulShutdown::new();
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Some(accepted) = self.stop.run_until_cancelled(self.listener.accept()).await {
            let socket = match accepted {
                Ok((socket, _)) => socket,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Ok(place) = Arc::clone(&places).try_acquire_owned() else { continue };
            let tls = self.certificates.acceptor()?;
            let connection = serve(socket, tls, self.routes.clone(), connections.watcher());
            tokio::spawn(async move {
                if let Err(error) = connection.await {
                    tracing::debug!("a connection failed: {error:#}");
                }
                drop(place);
            });
        }
        drop(self.listener);
        connections.shutdown().await;
        Ok(())
    }
}

/// The deadline ends with the response headers, so a stream continues.
async fn within_deadline(request: Request, next: Next) -> Result<Response, RequestError> {
    let answer = tokio::time::timeout(REQUEST_DEADLINE, next.run(request)).await;
    answer.map_err(|_| {
        RequestError::Unavailable(format!("the request took over {REQUEST_DEADLINE:?}"))
    })
}

async fn serve(
    socket: TcpStream,
    tls: TlsAcceptor,
    routes: Router,
    shutdown: Watcher,
) -> anyhow::Result<()> {
    socket.set_nodelay(true)?;
    let stream = tokio::time::timeout(HANDSHAKE_DEADLINE, tls.accept(socket)).await??;
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_LIMIT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    Ok(shutdown.watch(connection).await?)
}
