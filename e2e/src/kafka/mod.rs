//! A node of a real Kafka, with a listener for each way to connect and with ACLs enforced.

mod clients;
mod hosted;
mod member;
mod sasl_relay;
mod tools;

use std::{
    collections::BTreeMap,
    fmt::Write,
    fs,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use futures::future::join_all;
use tempfile::TempDir;
use tokio::sync::OnceCell;

pub(crate) use self::tools::QUICK_START;
use self::tools::java;
pub use self::{hosted::HostedKafka, member::Member, sasl_relay::SaslRelay, tools::Tool};
use crate::{
    Tenant,
    broker::{document, secret},
    certificates::CertificateAuthority,
    process::{self, Process},
    relay::Relay,
    scratch,
};

/// The name and password of the super user, for every SASL mechanism.
pub const ADMIN: (&str, &str) = ("admin", "admin-secret");

/// The name and password of a user with no rights at all, for SASL PLAIN.
pub const NOBODY: (&str, &str) = ("nobody", "nobody-secret");

/// Where a node finds [`Options::key_set`].
const KEY_SET_URL: &str = "file:/proc/self/cwd/jwks.json";

/// A way to connect. Without SASL every client is a super user, and access is unmanaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Security {
    /// Nothing.
    Plaintext,
    /// TLS, with no certificate from the client.
    Tls,
    /// TLS that requires a certificate from the client.
    MutualTls,
    /// SASL PLAIN, without TLS.
    SaslPlain,
    /// SCRAM-SHA-256, without TLS.
    ScramSha256,
    /// SCRAM-SHA-512, without TLS.
    ScramSha512,
    /// SCRAM-SHA-512 over TLS.
    ScramOverTls,
}

impl Security {
    fn listener(self) -> &'static str {
        match self {
            Self::Plaintext => "PLAIN",
            Self::Tls => "TLS",
            Self::MutualTls => "MTLS",
            Self::SaslPlain | Self::ScramSha256 | Self::ScramSha512 => "SASL",
            Self::ScramOverTls => "SASLTLS",
        }
    }

    fn mechanism(self) -> Option<&'static str> {
        match self {
            Self::Plaintext | Self::Tls | Self::MutualTls => None,
            Self::SaslPlain => Some("PLAIN"),
            Self::ScramSha256 => Some("SCRAM-SHA-256"),
            Self::ScramSha512 | Self::ScramOverTls => Some("SCRAM-SHA-512"),
        }
    }
}

/// How a private Kafka differs from the usual one.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The address to listen on, in place of this process's loopback address.
    pub host: Option<IpAddr>,
    /// Run with the JVM's usual compilers and collector: slower to start, and fit for benchmarks.
    pub full_speed: bool,
    /// More lines for `server.properties`. They override the usual ones.
    pub properties: String,
    /// The JSON Web Key Set that a listener for OAuth trusts.
    pub key_set: String,
}

/// A Kafka process and its data. Both go on drop.
pub struct Kafka {
    /// The process, to kill it, to pause it or to read its log.
    pub process: Process,
    /// What signed its certificate, and whose clients it trusts.
    pub ca: CertificateAuthority,
    listeners: BTreeMap<&'static str, SocketAddr>,
    folder: TempDir,
    full_speed: bool,
}

impl Kafka {
    /// The one that all tests of this process share. Keep names apart with [`Kafka::tenant`].
    pub async fn shared() -> &'static Self {
        static SHARED: OnceCell<Kafka> = OnceCell::const_new();
        SHARED.get_or_init(Self::start).await
    }

    /// Starts one for the caller alone, and waits until it serves.
    pub async fn start() -> Self {
        Self::start_with(Options::default()).await
    }

    /// [`Kafka::start`], with options.
    pub async fn start_with(options: Options) -> Self {
        Self::start_on(listeners(options.host.unwrap_or_else(scratch::host)), options).await
    }

    /// Starts a cluster of `count` nodes, each of them a controller too. Clients of SCRAM are sent
    /// through the relay of each node, while the nodes talk to each other directly.
    pub async fn start_behind_relays(count: usize) -> (Vec<Self>, Vec<Relay>) {
        let nodes: Vec<_> = (1..=count).map(|id| (id, listeners(scratch::host()))).collect();
        let relays = join_all(nodes.iter().map(|(_, at)| Relay::to(at["SASL"]))).await;
        let voters = nodes.iter().map(|(id, at)| format!("{id}@{}", at["CONTROLLER"]));
        let voters = voters.collect::<Vec<_>>().join(",");
        let starts = nodes.into_iter().zip(&relays).map(|((id, listeners), relay)| {
            let properties = format!(
                "node.id={id}\ncontroller.quorum.voters={voters}\n\
                 advertised.listeners=PLAIN://{},SASL://{}\n\
                 offsets.topic.replication.factor={count}\nmin.insync.replicas={}\n",
                listeners["PLAIN"],
                relay.address,
                count / 2 + 1
            );
            Self::start_on(listeners, Options { properties, ..Options::default() })
        });
        (join_all(starts).await, relays)
    }

    async fn start_on(listeners: BTreeMap<&'static str, SocketAddr>, options: Options) -> Self {
        let host = listeners["PLAIN"].ip();
        let (folder, ca) = (scratch::folder(), CertificateAuthority::generate());
        let identity = ca.issue(&host.to_string());
        for (name, content) in [
            ("server.properties", properties(&listeners) + &options.properties),
            ("server.pem", identity.key + &identity.certificate),
            ("ca.pem", ca.certificate()),
            ("jwks.json", options.key_set),
        ] {
            fs::write(folder.path().join(name), content).unwrap();
        }
        format(&folder).await;
        let process = serve(&folder, options.full_speed).await;
        Self { process, ca, listeners, folder, full_speed: options.full_speed }
    }

    /// Shuts it down in good order. For a crash, kill the process.
    pub async fn stop(&mut self) {
        self.process.terminate().await;
    }

    /// Stops it if it runs, and starts it again on the same data and addresses.
    pub async fn restart(&mut self) {
        self.stop().await;
        self.process = serve(&self.folder, self.full_speed).await;
    }

    /// Kills it, and starts it on the same addresses with no topic, ACL or user but the admin.
    pub async fn rebuild(&mut self) {
        self.process.kill();
        fs::remove_dir_all(self.folder.path().join("data")).unwrap();
        format(&self.folder).await;
        self.restart().await;
    }

    /// The file with the first messages of the first partition of `topic`.
    pub fn first_segment(&self, topic: &str) -> PathBuf {
        self.folder.path().join(format!("data/{topic}-0/{:020}.log", 0))
    }

    /// The listener for a way to connect.
    pub fn address(&self, security: Security) -> SocketAddr {
        self.listeners[security.listener()]
    }

    /// The Broker `main` and its Secrets `kafka-admin` and `kafka-tls`, with no namespace.
    pub fn manifests(&self, security: Security) -> String {
        let mechanism = security.mechanism().map(|name| format!("saslMechanism: {name}"));
        let servers = format!("bootstrapServers: [\"{}\"]", self.address(security));
        let mut spec =
            format!("kafka: {{{servers}, {}}}", mechanism.as_deref().unwrap_or_default());
        let mut secrets = String::new();
        if mechanism.is_some() {
            spec += ", adminSecretName: kafka-admin";
            secrets += &secret("kafka-admin", &[("username", ADMIN.0), ("password", ADMIN.1)]);
        }
        if matches!(security, Security::Tls | Security::MutualTls | Security::ScramOverTls) {
            spec += ", tls: {secretName: kafka-tls}";
            let (ca, client) = (self.ca.certificate(), self.ca.issue("admin"));
            let mut data = vec![("ca.crt", ca.as_str())];
            if security == Security::MutualTls {
                data.extend([("tls.crt", &*client.certificate), ("tls.key", &*client.key)]);
            }
            secrets += &secret("kafka-tls", &data);
        }
        secrets + &document("Broker", "main", &spec)
    }

    /// A tenant on this Kafka for one test.
    pub fn tenant(&self, security: Security) -> Tenant {
        Tenant::new(self.manifests(security))
    }
}

fn listeners(host: IpAddr) -> BTreeMap<&'static str, SocketAddr> {
    let names = ["CONTROLLER", "PLAIN", "TLS", "MTLS", "SASL", "SASLTLS"];
    names.map(|name| (name, scratch::address_on(host))).into()
}

fn properties(listeners: &BTreeMap<&str, SocketAddr>) -> String {
    let urls: Vec<_> = listeners.iter().map(|(name, at)| format!("{name}://{at}")).collect();
    let mut text = include_str!("server.properties").to_owned();
    writeln!(text, "listeners={}", urls.join(",")).unwrap();
    writeln!(text, "controller.quorum.voters=1@{}", listeners["CONTROLLER"]).unwrap();
    let users = [ADMIN, NOBODY].map(|(name, password)| format!("user_{name}=\"{password}\""));
    for listener in ["sasl", "sasltls"] {
        for (mechanism, module, users) in [
            ("plain", "plain.PlainLoginModule", &*users.join(" ")),
            ("scram-sha-256", "scram.ScramLoginModule", ""),
            ("scram-sha-512", "scram.ScramLoginModule", ""),
        ] {
            let key = format!("listener.name.{listener}.{mechanism}.sasl.jaas.config");
            let module = format!("org.apache.kafka.common.security.{module}");
            writeln!(text, "{key}={module} required {users};").unwrap();
        }
    }
    text
}

async fn format(folder: &TempDir) {
    let mut command = java(&QUICK_START, "warn", "kafka.tools.StorageTool");
    command.current_dir(folder).args(["format", "--config", "server.properties"]);
    command.args(["--cluster-id", "d2Vpci10ZXN0LWthZmthMA"]);
    for mechanism in ["SCRAM-SHA-256", "SCRAM-SHA-512"] {
        let (name, password) = ADMIN;
        command.arg("--add-scram").arg(format!("{mechanism}=[name={name},password={password}]"));
    }
    process::run(command, "").await.ok();
}

async fn serve(folder: &TempDir, full_speed: bool) -> Process {
    let allowed = format!("-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={KEY_SET_URL}");
    let flags = [if full_speed { &[][..] } else { &QUICK_START }, &[&allowed]].concat();
    let mut command = java(&flags, "info", "kafka.Kafka");
    command.current_dir(folder).arg("server.properties");
    let mut process = Process::spawn(command);
    process.logged("Kafka Server started", 1).await;
    process
}
