//! An MQTT client for one connection, which matches each request with its response.
//!
//! rumqttc's event loop is not used. It does not say which request a packet answers, offers no
//! round trip on demand, and reconnects and republishes by itself.

use std::{
    collections::VecDeque,
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::{SinkExt, StreamExt, future::try_join_all};
use rumqttc::v5::mqttbytes::{
    Error as PacketError, QoS,
    v5::{
        ConnAck, Connect, ConnectProperties, ConnectReturnCode, Disconnect, DisconnectReasonCode,
        Filter, LastWill, Login, Packet, PingReq, PubAck, PubAckReason, Publish, RetainForwardRule,
        Subscribe, SubscribeReasonCode, Unsubscribe,
    },
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use tokio_util::codec::Framed;
use weir_crds::config::sidecar::{ConnectOptions, Server};

use super::{
    event_loop::{AckMode, EventLoop, Request},
    features::Features,
    packet_codec::PacketCodec,
};
use crate::{
    broker::CONFIRM_TIMEOUT,
    runtime::net::{self, NetError, Socket},
};

const KEEP_ALIVE_SECONDS: u16 = 30;
const QUEUED_REQUESTS: usize = 64;
/// AWS IoT disconnects a client that has more filters in one packet.
const MAX_FILTERS: usize = 8;
const MAX_IN_FLIGHT: u16 = 1000;

/// The settings of a CONNECT packet.
#[derive(Debug, Default)]
pub struct SessionOptions {
    /// The broker disconnects any other client with this id.
    pub client_id: String,
    /// Resume the client id's session, and keep it for this many seconds after disconnecting. With
    /// `None` the old session is discarded, and the new one ends with the connection.
    pub session_expiry: Option<u32>,
    /// How many unacknowledged messages the broker may send.
    pub window: Option<u16>,
    /// The topic of a retained message that the connection's will clears.
    pub will_clear: Option<String>,
}

impl SessionOptions {
    /// Options for a connection with no persistent session, under a unique id that starts with
    /// `client_name`.
    pub fn clean_session(client_name: &str) -> Self {
        Self { client_id: crate::broker::client_names::unique(client_name), ..Self::default() }
    }
}

/// A handle to a connection's task, which ends when the last clone is dropped. Requests are sent in
/// order, and each has a deadline.
#[derive(Clone)]
pub struct MqttClient {
    requests: mpsc::Sender<Request>,
    info: Arc<ConnectionInfo>,
}

struct ConnectionInfo {
    server: Server,
    features: Features,
    ended: OnceLock<NetError>,
}

impl MqttClient {
    /// Connects. `receive` is given each message as it arrives, and must not block.
    pub async fn open(
        entrance: &ConnectOptions,
        options: SessionOptions,
        receive: impl FnMut(Publish) + Send + 'static,
    ) -> Result<Self, NetError> {
        Self::open_with(entrance, options, AckMode::Manual, receive).await
    }

    pub(super) async fn open_with(
        entrance: &ConnectOptions,
        options: SessionOptions,
        ack_mode: AckMode,
        receive: impl FnMut(Publish) + Send + 'static,
    ) -> Result<Self, NetError> {
        let (socket, accepted) = net::connect(entrance, |s| log_in(s, entrance, options)).await?;
        let granted = accepted.properties.as_ref();
        let info = Arc::new(ConnectionInfo {
            server: entrance.server.clone(),
            features: Features::of(granted),
            ended: OnceLock::new(),
        });
        let keep_alive = granted.and_then(|granted| granted.server_keep_alive).filter(|s| *s > 0);
        let max_in_flight = granted.and_then(|granted| granted.receive_max);
        let mut event_loop = EventLoop::new(
            socket,
            Duration::from_secs(keep_alive.unwrap_or(KEEP_ALIVE_SECONDS).into()),
            max_in_flight.unwrap_or(u16::MAX).clamp(1, MAX_IN_FLIGHT).into(),
        );
        let (requests, mut queue) = mpsc::channel(QUEUED_REQUESTS);
        let client = Self { requests, info: Arc::clone(&info) };
        tokio::spawn(async move {
            let ended = event_loop.run(&mut queue, ack_mode, receive).await;
            let cause = ended.err().unwrap_or("closed".into());
            info.ended.get_or_init(|| NetError::unreachable(&info.server, cause));
        });
        Ok(client)
    }

    /// Whether the connection is still open.
    pub(super) fn is_open(&self) -> bool {
        !self.requests.is_closed()
    }

    /// Waits until the connection has ended, and returns the reason.
    pub(super) async fn ended(&self) -> NetError {
        self.requests.closed().await;
        self.failure()
    }

    /// What the broker has declared.
    pub fn features(&self) -> &Features {
        &self.info.features
    }

    /// Ends the connection, with `error` as the reason.
    pub(super) async fn fail(&self, error: NetError) {
        self.info.ended.get_or_init(|| error);
        self.close().await;
    }

    pub(super) fn failure(&self) -> NetError {
        let late = || NetError::unreachable(&self.info.server, "no answer in time");
        self.info.ended.get().cloned().unwrap_or_else(late)
    }

    async fn send(&self, request: Request) -> Result<(), NetError> {
        self.requests.send_timeout(request, CONFIRM_TIMEOUT).await.map_err(|_| self.failure())
    }

    /// Queues `packet`, and returns a future for its response.
    pub(super) async fn request(
        &self,
        packet: Packet,
    ) -> Result<impl Future<Output = Result<Packet, NetError>> + use<>, NetError> {
        if let Some(feature) = self.features().missing_for(&packet) {
            let server = &self.info.server;
            return Err(NetError::Refused(format!(
                "{server} has no {feature}; turn that on there"
            )));
        }
        let (reply, answer) = oneshot::channel();
        self.send(Request(packet, Some(reply))).await?;
        let client = self.clone();
        Ok(async move {
            let answer = timeout(CONFIRM_TIMEOUT, answer).await;
            answer.ok().and_then(Result::ok).ok_or_else(|| client.failure())
        })
    }

    fn refused(&self, attempt: fmt::Arguments<'_>, reason: impl fmt::Debug) -> NetError {
        let server = &self.info.server;
        NetError::Refused(format!("{server}: {reason:?} to {attempt}; check the user's rights"))
    }

    /// Publishes at QoS 1, and waits until the broker has accepted it.
    pub async fn publish(&self, publish: Publish) -> Result<(), NetError> {
        self.start_publish(publish).await?.await
    }

    /// Publishes in order at QoS 1, and waits until the broker has accepted them all.
    pub async fn publish_all(
        &self,
        messages: impl IntoIterator<Item = Publish>,
    ) -> Result<(), NetError> {
        let mut answers = VecDeque::new();
        for message in messages {
            answers.push_back(self.start_publish(message).await?);
            let is_full = answers.len() > MAX_IN_FLIGHT.into();
            if let Some(oldest) = answers.pop_front_if(|_| is_full) {
                oldest.await?;
            }
        }
        for answer in answers {
            answer.await?;
        }
        Ok(())
    }

    /// Queues a message at QoS 1, and returns a future for the broker's PUBACK.
    pub(super) async fn start_publish(
        &self,
        publish: Publish,
    ) -> Result<impl Future<Output = Result<(), NetError>> + use<>, NetError> {
        let (client, topic) = (self.clone(), publish.topic.clone());
        let refused = move |client: &Self, reason: &dyn fmt::Debug| {
            client.refused(format_args!("publish to {}", String::from_utf8_lossy(&topic)), reason)
        };
        // The broker would disconnect.
        if self.features().max_packet_size.is_some_and(|limit| publish.size() > limit as usize) {
            return Err(refused(self, &DisconnectReasonCode::PacketTooLarge));
        }
        let answer =
            self.request(Packet::Publish(Publish { qos: QoS::AtLeastOnce, ..publish })).await?;
        Ok(async move {
            match answer.await? {
                Packet::PubAck(PubAck {
                    reason: PubAckReason::Success | PubAckReason::NoMatchingSubscribers,
                    ..
                }) => Ok(()),
                Packet::PubAck(ack) => Err(refused(&client, &ack.reason)),
                _ => Err(client.failure()),
            }
        })
    }

    /// Subscribes. A lower QoS than was asked for counts as a refusal.
    pub async fn subscribe(&self, filters: &[String], qos: QoS) -> Result<(), NetError> {
        self.subscribe_with(filters, qos, RetainForwardRule::OnEverySubscribe).await
    }

    /// Subscribes without the retained messages, which would come again at each subscription.
    pub(super) async fn subscribe_to_new(
        &self,
        filters: &[String],
        qos: QoS,
    ) -> Result<(), NetError> {
        self.subscribe_with(filters, qos, RetainForwardRule::Never).await
    }

    async fn subscribe_with(
        &self,
        filters: &[String],
        qos: QoS,
        retained: RetainForwardRule,
    ) -> Result<(), NetError> {
        let filter = |path: &String| Filter {
            retain_forward_rule: retained.clone(),
            ..Filter::new(path, qos)
        };
        let subscribe =
            |some: &[String]| Packet::Subscribe(Subscribe::new_many(some.iter().map(filter), None));
        let mut codes = Vec::with_capacity(filters.len());
        for answer in self.request_in_parts(filters, subscribe).await? {
            let Packet::SubAck(answer) = answer else { return Err(self.failure()) };
            codes.extend(answer.return_codes);
        }
        let mut answers = filters.iter().zip(codes);
        match answers.find(|(_, code)| *code != SubscribeReasonCode::Success(qos)) {
            Some((filter, code)) => Err(self.refused(format_args!("subscribe to {filter}"), code)),
            None => Ok(()),
        }
    }

    /// Sends one `packet` for every few `filters`, and returns the responses.
    async fn request_in_parts(
        &self,
        filters: &[String],
        packet: impl Fn(&[String]) -> Packet,
    ) -> Result<Vec<Packet>, NetError> {
        let mut answers = Vec::new();
        for some in filters.chunks(MAX_FILTERS) {
            answers.push(self.request(packet(some)).await?);
        }
        try_join_all(answers).await
    }

    /// Ends subscriptions. Mosquitto keeps the messages that they have already matched, and other
    /// brokers may delete them.
    pub async fn unsubscribe(&self, filters: Vec<String>) -> Result<(), NetError> {
        let unsubscribe = |some: &[String]| {
            Packet::Unsubscribe(Unsubscribe { pkid: 0, filters: some.to_vec(), properties: None })
        };
        self.request_in_parts(&filters, unsubscribe).await.map(drop)
    }

    pub(super) async fn acknowledge(&self, packet_id: u16) -> Result<(), NetError> {
        self.send(Request(Packet::PubAck(PubAck::new(packet_id, None)), None)).await
    }

    /// Waits until the broker has read all that was sent before.
    pub async fn round_trip(&self) -> Result<(), NetError> {
        self.request(Packet::PingReq(PingReq)).await?.await.map(drop)
    }

    /// Sends DISCONNECT, and waits until the broker has closed the connection.
    pub async fn close(&self) {
        let disconnect = Disconnect::new(DisconnectReasonCode::NormalDisconnection);
        if self.send(Request(Packet::Disconnect(disconnect), None)).await.is_ok() {
            let _ = timeout(CONFIRM_TIMEOUT, self.requests.closed()).await;
        }
    }
}

async fn log_in(
    socket: Socket,
    ConnectOptions { server, login, .. }: &ConnectOptions,
    options: SessionOptions,
) -> Result<(Framed<Socket, PacketCodec>, ConnAck), NetError> {
    let connect = Connect {
        keep_alive: KEEP_ALIVE_SECONDS,
        client_id: options.client_id,
        clean_start: options.session_expiry.is_none(),
        properties: Some(ConnectProperties {
            session_expiry_interval: options.session_expiry,
            receive_maximum: options.window,
            ..ConnectProperties::new()
        }),
    };
    let will =
        options.will_clear.map(|topic| LastWill::new(topic, "", QoS::AtMostOnce, true, None));
    let login = login.as_ref().map(|login| Login::new(&login.username, login.password.expose()));
    let failed = |error| match error {
        PacketError::Io(error) => NetError::of(server, &error),
        other => NetError::unreachable(server, format_args!("it does not speak MQTT 5 ({other})")),
    };
    let mut socket = Framed::new(socket, PacketCodec::default());
    socket.send(Packet::Connect(connect, will, login)).await.map_err(failed)?;
    match socket.next().await.transpose().map_err(failed)? {
        Some(Packet::ConnAck(answer)) => match answer.code {
            ConnectReturnCode::Success => Ok((socket, answer)),
            code @ (ConnectReturnCode::NotAuthorized | ConnectReturnCode::BadUserNamePassword) => {
                Err(NetError::login(server, format_args!("{code:?} to log in")))
            }
            ConnectReturnCode::RetainNotSupported => Err(NetError::Refused(format!(
                "{server} has no retained messages; turn that on there"
            ))),
            code => Err(NetError::unreachable(server, format_args!("{code:?}"))),
        },
        _ => Err(NetError::unreachable(server, "the broker closed the connection")),
    }
}
