//! Assembles the layers into a running sidecar.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use parking_lot::Mutex;
use weir_crds::config::sidecar::Config;

use crate::{
    Operator,
    broker::{LoginChanges, embedded::Log},
    delivery::DeliveryService,
    dialects::Pushers,
    server::{DEFAULT_EXPOSE, Listener, Ports, admin},
};

/// The flags that say where callers reach a [`Sidecar`].
#[derive(Clone, Debug, clap::Args)]
pub struct ListenArgs {
    /// Where applications call. Callers there need no credentials, so keep it on loopback
    #[arg(long, env = "WEIR_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7420")]
    listen: SocketAddr,
    /// A host name by which --listen may be called, besides localhost; may be repeated
    #[arg(long, env = "WEIR_ALLOW_HOST", value_name = "NAME", value_delimiter = ',')]
    allow_host: Vec<String>,
    /// Where exposed ApiEndpoints are served [default: 127.0.0.1:7421, once there is one]
    #[arg(long, env = "WEIR_EXPOSE", value_name = "ADDR")]
    expose: Option<SocketAddr>,
}

/// Where a [`Sidecar`] listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    /// For the application.
    pub listen: SocketAddr,
    /// For exposed endpoints, once that port is open.
    pub expose: Option<SocketAddr>,
    /// For probes and other replicas.
    pub admin: SocketAddr,
}

/// A running data plane. Until it is given a configuration, it answers 503.
pub struct Sidecar {
    addresses: Addresses,
    layers: Arc<Layers>,
    admin_listener: Listener,
}

/// What a configuration is applied to.
struct Layers {
    ports: Ports,
    admin: Arc<admin::Admin>,
    pushers: Pushers,
    /// Its lock is held while a configuration is applied, so that they take effect in order.
    logins: Mutex<LoginChanges>,
}

impl Sidecar {
    /// Starts listening. For port 0, the system picks a port. Other replicas reach the `admin` port
    /// at `advertise`, if given. `log` serves the embedded Brokers.
    pub fn start(
        callers: ListenArgs,
        admin: SocketAddr,
        advertise: Option<IpAddr>,
        log: Option<Log>,
    ) -> io::Result<Self> {
        let (socket, admin_socket) = (Listener::bind(callers.listen)?, Listener::bind(admin)?);
        let addresses = Addresses {
            listen: socket.local_addr()?,
            expose: None,
            admin: admin_socket.local_addr()?,
        };
        let ports = Ports::new(socket, callers.allow_host)?;
        if let Some(address) = callers.expose {
            ports.expose(address)?;
        }

        let own_ip = advertise.unwrap_or(addresses.admin.ip());
        let own =
            (!own_ip.is_unspecified()).then(|| SocketAddr::new(own_ip, addresses.admin.port()));
        let (delivery, confirmed) = (DeliveryService::new(log, own), Instant::now().into());
        let admin = Arc::new(admin::Admin { delivery, ready: false.into(), confirmed });
        let router = admin::router(Arc::clone(&admin));
        let admin_listener = Listener::serve(admin_socket, None, move |request, peer| {
            admin::serve(router.clone(), request, peer.address)
        });
        let layers = Layers { ports, admin, pushers: Pushers::default(), logins: Mutex::default() };
        Ok(Self { addresses, layers: Arc::new(layers), admin_listener })
    }

    /// The addresses, with the ports that the system picked.
    pub fn addresses(&self) -> Addresses {
        Addresses { expose: self.layers.ports.exposed_address(), ..self.addresses }
    }

    /// Sets the operator that requests are sent to. Only the first call has an effect.
    pub fn attach(&self, operator: Arc<dyn Operator>) {
        self.layers.admin.delivery.attach(operator);
    }

    /// Serves `config` from now on. No request is dropped, and what is unchanged is not disturbed.
    pub fn serve(&self, config: &Config) {
        self.confirm();
        self.layers.apply(config, &mut self.layers.logins.lock());
    }

    /// Notes that the configuration being served is still the current one.
    pub fn confirm(&self) {
        *self.layers.admin.confirmed.lock() = Instant::now();
    }

    /// Serves `config`, and reports ready.
    pub fn configure(&self, config: &Config) {
        self.serve(config);
        self.layers.admin.ready.store(true, Ordering::Relaxed);
    }

    /// Finishes the requests in flight, commits what is acknowledged, and gives all other messages
    /// back to their brokers without counting a failure. Each step has a deadline.
    pub async fn shutdown(self) {
        let Layers { ports, admin, pushers, logins } = &*self.layers;
        *logins.lock() = LoginChanges::default();
        admin.ready.store(false, Ordering::Relaxed);
        admin.delivery.end_polls();
        tokio::join!(ports.stop(), pushers.stop());
        admin.delivery.close().await;
        self.admin_listener.stop().await;
    }
}

impl Layers {
    fn apply(self: &Arc<Self>, config: &Config, logins: &mut LoginChanges) {
        let this = Arc::downgrade(self);
        let apply_again = move || {
            let Some(this) = this.upgrade() else { return };
            let mut logins = this.logins.lock();
            if let Some(config) = logins.take_waiting() {
                this.apply(&config, &mut logins);
            }
        };
        let config = &*logins.in_effect(config, apply_again);
        let grants = self.admin.delivery.configure(config);
        self.pushers.configure(&grants);
        self.ports.configure(config, &grants, &self.admin.delivery.provisioning());
        self.admin.delivery.announce(config, grants);
        if config.endpoints.iter().any(|endpoint| endpoint.exposed.is_some())
            && let Err(error) = self.ports.expose(DEFAULT_EXPOSE)
        {
            tracing::error!("exposed endpoints are not served: {error} with --expose");
        }
    }
}
