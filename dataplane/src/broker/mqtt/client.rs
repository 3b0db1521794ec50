//! An MQTT client for one connection, which matches each request with its response.
//!
//! rumqttc's event loop is not used. It does not say which request a packet answers, offers no
//! round trip on demand, and reconnects and republishes by itself.

use std::{
    collections::{HashMap, VecDeque},
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::{SinkExt, StreamExt};
use rumqttc::v5::mqttbytes::{
    Error as PacketError, QoS,
    v5::{
        ConnAck, Connect, ConnectProperties, ConnectReturnCode, Disconnect, DisconnectReasonCode,
        Filter, LastWill, Login, Packet, PingReq, PubAck, PubAckReason, Publish, RetainForwardRule,
        Subscribe, SubscribeReasonCode, Unsubscribe,
    },
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, timeout},
};
use tokio_util::codec::Framed;
use weir_crds::config::sidecar::{Entrance, Server};

use super::packet_codec::PacketCodec;
use crate::{
    broker::CONFIRM_TIMEOUT,
    runtime::net::{self, NetError, Socket},
};

const KEEP_ALIVE_SECONDS: u16 = 30;
const QUEUED_REQUESTS: usize = 64;
const MAX_IN_FLIGHT: u16 = 1000;

/// The settings of a CONNECT packet.
#[derive(Debug, Default)]
pub struct ConnectOptions {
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

impl ConnectOptions {
    /// Options for a connection with no persistent session, under a unique id that starts with
    /// `client_name`.
    pub fn clean_session(client_name: &str) -> Self {
        Self { client_id: crate::broker::client_names::unique(client_name), ..Self::default() }
    }
}

/// How a connection acknowledges incoming messages.
pub(super) enum AckMode {
    /// The owner of the client acknowledges them.
    Manual,
    /// As `Manual`, and the socket is not read while this is `true`.
    Pausable(watch::Receiver<bool>),
    /// Each is acknowledged on arrival.
    Auto,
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
    max_packet_size: Option<u32>,
    ended: OnceLock<NetError>,
}

struct Request(Packet, Option<oneshot::Sender<Packet>>);

impl MqttClient {
    /// Connects. `receive` is given each message as it arrives, and must not block.
    pub async fn open(
        entrance: &Entrance,
        options: ConnectOptions,
        receive: impl FnMut(Publish) + Send + 'static,
    ) -> Result<Self, NetError> {
        Self::open_with(entrance, options, AckMode::Manual, receive).await
    }

    pub(super) async fn open_with(
        entrance: &Entrance,
        options: ConnectOptions,
        ack_mode: AckMode,
        receive: impl FnMut(Publish) + Send + 'static,
    ) -> Result<Self, NetError> {
        let (socket, accepted) = net::connect(entrance, |s| log_in(s, entrance, options)).await?;
        let granted = accepted.properties.as_ref();
        let info = Arc::new(ConnectionInfo {
            server: entrance.server.clone(),
            max_packet_size: granted.and_then(|granted| granted.max_packet_size),
            ended: OnceLock::new(),
        });
        let keep_alive = granted.and_then(|granted| granted.server_keep_alive).filter(|s| *s > 0);
        let max_in_flight = granted.and_then(|granted| granted.receive_max);
        let mut event_loop = EventLoop {
            socket,
            keep_alive: Duration::from_secs(keep_alive.unwrap_or(KEEP_ALIVE_SECONDS).into()),
            max_in_flight: max_in_flight.unwrap_or(u16::MAX).clamp(1, MAX_IN_FLIGHT).into(),
            last_id: 0,
            in_flight: HashMap::new(),
            pings: VecDeque::new(),
        };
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

    pub(super) fn max_packet_size(&self) -> Option<u32> {
        self.info.max_packet_size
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
        if self.max_packet_size().is_some_and(|limit| publish.size() > limit as usize) {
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
        let filter =
            |path| Filter { retain_forward_rule: retained.clone(), ..Filter::new(path, qos) };
        let all = Subscribe::new_many(filters.iter().map(filter), None);
        let Packet::SubAck(answer) = self.request(Packet::Subscribe(all)).await?.await? else {
            return Err(self.failure());
        };
        let mut answers = filters.iter().zip(answer.return_codes);
        match answers.find(|(_, code)| *code != SubscribeReasonCode::Success(qos)) {
            Some((filter, code)) => Err(self.refused(format_args!("subscribe to {filter}"), code)),
            None => Ok(()),
        }
    }

    /// Ends subscriptions. Messages that they have already matched stay in the session.
    pub async fn unsubscribe(&self, filters: Vec<String>) -> Result<(), NetError> {
        if !filters.is_empty() {
            let all = Unsubscribe { pkid: 0, filters, properties: None };
            self.request(Packet::Unsubscribe(all)).await?.await?;
        }
        Ok(())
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
    Entrance { server, login, .. }: &Entrance,
    options: ConnectOptions,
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
        other => NetError::unreachable(server, format_args!("it speaks no MQTT 5 ({other})")),
    };
    let mut socket = Framed::new(socket, PacketCodec::default());
    socket.send(Packet::Connect(connect, will, login)).await.map_err(failed)?;
    match socket.next().await.transpose().map_err(failed)? {
        Some(Packet::ConnAck(answer)) => match answer.code {
            ConnectReturnCode::Success => Ok((socket, answer)),
            code @ (ConnectReturnCode::NotAuthorized | ConnectReturnCode::BadUserNamePassword) => {
                Err(NetError::login(server, format_args!("{code:?} to log in")))
            }
            code => Err(NetError::unreachable(server, format_args!("{code:?}"))),
        },
        _ => Err(NetError::unreachable(server, "it hung up")),
    }
}

/// The task of one connection.
struct EventLoop {
    socket: Framed<Socket, PacketCodec>,
    keep_alive: Duration,
    max_in_flight: usize,
    last_id: u16,
    /// The reply channel for each packet id.
    in_flight: HashMap<u16, Option<oneshot::Sender<Packet>>>,
    pings: VecDeque<Option<oneshot::Sender<Packet>>>,
}

type BoxError = Box<dyn std::error::Error + Send + Sync>;

impl EventLoop {
    async fn run(
        &mut self,
        requests: &mut mpsc::Receiver<Request>,
        ack_mode: AckMode,
        mut receive: impl FnMut(Publish),
    ) -> Result<(), BoxError> {
        let acknowledges = matches!(ack_mode, AckMode::Auto);
        let mut pause = match ack_mode {
            AckMode::Pausable(pause) => pause,
            _ => watch::channel(false).1,
        };
        let period = self.keep_alive / 3;
        let mut ping_timer = tokio::time::interval_at(Instant::now() + period, period);
        let mut last_seen = Instant::now();
        loop {
            let is_paused = *pause.borrow_and_update();
            tokio::select! {
                Ok(()) = pause.changed(), if is_paused => {}
                packet = self.socket.next(), if !is_paused => {
                    last_seen = Instant::now();
                    match packet.ok_or("it hung up")?? {
                        Packet::Publish(publish) if acknowledges && publish.qos != QoS::AtMostOnce => {
                            let ack = Request(Packet::PubAck(PubAck::new(publish.pkid, None)), None);
                            receive(publish);
                            timeout(CONFIRM_TIMEOUT, self.write(ack, None)).await??;
                        }
                        Packet::Publish(publish) => receive(publish),
                        other => self.on_packet(other)?,
                    }
                }
                request = requests.recv(), if self.in_flight.len() < self.max_in_flight => {
                    let Some(request) = request else { return Ok(()) };
                    timeout(CONFIRM_TIMEOUT, self.write(request, Some(requests))).await??;
                }
                _ = ping_timer.tick() => {
                    if !self.pings.is_empty() && last_seen.elapsed() > self.keep_alive {
                        return Err("it has gone silent".into());
                    }
                    let ping = Request(Packet::PingReq(PingReq), None);
                    timeout(CONFIRM_TIMEOUT, self.write(ping, None)).await??;
                }
            }
        }
    }

    /// Writes `first`, and with it as many of the `waiting` as may be in flight.
    async fn write(
        &mut self,
        first: Request,
        mut waiting: Option<&mut mpsc::Receiver<Request>>,
    ) -> Result<(), PacketError> {
        let mut next = Some(first);
        while let Some(Request(mut packet, reply)) = next {
            match &mut packet {
                Packet::Publish(Publish { pkid, .. })
                | Packet::Subscribe(Subscribe { pkid, .. })
                | Packet::Unsubscribe(Unsubscribe { pkid, .. }) => {
                    *pkid = self.free_id();
                    self.in_flight.insert(*pkid, reply);
                }
                Packet::PingReq(_) => self.pings.push_back(reply),
                _ => {}
            }
            self.socket.feed(packet).await?;
            let has_capacity = self.in_flight.len() < self.max_in_flight;
            next =
                waiting.as_mut().filter(|_| has_capacity).and_then(|queue| queue.try_recv().ok());
        }
        self.socket.flush().await
    }

    fn free_id(&mut self) -> u16 {
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            if !self.in_flight.contains_key(&self.last_id) {
                return self.last_id;
            }
        }
    }

    fn on_packet(&mut self, packet: Packet) -> Result<(), BoxError> {
        let reply = match &packet {
            Packet::PubAck(answer) => self.in_flight.remove(&answer.pkid),
            Packet::SubAck(answer) => self.in_flight.remove(&answer.pkid),
            Packet::UnsubAck(answer) => self.in_flight.remove(&answer.pkid),
            Packet::PingResp(_) => self.pings.pop_front(),
            Packet::Disconnect(disconnect) => {
                return Err(format!("it hung up with {:?}", disconnect.reason_code).into());
            }
            _ => return Err("it sent a packet that nothing had asked for".into()),
        };
        if let Some(reply) = reply.flatten() {
            let _ = reply.send(packet);
        }
        Ok(())
    }
}
