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
use serde_json::Value;
use tokio::net::TcpListener;
use tokio_util::sync::DropGuard;

use self::model::Model;
use super::{ADMIN, Home, QueueBroker, python_client, tls};
use crate::{
    Api, Broker, Response,
    process::{self, Output, Process},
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
        let (acceptor, router) = (tls::acceptor(&home), semp::router(&model));
        let [[messages, secure_messages], [semp, secure_semp]] = listeners;
        let servers = tls::in_background(async move {
            tokio::spawn(tls::terminate(acceptor.clone(), secure_messages, messages));
            tokio::spawn(tls::terminate(acceptor, secure_semp, semp));
            axum::serve(TcpListener::bind(semp).await.unwrap(), router).await
        });
        let process = artemis(&home, messages, orders).await;
        Self { process, listeners, orders, model, _servers: servers, home }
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

    /// Runs `mosquitto_sub` as a user to its end, with `args` split at spaces.
    pub async fn subscribe_over_mqtt(&self, login: (&str, &str), args: &str) -> Output {
        process::run(self.home.mqtt_command("mosquitto_sub", self.listeners[0][0], login, args), "")
            .await
    }

    /// Runs Qpid Proton as a user: `publish TOPIC BODY`, or `get QUEUE`.
    pub async fn client(&self, (user, password): (&str, &str), args: &[&str]) -> Output {
        let address = self.listeners[0][0].to_string();
        python_client("artemis", &[&[&address, user, password], args].concat()).await
    }
}

async fn artemis(home: &Home, messages: SocketAddr, orders: SocketAddr) -> Process {
    let mut command = home.java("artemis", "SolaceLike");
    command.args([home.host.to_string(), messages.port().to_string(), orders.port().to_string()]);
    let mut process = Process::spawn(command);
    process.logged("ready for orders", 1).await;
    process
}
