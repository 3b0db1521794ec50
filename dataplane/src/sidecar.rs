//! The layers, put together.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::Ordering},
};

use arc_swap::ArcSwap;
use weir_crds::sidecar::Config;

use crate::{
    Operator,
    broker::embedded::Log,
    delivery::Hub,
    dialect::{Api, Pushers},
    server::{self, Listener, admin},
};

/// Where a [`Sidecar`] listens. With the port 0, the system picks one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    /// For the application.
    pub listen: SocketAddr,
    /// For probes and other replicas.
    pub admin: SocketAddr,
    /// Where other replicas reach the port of `admin`, if that is not its own address.
    pub advertise: Option<IpAddr>,
}

/// A running data plane. Until it is given a configuration, it answers 503.
pub struct Sidecar {
    addresses: Addresses,
    api: Arc<ArcSwap<Api>>,
    admin: Arc<admin::Admin>,
    pushers: Pushers,
    api_listener: Listener,
    admin_listener: Listener,
}

impl Sidecar {
    /// Starts to listen. `log` serves the embedded Brokers.
    pub async fn start(mut addresses: Addresses, log: Option<Log>) -> io::Result<Self> {
        let api_socket = Listener::bind(addresses.listen).await?;
        let admin_socket = Listener::bind(addresses.admin).await?;
        addresses.listen = api_socket.local_addr()?;
        addresses.admin = admin_socket.local_addr()?;

        let own_ip = addresses.advertise.unwrap_or(addresses.admin.ip());
        let own =
            (!own_ip.is_unspecified()).then(|| SocketAddr::new(own_ip, addresses.admin.port()));
        let admin = Arc::new(admin::Admin { hub: Hub::new(log, own), ready: false.into() });
        let api = Arc::new(ArcSwap::from_pointee(Api::unconfigured()));

        let (served, router) = (Arc::clone(&api), admin::router(Arc::clone(&admin)));
        let api_listener =
            Listener::serve(api_socket, move |request, _| server::serve(&served, request));
        let admin_listener = Listener::serve(admin_socket, move |request, from| {
            admin::serve(router.clone(), request, from)
        });
        Ok(Self {
            addresses,
            api,
            admin,
            pushers: Pushers::default(),
            api_listener,
            admin_listener,
        })
    }

    /// The addresses, with the ports that the system picked.
    pub fn addresses(&self) -> Addresses {
        self.addresses
    }

    /// Names whom to ask for what only an operator can do. Only the first call counts.
    pub fn attach(&self, operator: Arc<dyn Operator>) {
        self.admin.hub.attach(operator);
    }

    /// Serves `config` from now on. No request is dropped, and what is unchanged is not disturbed.
    pub fn serve(&self, config: &Config) {
        let grants = self.admin.hub.configure(config);
        self.pushers.configure(&grants);
        self.api.store(Arc::new(Api::new(&grants, &config.endpoints)));
    }

    /// Serves `config`, and reports ready.
    pub fn configure(&self, config: &Config) {
        self.serve(config);
        self.admin.ready.store(true, Ordering::Relaxed);
    }

    /// Finishes the requests under way, commits what is acknowledged, and gives all other messages
    /// back to their brokers without counting a failure. Each step has a deadline.
    pub async fn shutdown(self) {
        self.admin.ready.store(false, Ordering::Relaxed);
        self.admin.hub.end_polls();
        tokio::join!(self.api_listener.stop(), self.pushers.stop());
        self.admin.hub.close().await;
        self.admin_listener.stop().await;
    }
}
