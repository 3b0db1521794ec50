//! Stand-ins for Solace, since no real broker is available to the tests: Artemis for AMQP 1.0 and
//! MQTT, a SEMP server that configures it, and TLS in front of both.

mod model;
mod schema;
mod semp;

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use reqwest::Method;
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::model::Model;
use super::{ADMIN, Home, QueueBroker, python_client};
use crate::{
    Api, Broker, Response,
    process::{Output, Process},
    scratch,
};

/// Artemis, and the servers around it.
pub struct Solace {
    /// Artemis, to pause it.
    pub process: Process,
    /// Messages, then SEMP; each without and with TLS.
    pub(super) listeners: [[SocketAddr; 2]; 2],
    orders: SocketAddr,
    model: Arc<Mutex<Model>>,
    _servers: DropGuard,
    pub(super) home: Home,
}

impl Solace {
    /// The one that all tests share.
    pub async fn shared() -> &'static Self {
        let QueueBroker::Solace(this) = QueueBroker::shared(Broker::Solace).await else { panic!() };
        this
    }

    pub(super) async fn start(home: Home) -> Self {
        let listeners = [(); 2].map(|()| [(); 2].map(|()| scratch::address_on(home.host)));
        let orders = scratch::address_on(home.host);
        let model = Arc::new(Mutex::new(Model::new(orders)));
        let (stop, tls, router) = (CancellationToken::new(), acceptor(&home), semp::router(&model));
        let [[messages, secure_messages], [semp, secure_semp]] = listeners;
        let stopped = stop.clone().cancelled_owned();
        // On a thread of their own, since a shared broker outlives the test that started it.
        std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(async {
                tokio::spawn(terminate_tls(tls.clone(), secure_messages, messages));
                tokio::spawn(terminate_tls(tls, secure_semp, semp));
                tokio::spawn(
                    axum::serve(TcpListener::bind(semp).await.unwrap(), router).into_future(),
                );
                stopped.await;
            });
        });
        let process = artemis(&home, messages, orders).await;
        Self { process, listeners, orders, model, _servers: stop.drop_guard(), home }
    }

    pub(super) async fn restart(&mut self) {
        self.process.kill();
        self.process = artemis(&self.home, self.listeners[0][0], self.orders).await;
    }

    pub(super) fn spec(&self, tls: bool) -> String {
        let [at, semp] = self.listeners.map(|pair| pair[usize::from(tls)]);
        let s = if tls { "s" } else { "" };
        format!(
            r#"solace: {{amqpUrl: "amqp{s}://{at}", mqttUrl: "mqtt{s}://{at}", sempUrl: "http{s}://{semp}", clientProfile: messaging}}"#
        )
    }

    /// Calls SEMP as the administrator, at a `path` in the VPN such as `queues/name`.
    pub async fn semp(&self, method: Method, path: &str, body: Value) -> Response {
        let path = format!("/SEMP/v2/config/msgVpns/default/{path}");
        let request = Api::new(self.listeners[1][0]).request(method, &path);
        Response::of(request.basic_auth(ADMIN.0, Some(ADMIN.1)).json(&body)).await
    }

    /// The `data` that SEMP has at `path`, if any.
    pub async fn get(&self, path: &str) -> Option<Value> {
        let response = self.semp(Method::GET, path, Value::Null).await;
        (response.status != 400).then(|| response.expect(200)["data"].take())
    }

    /// Has SEMP answer the next write that mentions `name` with the error `code`.
    pub fn fail_once(&self, name: &str, code: u16) {
        self.model.lock().unwrap().injected_errors.push((name.to_owned(), code));
    }

    /// Runs Qpid Proton as a user: `publish TOPIC BODY`, or `get QUEUE`.
    pub async fn client(&self, (user, password): (&str, &str), args: &[&str]) -> Output {
        let address = self.listeners[0][0].to_string();
        python_client("artemis", &[&[&address, user, password], args].concat()).await
    }
}

async fn artemis(home: &Home, messages: SocketAddr, orders: SocketAddr) -> Process {
    let folder = scratch::cache().join("artemis");
    let mut command = home.command("java");
    command.args(crate::kafka::QUICK_START).args(["-XX:-UsePerfData", "-Xmx1g"]);
    command.arg("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn").arg("-cp");
    command.arg(format!("{0}/classes:{0}/libs/*", folder.display())).arg("SolaceLike");
    command.args([home.host.to_string(), messages.port().to_string(), orders.port().to_string()]);
    let mut process = Process::spawn(command);
    process.logged("ready for orders", 1).await;
    process
}

/// Requires a certificate from the client.
fn acceptor(home: &Home) -> TlsAcceptor {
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

async fn terminate_tls(tls: TlsAcceptor, address: SocketAddr, behind: SocketAddr) {
    let listener = TcpListener::bind(address).await.unwrap();
    loop {
        let handshake = tls.accept(listener.accept().await.unwrap().0);
        tokio::spawn(async move {
            let (mut client, mut server) = (handshake.await?, TcpStream::connect(behind).await?);
            tokio::io::copy_bidirectional(&mut client, &mut server).await
        });
    }
}
