//! A real Mosquitto, with its dynamic security plugin.

use std::{fs, net::SocketAddr, process::Command};

use super::{ADMIN, Home, QueueBroker};
use crate::{
    Broker,
    process::{self, Output, Process},
    scratch,
};

/// A Mosquitto process.
pub struct Mosquitto {
    /// The process, to read its log.
    pub process: Process,
    /// Without TLS, with TLS that requires a certificate from the client, and with TLS alone.
    pub listeners: [SocketAddr; 3],
    pub(super) home: Home,
}

impl Mosquitto {
    /// Its `message_size_limit`, which clients learn of only by exceeding it.
    pub const MAX_MESSAGE_SIZE: usize = 2_000_000;
    /// Its `max_packet_size`, which it announces.
    pub const MAX_PACKET_SIZE: usize = 3_000_000;

    /// The one that all tests share.
    pub async fn shared() -> &'static Self {
        let QueueBroker::Mqtt(this) = QueueBroker::shared(Broker::Mqtt).await else { panic!() };
        this
    }

    pub(super) async fn start(home: Home) -> Self {
        let listeners = [(); 3].map(|()| scratch::address_on(home.host));
        let mut init = home.command("mosquitto_ctrl");
        init.args(["dynsec", "init", "security.json", ADMIN.0, ADMIN.1]);
        process::run(init, "").await.ok();
        home.write("mosquitto.conf", &configuration(listeners));
        Self { process: serve(&home).await, listeners, home }
    }

    pub(super) async fn restart(&mut self) {
        self.process.terminate().await;
        self.process = serve(&self.home).await;
    }

    /// Restarts it with the line of its configuration that starts with `name` set to `value`.
    pub async fn reconfigure(&mut self, name: &str, value: &str) {
        let before = fs::read_to_string(self.home.folder.path().join("mosquitto.conf")).unwrap();
        let others: Vec<_> = before.lines().filter(|line| !line.starts_with(name)).collect();
        self.home.write("mosquitto.conf", &format!("{name} {value}\n{}\n", others.join("\n")));
        self.restart().await;
    }

    pub(super) fn spec(&self, tls: bool) -> String {
        let scheme = if tls { "mqtts" } else { "mqtt" };
        format!(r#"mqtt: {{url: "{scheme}://{}"}}"#, self.listeners[usize::from(tls)])
    }

    /// `mosquitto_pub`, `mosquitto_sub` or `mosquitto_ctrl` as a user, with `args` split at spaces.
    pub fn command(&self, program: &str, login: (&str, &str), args: &str) -> Command {
        self.home.mqtt_command(program, self.listeners[0], login, args)
    }

    /// Runs a [`Mosquitto::command`] to its end.
    pub async fn client(&self, program: &str, login: (&str, &str), args: &str) -> Output {
        process::run(self.command(program, login, args), "").await
    }

    /// Runs a command of the security plugin as the administrator.
    pub async fn security(&self, args: &str) {
        let _ = self.client("mosquitto_ctrl", ADMIN, &format!("dynsec {args}")).await;
    }

    /// The JSON of one of the security plugin's `clients` or `roles`. It is read from the plugin's
    /// file, since `mosquitto_ctrl` prints whichever client's answer comes first.
    pub fn secured(&self, list: &str, name: &str) -> Option<String> {
        let file = fs::read(self.home.folder.path().join("security.json")).unwrap();
        let all: serde_json::Value = serde_json::from_slice(&file).unwrap();
        let mut entries = all[list].as_array().unwrap().iter();
        entries.find(|it| it["username"] == name || it["rolename"] == name).map(ToString::to_string)
    }

    /// Makes a user that may publish and subscribe to all beneath `topic`.
    pub async fn add_user(&self, (user, password): (&str, &str), topics: &[&str]) {
        self.security(&format!("createClient {user} -p {password}")).await;
        self.security(&format!("createRole {user}")).await;
        for topic in topics {
            for right in ["publishClientSend", "subscribePattern"] {
                self.security(&format!("addRoleACL {user} {right} {topic}/# allow")).await;
            }
        }
        self.security(&format!("addClientRole {user} {user}")).await;
    }
}

async fn serve(home: &Home) -> Process {
    let mut command = home.command("/usr/sbin/mosquitto");
    command.args(["-c", "mosquitto.conf"]);
    let mut process = Process::spawn(command);
    process.logged(" running", 1).await;
    process
}

fn configuration([plain, mutual, secure]: [SocketAddr; 3]) -> String {
    let libraries = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let mut plugins = libraries.map(|folder| folder.join("mosquitto_dynamic_security.so"));
    let plugin = plugins.find(|plugin| plugin.is_file()).unwrap_or_else(|| panic!("no Mosquitto"));
    let listener = |at: SocketAddr| format!("listener {} {}", at.port(), at.ip());
    let files = "cafile ca.pem\ncertfile server.pem\nkeyfile server.key";
    [
        // Changing its user would untie it from the test process.
        "user root\npersistence true\nmax_queued_messages 100000\nsys_interval 1".to_owned(),
        "set_tcp_nodelay true".to_owned(),
        format!("message_size_limit {}", Mosquitto::MAX_MESSAGE_SIZE),
        format!("max_packet_size {}", Mosquitto::MAX_PACKET_SIZE),
        format!("plugin {}\nplugin_opt_config_file security.json", plugin.display()),
        listener(plain),
        format!("{}\n{files}\nrequire_certificate true", listener(mutual)),
        format!("{}\n{files}\n", listener(secure)),
    ]
    .join("\n")
}
