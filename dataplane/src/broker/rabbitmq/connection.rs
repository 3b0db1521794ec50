//! Opens connections to RabbitMQ. lapin is given an open socket, so that TLS works as it does
//! elsewhere.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use async_compat::Compat;
use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures::{AsyncRead, AsyncWrite, Stream};
use lapin::{
    AsyncTcpStream, Connection, ConnectionProperties, ErrorKind,
    uri::{AMQPUri, SASLMechanism},
};
use parking_lot::Mutex;
use weir_crds::config::sidecar::RabbitMqConnection;

use super::repair::RepairingSocket;
use crate::runtime::net::{self, NetError, Socket};

/// A peer that has vanished is noticed after two of these.
const HEARTBEAT_SECONDS: u16 = 15;

/// Opens a connection that RabbitMQ lists as `name`. Without a login it authenticates with its
/// client certificate if it has one, and as `guest` otherwise.
pub async fn connect(settings: &RabbitMqConnection, name: &str) -> Result<Connection, NetError> {
    let RabbitMqConnection { entrance, vhost, .. } = settings;
    let mut uri = AMQPUri { vhost: vhost.clone(), ..AMQPUri::default() };
    uri.query.heartbeat = Some(HEARTBEAT_SECONDS);
    if let Some(login) = &entrance.login {
        uri.authority.userinfo.username.clone_from(&login.username);
        login.password.expose().clone_into(&mut uri.authority.userinfo.password);
    } else if entrance.tls.identity.is_some() {
        uri.query.auth_mechanism = Some(SASLMechanism::External);
    }
    let properties = ConnectionProperties::default().with_connection_name(name.into());
    net::connect(entrance, |socket| async move {
        let socket = Mutex::new(Some(Box::new(RepairingSocket::new(socket)) as Socket));
        let hand_over = async move |_, _| {
            let socket =
                socket.lock().take().ok_or(io::Error::from(io::ErrorKind::NotConnected))?;
            Ok(AsyncTcpStream::Plain(Compat::new(socket)))
        };
        let runtime = Runtime::new(RuntimeParts::new(Tokio::current(), Timers(Tokio::current())));
        let connecting = Connection::connector(uri, runtime, hand_over, properties);
        connecting.await.map_err(|error| match error.kind() {
            ErrorKind::ProtocolError(refusal) => {
                NetError::login(&entrance.server, refusal.get_message())
            }
            ErrorKind::IOError(error) => NetError::of(&entrance.server, &**error),
            _ => NetError::of(&entrance.server, &error),
        })
    })
    .await
}

/// RabbitMQ's reason, if it was RabbitMQ that closed the channel.
pub(super) fn refusal(error: &lapin::Error) -> Option<String> {
    let ErrorKind::ProtocolError(refusal) = error.kind() else { return None };
    Some(refusal.get_message().to_string())
}

/// Tokio's timers. lapin takes its type of socket from its reactor, which here opens none.
#[derive(Clone, Debug)]
struct Timers(Tokio);

impl Reactor for Timers {
    type TcpStream = Compat<Socket>;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, period: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn register<H>(
        &self,
        _: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        Err::<Self::TcpStream, _>(io::ErrorKind::Unsupported.into())
    }

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Self::TcpStream>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
