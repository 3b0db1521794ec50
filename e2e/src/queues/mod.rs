//! The brokers that keep queues: RabbitMQ, Mosquitto, Artemis, and the stand-ins for Solace.

mod amqp_relay;
mod artemis;
mod mosquitto;
mod mqtt_relay;
mod rabbitmq;
mod solace;
mod tls;

use std::{
    fs,
    net::{IpAddr, SocketAddr},
    path::Path,
    process::Command,
};

use tempfile::TempDir;
use tokio::sync::OnceCell;

pub use self::{
    amqp_relay::{AmqpRelay, AmqpRules},
    artemis::Artemis,
    mosquitto::Mosquitto,
    mqtt_relay::{Declaration, MqttRelay},
    rabbitmq::RabbitMq,
    solace::Solace,
};
use crate::{
    Broker, Tenant,
    broker::{document, secret},
    certificates::CertificateAuthority,
    process, scratch,
};

/// The name and password of each broker's administrator.
pub const ADMIN: (&str, &str) = ("admin", "admin-secret");

/// A running broker. Its processes and data go on drop.
#[expect(missing_docs, reason = "each variant is the name of its broker")]
pub enum QueueBroker {
    RabbitMq(RabbitMq),
    Mqtt(Mosquitto),
    Solace(Solace),
    Artemis(Artemis),
}

impl QueueBroker {
    /// The one that all tests of this process share. Keep names apart with a [`Tenant`].
    pub async fn shared(sort: Broker) -> &'static Self {
        static SHARED: [OnceCell<QueueBroker>; 6] = [const { OnceCell::const_new() }; 6];
        SHARED[sort as usize].get_or_init(|| Self::start(sort, scratch::host())).await
    }

    /// Starts one on `host` for the caller alone, and waits until it serves.
    pub async fn start(sort: Broker, host: IpAddr) -> Self {
        let home = Home::new(host);
        match sort {
            Broker::RabbitMq => Self::RabbitMq(RabbitMq::start(home).await),
            Broker::Mqtt => Self::Mqtt(Mosquitto::start(home).await),
            Broker::Solace => Self::Solace(Solace::start(home).await),
            Broker::Artemis => Self::Artemis(Artemis::start(home).await),
            Broker::Embedded | Broker::Kafka => panic!("{sort:?} keeps a log"),
        }
    }

    /// Stops it, and starts it again on the same data and addresses. All but Mosquitto, which saves
    /// only now and then, are stopped with `kill -9`.
    pub async fn restart(&mut self) {
        match self {
            Self::RabbitMq(rabbit) => rabbit.restart().await,
            Self::Mqtt(mosquitto) => mosquitto.restart().await,
            Self::Solace(solace) => solace.restart().await,
            Self::Artemis(artemis) => artemis.restart().await,
        }
    }

    /// Where messages flow without TLS.
    pub fn address(&self) -> SocketAddr {
        match self {
            Self::RabbitMq(RabbitMq { listeners, .. }) | Self::Solace(Solace { listeners, .. }) => {
                listeners[0][0]
            }
            Self::Mqtt(mosquitto) => mosquitto.listeners[0],
            Self::Artemis(artemis) => artemis.listeners[0],
        }
    }

    /// What signed its certificate, and whose clients it trusts.
    pub fn ca(&self) -> &CertificateAuthority {
        match self {
            Self::RabbitMq(RabbitMq { home, .. })
            | Self::Mqtt(Mosquitto { home, .. })
            | Self::Artemis(Artemis { home, .. })
            | Self::Solace(Solace { home, .. }) => &home.ca,
        }
    }

    /// The Broker `main` and its Secret, with no namespace. With the keys of a `tls` Secret it names
    /// listeners for TLS, which ask for a certificate wherever messages flow.
    pub fn manifests(&self, tls: Option<&[(&str, &str)]>) -> String {
        let mut spec = match self {
            Self::RabbitMq(rabbit) => rabbit.spec(tls.is_some()),
            Self::Mqtt(mosquitto) => mosquitto.spec(tls.is_some()),
            Self::Solace(solace) => solace.spec(tls.is_some()),
            Self::Artemis(artemis) => artemis.spec(tls.is_some()),
        };
        if !matches!(self, Self::Artemis(_)) {
            spec += ", adminSecretName: admin";
        }
        let mut secrets = secret("admin", &[("username", ADMIN.0), ("password", ADMIN.1)]);
        if let Some(tls) = tls {
            spec += ", tls: {secretName: tls}";
            secrets += &secret("tls", tls);
        }
        secrets + &document("Broker", "main", &spec)
    }

    /// A tenant on it for one test, without TLS.
    pub fn tenant(&self) -> Tenant {
        Tenant::new(self.manifests(None))
    }
}

/// A broker's address and folder, which holds `ca.pem`, `server.pem` and `server.key`.
struct Home {
    host: IpAddr,
    folder: TempDir,
    ca: CertificateAuthority,
}

impl Home {
    fn new(host: IpAddr) -> Self {
        let home = Self { host, folder: scratch::folder(), ca: CertificateAuthority::generate() };
        let identity = home.ca.issue(&host.to_string());
        home.write("ca.pem", &home.ca.certificate());
        home.write("server.pem", &identity.certificate);
        home.write("server.key", &identity.key);
        home
    }

    fn write(&self, name: &str, content: &str) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    /// A command that runs in the folder.
    fn command(&self, program: &str) -> Command {
        let mut command = process::command(program);
        command.current_dir(&self.folder).env("HOME", self.folder.path());
        command
    }

    /// The Java `program` of a `part` of the test bed.
    fn java(&self, part: &str, program: &str) -> Command {
        let (folder, mut command) = (scratch::cache().join(part), self.command("java"));
        command.args(crate::kafka::QUICK_START).args(["-XX:-UsePerfData", "-Xmx1g"]);
        command.arg("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn").arg("-cp");
        command.arg(format!("{0}/classes:{0}/libs/*", folder.display())).arg(program);
        command
    }

    /// One of Mosquitto's client programs as a user, with `args` split at spaces.
    fn mqtt_command(
        &self,
        program: &str,
        at: SocketAddr,
        (user, password): (&str, &str),
        args: &str,
    ) -> Command {
        let mut command = self.command(program);
        let login = format!("-h {} -p {} -u {user} -P {password}", at.ip(), at.port());
        command.args(login.split(' ')).args(args.split(' '));
        command
    }
}

/// Runs the `client.py` of a `part` of the test bed, on Debian's Python with Debian's packages.
async fn python_client(part: &str, args: &[&str]) -> process::Output {
    let mut command = process::command("/usr/bin/python3");
    let testbed = Path::new(env!("CARGO_MANIFEST_DIR")).join("testbed");
    command.arg(testbed.join(part).join("client.py")).args(args);
    process::run(command, "").await
}
