//! A real RabbitMQ of one node, with its management plugin.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener},
    process::Command,
    time::Duration,
};

use reqwest::Method;
use serde_json::Value;

use super::{ADMIN, Home, QueueBroker, python_client};
use crate::{
    Api, Broker, Response, eventually,
    process::{self, Output, Process},
    scratch, within,
};

const SCRIPTS: &str = "/usr/lib/rabbitmq/bin";
/// It starts in seconds on an idle machine, but can take minutes while other tests fill the cores.
const STARTUP_LIMIT: Duration = Duration::from_mins(8);

/// RabbitMQ, and the name server that Erlang would otherwise leave behind.
pub struct RabbitMq {
    process: Process,
    _name_server: Process,
    node: Node,
    /// AMQP, then the management API; each without and with TLS.
    pub(super) listeners: [[SocketAddr; 2]; 2],
    pub(super) home: Home,
}

/// Erlang's own ports, which are on 127.0.0.1 whatever the host.
#[derive(Clone, Copy)]
struct Node {
    name_server: u16,
    distribution: u16,
}

impl RabbitMq {
    /// The largest message that it takes.
    pub const MAX_MESSAGE_SIZE: usize = 2_000_000;

    /// The one that all tests share.
    pub async fn shared() -> &'static Self {
        let QueueBroker::RabbitMq(this) = QueueBroker::shared(Broker::RabbitMq).await else {
            panic!()
        };
        this
    }

    pub(super) async fn start(home: Home) -> Self {
        let listeners = [(); 2].map(|()| [(); 2].map(|()| scratch::address_on(home.host)));
        let reserved = [(); 2].map(|()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
        let [name_server, distribution] = reserved.map(|free| free.local_addr().unwrap().port());
        let node = Node { name_server, distribution };
        home.write("plugins", "[rabbitmq_management].");
        home.write("rabbitmq.conf", &configuration(&home, listeners));
        let mut epmd = home.command("epmd");
        epmd.args(["-address", "127.0.0.1", "-port", &name_server.to_string()]);
        let name_server = Process::spawn(epmd);
        let process = Process::spawn(node.command(&home, "rabbitmq-server"));
        let mut this = Self { process, _name_server: name_server, node, listeners, home };
        this.ready().await;
        this
    }

    pub(super) async fn restart(&mut self) {
        // A quorum queue that is under a second old may find no leader after a crash, since its
        // registration is saved lazily. This saves those tables, which hold no message.
        self.control(&["eval", "[dets:sync(Table) || Table <- dets:all()]."]).await;
        self.process.kill();
        self.process = Process::spawn(self.node.command(&self.home, "rabbitmq-server"));
        self.ready().await;
    }

    async fn ready(&mut self) {
        within(STARTUP_LIMIT, "RabbitMQ to start", async || {
            self.process.assert_running();
            self.process.log().contains("Server startup complete")
        })
        .await;
        let amqp = self.listeners[0][0];
        eventually("AMQP to be served", async || tokio::net::TcpStream::connect(amqp).await).await;
    }

    pub(super) fn spec(&self, tls: bool) -> String {
        let [amqp, http] = self.listeners.map(|pair| pair[usize::from(tls)]);
        let s = if tls { "s" } else { "" };
        format!(r#"rabbitmq: {{url: "amqp{s}://{amqp}/%2f", managementUrl: "http{s}://{http}"}}"#)
    }

    /// Its AMQP URL with the administrator's login, and the URL of its management API.
    pub fn urls(&self) -> (String, String) {
        let [[amqp, _], [http, _]] = self.listeners;
        (format!("amqp://{}:{}@{amqp}/", ADMIN.0, ADMIN.1), format!("http://{http}"))
    }

    /// Calls the management API as the administrator, at a `path` such as `queues/%2f/name`.
    pub async fn api(&self, method: Method, path: &str, body: Value) -> Response {
        let request = Api::new(self.listeners[1][0]).request(method, &format!("/api/{path}"));
        let request = request.basic_auth(ADMIN.0, Some(ADMIN.1));
        Response::of(if body.is_null() { request } else { request.json(&body) }).await
    }

    /// What the management API has at `path`, if anything.
    pub async fn get(&self, path: &str) -> Option<Value> {
        let response = self.api(Method::GET, path, Value::Null).await;
        (response.status != 404).then(|| response.expect(200))
    }

    /// Runs `rabbitmqctl`, which must succeed.
    pub async fn control(&self, args: &[&str]) {
        let mut command = self.node.command(&self.home, "rabbitmqctl");
        command.args(args);
        process::run(command, "").await.ok();
    }

    /// Runs pika as a user: `publish EXCHANGE KEY BODY`, or `get QUEUE`.
    pub async fn client(&self, (user, password): (&str, &str), args: &[&str]) -> Output {
        let url = format!("amqp://{user}:{password}@{}/%2f", self.listeners[0][0]);
        python_client("rabbitmq", &[&[url.as_str()], args].concat()).await
    }
}

impl Node {
    fn command(self, home: &Home, script: &str) -> Command {
        let mut command = home.command(&format!("{SCRIPTS}/{script}"));
        for (name, file) in [
            ("CONFIG_FILE", "rabbitmq.conf"),
            ("CONF_ENV_FILE", "none"),
            ("ENABLED_PLUGINS_FILE", "plugins"),
            ("MNESIA_BASE", "data"),
            ("LOG_BASE", "log"),
        ] {
            command.env(format!("RABBITMQ_{name}"), home.folder.path().join(file));
        }
        command
            .env("RABBITMQ_NODENAME", "weir@localhost")
            .env("RABBITMQ_LOGS", "-")
            .env("RABBITMQ_DIST_PORT", self.distribution.to_string())
            .env("ERL_EPMD_PORT", self.name_server.to_string())
            .env("ERL_EPMD_ADDRESS", "127.0.0.1")
            // Erlang would spin while idle.
            .env(
                "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS",
                "+S 2 +sbwt none +sbwtdcpu none +sbwtdio none",
            )
            // The script then becomes the broker, which thus ends with the test.
            .env("RUNNING_UNDER_SYSTEMD", "true");
        command
    }
}

fn configuration(home: &Home, [[amqp, amqps], [http, https]]: [[SocketAddr; 2]; 2]) -> String {
    let (folder, (user, password)) = (home.folder.path().display(), ADMIN);
    let files = |section| {
        format!(
            "{section}.cacertfile = {folder}/ca.pem\n{section}.certfile = {folder}/server.pem\n\
             {section}.keyfile = {folder}/server.key"
        )
    };
    [
        format!("default_user = {user}\ndefault_pass = {password}"),
        format!("listeners.tcp.1 = {amqp}\nlisteners.ssl.1 = {amqps}"),
        format!("management.tcp.ip = {}\nmanagement.tcp.port = {}", http.ip(), http.port()),
        format!("management.ssl.ip = {}\nmanagement.ssl.port = {}", https.ip(), https.port()),
        files("ssl_options"),
        files("management.ssl"),
        "ssl_options.verify = verify_peer\nssl_options.fail_if_no_peer_cert = true".to_owned(),
        "distribution.listener.interface = 127.0.0.1".to_owned(),
        format!("max_message_size = {}\n", RabbitMq::MAX_MESSAGE_SIZE),
    ]
    .join("\n")
}
