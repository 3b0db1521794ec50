//! The pod-local port and the exposed port, and how they take up a new configuration.

use std::{io, net::SocketAddr, sync::Arc};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::{net::TcpListener, sync::watch};
use weir_crds::{config::sidecar::Config, resources::EXPOSED_PORT};

use super::{
    Listener,
    auth::Authenticators,
    builder::Builder,
    origin_check::Hosts,
    port_router::{PodLocalApi, PortRouter},
    tls::Certificates,
};
use crate::{
    delivery::{Grants, Provisioning},
    runtime::reload_cache::ReloadCache,
};

/// The default address of exposed endpoints. It is opened only once there is such an endpoint.
pub(crate) const DEFAULT_EXPOSE: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), EXPOSED_PORT);

pub(crate) struct Ports {
    own: Arc<ArcSwap<PortRouter>>,
    exposed: Arc<ArcSwap<PortRouter>>,
    hosts: Hosts,
    certificates: Arc<Certificates>,
    authenticators: watch::Sender<Authenticators>,
    cache: Mutex<ReloadCache>,
    own_listener: Listener,
    exposed_listener: Mutex<Option<(Listener, SocketAddr)>>,
}

impl Ports {
    /// Serves the pod-local port on `socket`. `names` are extra host names that it accepts.
    pub(crate) fn new(socket: TcpListener, names: Vec<String>) -> io::Result<Self> {
        let hosts = Hosts::new(socket.local_addr()?.ip(), names);
        let [own, exposed] =
            [(); 2].map(|()| Arc::new(ArcSwap::from_pointee(PortRouter::default())));
        Ok(Self {
            own_listener: listen(socket, None, &own),
            own,
            exposed,
            hosts,
            certificates: Arc::default(),
            authenticators: watch::Sender::default(),
            cache: Mutex::default(),
            exposed_listener: Mutex::default(),
        })
    }

    /// Opens the exposed port, unless it is open.
    pub(crate) fn expose(&self, address: SocketAddr) -> io::Result<()> {
        let mut listener = self.exposed_listener.lock();
        if listener.is_none() {
            let socket = Listener::bind(address)?;
            let (address, certificates) = (socket.local_addr()?, Arc::clone(&self.certificates));
            *listener = Some((listen(socket, Some(certificates), &self.exposed), address));
        }
        Ok(())
    }

    pub(crate) fn exposed_address(&self) -> Option<SocketAddr> {
        self.exposed_listener.lock().as_ref().map(|(_, address)| *address)
    }

    pub(crate) fn configure(&self, config: &Config, grants: &Grants, provisioning: &Provisioning) {
        let mut cache = self.cache.lock();
        let mut builder =
            Builder::new(grants, provisioning, &mut cache, self.authenticators.subscribe());
        let (exposed, own): (Vec<_>, Vec<_>) =
            config.endpoints.iter().partition(|endpoint| endpoint.exposed.is_some());
        let home =
            PodLocalApi::new(grants.caller(|id| !config.guests.contains(id)), self.hosts.clone());
        let own_router = PortRouter::new(&own, Some(home), &mut builder);
        let exposed_router = PortRouter::new(&exposed, None, &mut builder);

        self.certificates.configure(&exposed);
        // Before the routers, so that a newly accepted stream always finds its authenticator.
        self.authenticators.send_replace(builder.into_authenticators());
        self.own.store(own_router.into());
        self.exposed.store(exposed_router.into());
        cache.sweep();
    }

    /// Stops accepting requests, and waits a limited time for those in flight.
    pub(crate) async fn stop(&self) {
        let exposed = self.exposed_listener.lock().take();
        let exposed = futures::future::join_all(exposed.iter().map(|(one, _)| one.stop()));
        tokio::join!(self.own_listener.stop(), exposed);
    }
}

fn listen(
    socket: TcpListener,
    tls: Option<Arc<Certificates>>,
    router: &Arc<ArcSwap<PortRouter>>,
) -> Listener {
    let router = Arc::clone(router);
    Listener::serve(socket, tls, move |request, peer| {
        super::request_telemetry::serve(&router, request, peer)
    })
}
