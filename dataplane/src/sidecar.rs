//! Assembles the layers into a running sidecar.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use weir_crds::config::sidecar::Config;

use crate::{
    Operator,
    broker::embedded::Log,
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
    ports: Ports,
    admin: Arc<admin::Admin>,
    pushers: Pushers,
    admin_listener: Listener,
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
        Ok(Self { addresses, ports, admin, pushers: Pushers::default(), admin_listener })
    }

    /// The addresses, with the ports that the system picked.
    pub fn addresses(&self) -> Addresses {
        Addresses { expose: self.ports.exposed_address(), ..self.addresses }
    }

    /// Sets the operator that requests are sent to. Only the first call has an effect.
    pub fn attach(&self, operator: Arc<dyn Operator>) {
        self.admin.delivery.attach(operator);
    }

    /// Serves `config` from now on. No request is dropped, and what is unchanged is not disturbed.
    pub fn serve(&self, config: &Config) {
        self.confirm();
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

    /// Notes that the configuration being served is still the current one.
    pub fn confirm(&self) {
        *self.admin.confirmed.lock() = Instant::now();
    }

    /// Serves `config`, and reports ready.
    pub fn configure(&self, config: &Config) {
        self.serve(config);
        self.admin.ready.store(true, Ordering::Relaxed);
    }

    /// Finishes the requests in flight, commits what is acknowledged, and gives all other messages
    /// back to their brokers without counting a failure. Each step has a deadline.
    pub async fn shutdown(self) {
        self.admin.ready.store(false, Ordering::Relaxed);
        self.admin.delivery.end_polls();
        tokio::join!(self.ports.stop(), self.pushers.stop());
        self.admin.delivery.close().await;
        self.admin_listener.stop().await;
    }
}
