//! A real Apache Artemis as a second MQTT broker, whose access Weir does not manage.

use std::net::SocketAddr;

use tokio_util::sync::DropGuard;

use super::{ADMIN, Home, Mosquitto, tls};
use crate::{
    process::{self, Output, Process},
    scratch,
};

/// An Artemis process, with TLS in front of it.
pub struct Artemis {
    process: Process,
    /// Without TLS, and with TLS that requires a certificate from the client.
    pub(super) listeners: [SocketAddr; 2],
    _tls: DropGuard,
    pub(super) home: Home,
}

impl Artemis {
    pub(super) async fn start(home: Home) -> Self {
        let listeners = [(); 2].map(|()| scratch::address_on(home.host));
        let tls =
            tls::in_background(tls::terminate(tls::acceptor(&home), listeners[1], listeners[0]));
        Self { process: serve(&home, listeners[0]).await, listeners, _tls: tls, home }
    }

    pub(super) async fn restart(&mut self) {
        self.process.kill();
        self.process = serve(&self.home, self.listeners[0]).await;
    }

    pub(super) fn spec(&self, tls: bool) -> String {
        let scheme = if tls { "mqtts" } else { "mqtt" };
        let at = self.listeners[usize::from(tls)];
        format!(r#"mqtt: {{url: "{scheme}://{at}"}}, clientSecretName: admin"#)
    }

    /// Runs `mosquitto_pub` or `mosquitto_sub` to its end, with `args` split at spaces.
    pub async fn client(&self, program: &str, args: &str) -> Output {
        process::run(self.home.mqtt_command(program, self.listeners[0], ADMIN, args), "").await
    }
}

async fn serve(home: &Home, address: SocketAddr) -> Process {
    let mut command = home.java("artemis-mqtt", "MqttBroker");
    command.args([address.to_string(), Mosquitto::MAX_MESSAGE_SIZE.to_string()]);
    command.args([ADMIN.0, ADMIN.1]);
    let mut process = Process::spawn(command);
    process.logged("ready for clients", 1).await;
    process
}
