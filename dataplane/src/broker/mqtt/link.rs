//! One MQTT connection, on which every request gets its own answer.
//!
//! rumqttc's event loop is not used. It does not say which request a packet answers, cannot be asked
//! for a round trip, and reconnects and publishes again by itself.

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

use super::packets::Packets;
use crate::{
    broker::CONFIRM_TIMEOUT,
    runtime::net::{self, NetError, Socket},
};

const KEEP_ALIVE_SECONDS: u16 = 30;
const QUEUED_REQUESTS: usize = 64;
const MAX_IN_FLIGHT: u16 = 1000;

/// How to introduce a connection.
#[derive(Debug, Default)]
pub struct Hello {
    /// Whoever else is connected under this id is put out.
    pub client_id: String,
    /// Resume the session of that id, and keep it for so many seconds afterwards. Without it the
    /// session is discarded, and the new one ends with the connection.
    pub session_expiry: Option<u32>,
    /// How many unacknowledged messages the broker may send.
    pub window: Option<u16>,
    /// A retained message that the broker clears if the connection breaks.
    pub will_clear: Option<String>,
}

impl Hello {
    /// For a connection with no lasting session, under an id that starts with `client_name`.
    pub fn passing(client_name: &str) -> Self {
        Self { client_id: crate::broker::client_names::unique(client_name), ..Self::default() }
    }
}

/// How a connection takes the messages that arrive.
pub(super) enum Reception {
    /// It leaves their acknowledgement to its owner.
    Manual,
    /// The same, and it reads nothing while this is set.
    Pausable(watch::Receiver<bool>),
    /// It acknowledges each at once.
    Acknowledging,
}

/// The way to a connection's task, which ends with the last clone. Requests are sent in order, and
/// each fails within a deadline.
#[derive(Clone)]
pub struct Link {
    requests: mpsc::Sender<Request>,
    facts: Arc<Facts>,
}

struct Facts {
    server: Server,
    max_packet_size: Option<u32>,
    ended: OnceLock<NetError>,
}

struct Request(Packet, Option<oneshot::Sender<Packet>>);

impl Link {
    /// Connects. `receive` is given each message as it arrives, and must not block.
    pub async fn open(
        entrance: &Entrance,
        hello: Hello,
        receive: impl FnMut(Publish) + Send + 'static,
    ) -> Result<Self, NetError> {
        Self::open_with(entrance, hello, Reception::Manual, receive).await
    }

    pub(super) async fn open_with(
        entrance: &Entrance,
        hello: Hello,
        reception: Reception,
        receive: impl FnMut(Publish) + Send + 'static,
    ) -> Result<Self, NetError> {
        let (socket, accepted) = net::connect(entrance, |s| log_in(s, entrance, hello)).await?;
        let granted = accepted.properties.as_ref();
        let facts = Arc::new(Facts {
            server: entrance.server.clone(),
            max_packet_size: granted.and_then(|granted| granted.max_packet_size),
            ended: OnceLock::new(),
        });
        let keep_alive = granted.and_then(|granted| granted.server_keep_alive).filter(|s| *s > 0);
        let max_in_flight = granted.and_then(|granted| granted.receive_max);
        let mut driver = Driver {
            socket,
            keep_alive: Duration::from_secs(keep_alive.unwrap_or(KEEP_ALIVE_SECONDS).into()),
            max_in_flight: max_in_flight.unwrap_or(u16::MAX).clamp(1, MAX_IN_FLIGHT).into(),
            last_id: 0,
            in_flight: HashMap::new(),
            pings: VecDeque::new(),
        };
        let (requests, mut queue) = mpsc::channel(QUEUED_REQUESTS);
        let link = Self { requests, facts: Arc::clone(&facts) };
        tokio::spawn(async move {
            let ended = driver.run(&mut queue, reception, receive).await;
            let cause = ended.err().unwrap_or("closed".into());
            facts.ended.get_or_init(|| NetError::unreachable(&facts.server, cause));
        });
        Ok(link)
    }

    /// Whether the connection still stands.
    pub(super) fn is_open(&self) -> bool {
        !self.requests.is_closed()
    }

    /// Waits until the connection has ended, and tells why.
    pub(super) async fn ended(&self) -> NetError {
        self.requests.closed().await;
        self.failure()
    }

    pub(super) fn max_packet_size(&self) -> Option<u32> {
        self.facts.max_packet_size
    }

    /// Ends the connection, with `error` as the reason.
    pub(super) async fn fail(&self, error: NetError) {
        self.facts.ended.get_or_init(|| error);
        self.close().await;
    }

    pub(super) fn failure(&self) -> NetError {
        let late = || NetError::unreachable(&self.facts.server, "no answer in time");
        self.facts.ended.get().cloned().unwrap_or_else(late)
    }

    async fn send(&self, request: Request) -> Result<(), NetError> {
        self.requests.send_timeout(request, CONFIRM_TIMEOUT).await.map_err(|_| self.failure())
    }

    /// Queues `packet`, and gives the wait for its answer.
    pub(super) async fn ask(
        &self,
        packet: Packet,
    ) -> Result<impl Future<Output = Result<Packet, NetError>> + use<>, NetError> {
        let (reply, answer) = oneshot::channel();
        self.send(Request(packet, Some(reply))).await?;
        let link = self.clone();
        Ok(async move {
            let answer = timeout(CONFIRM_TIMEOUT, answer).await;
            answer.ok().and_then(Result::ok).ok_or_else(|| link.failure())
        })
    }

    fn refused(&self, attempt: fmt::Arguments<'_>, reason: impl fmt::Debug) -> NetError {
        let server = &self.facts.server;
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

    /// Queues a message at QoS 1, and gives the wait for the broker to accept it.
    pub(super) async fn start_publish(
        &self,
        publish: Publish,
    ) -> Result<impl Future<Output = Result<(), NetError>> + use<>, NetError> {
        let (link, topic) = (self.clone(), publish.topic.clone());
        let refused = move |link: &Self, reason: &dyn fmt::Debug| {
            link.refused(format_args!("publish to {}", String::from_utf8_lossy(&topic)), reason)
        };
        // The broker would hang up.
        if self.max_packet_size().is_some_and(|limit| publish.size() > limit as usize) {
            return Err(refused(self, &DisconnectReasonCode::PacketTooLarge));
        }
        let answer =
            self.ask(Packet::Publish(Publish { qos: QoS::AtLeastOnce, ..publish })).await?;
        Ok(async move {
            match answer.await? {
                Packet::PubAck(PubAck {
                    reason: PubAckReason::Success | PubAckReason::NoMatchingSubscribers,
                    ..
                }) => Ok(()),
                Packet::PubAck(ack) => Err(refused(&link, &ack.reason)),
                _ => Err(link.failure()),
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
        let Packet::SubAck(answer) = self.ask(Packet::Subscribe(all)).await?.await? else {
            return Err(self.failure());
        };
        let mut answers = filters.iter().zip(answer.return_codes);
        match answers.find(|(_, code)| *code != SubscribeReasonCode::Success(qos)) {
            Some((filter, code)) => Err(self.refused(format_args!("subscribe to {filter}"), code)),
            None => Ok(()),
        }
    }

    /// Ends subscriptions. The messages that they have brought stay in the session.
    pub async fn unsubscribe(&self, filters: Vec<String>) -> Result<(), NetError> {
        if !filters.is_empty() {
            let all = Unsubscribe { pkid: 0, filters, properties: None };
            self.ask(Packet::Unsubscribe(all)).await?.await?;
        }
        Ok(())
    }

    pub(super) async fn acknowledge(&self, packet_id: u16) -> Result<(), NetError> {
        self.send(Request(Packet::PubAck(PubAck::new(packet_id, None)), None)).await
    }

    /// Waits until the broker has read all that was sent before.
    pub async fn round_trip(&self) -> Result<(), NetError> {
        self.ask(Packet::PingReq(PingReq)).await?.await.map(drop)
    }

    /// Disconnects in good order, and waits until the broker has hung up.
    pub async fn close(&self) {
        let farewell = Disconnect::new(DisconnectReasonCode::NormalDisconnection);
        if self.send(Request(Packet::Disconnect(farewell), None)).await.is_ok() {
            let _ = timeout(CONFIRM_TIMEOUT, self.requests.closed()).await;
        }
    }
}

async fn log_in(
    socket: Socket,
    Entrance { server, login, .. }: &Entrance,
    hello: Hello,
) -> Result<(Framed<Socket, Packets>, ConnAck), NetError> {
    let connect = Connect {
        keep_alive: KEEP_ALIVE_SECONDS,
        client_id: hello.client_id,
        clean_start: hello.session_expiry.is_none(),
        properties: Some(ConnectProperties {
            session_expiry_interval: hello.session_expiry,
            receive_maximum: hello.window,
            ..ConnectProperties::new()
        }),
    };
    let will = hello.will_clear.map(|topic| LastWill::new(topic, "", QoS::AtMostOnce, true, None));
    let login = login.as_ref().map(|login| Login::new(&login.username, login.password.expose()));
    let failed = |error| match error {
        PacketError::Io(error) => NetError::of(server, &error),
        other => NetError::unreachable(server, format_args!("it speaks no MQTT 5 ({other})")),
    };
    let mut socket = Framed::new(socket, Packets::default());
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
struct Driver {
    socket: Framed<Socket, Packets>,
    keep_alive: Duration,
    max_in_flight: usize,
    last_id: u16,
    /// Who waits for the answer to each packet id.
    in_flight: HashMap<u16, Option<oneshot::Sender<Packet>>>,
    pings: VecDeque<Option<oneshot::Sender<Packet>>>,
}

type Broke = Box<dyn std::error::Error + Send + Sync>;

impl Driver {
    async fn run(
        &mut self,
        requests: &mut mpsc::Receiver<Request>,
        reception: Reception,
        mut receive: impl FnMut(Publish),
    ) -> Result<(), Broke> {
        let acknowledges = matches!(reception, Reception::Acknowledging);
        let mut pause = match reception {
            Reception::Pausable(pause) => pause,
            _ => watch::channel(false).1,
        };
        let period = self.keep_alive / 3;
        let mut pulse = tokio::time::interval_at(Instant::now() + period, period);
        let mut heard = Instant::now();
        loop {
            let is_paused = *pause.borrow_and_update();
            tokio::select! {
                Ok(()) = pause.changed(), if is_paused => {}
                packet = self.socket.next(), if !is_paused => {
                    heard = Instant::now();
                    match packet.ok_or("it hung up")?? {
                        Packet::Publish(publish) if acknowledges && publish.qos != QoS::AtMostOnce => {
                            let ack = Request(Packet::PubAck(PubAck::new(publish.pkid, None)), None);
                            receive(publish);
                            timeout(CONFIRM_TIMEOUT, self.write(ack, None)).await??;
                        }
                        Packet::Publish(publish) => receive(publish),
                        other => self.hear(other)?,
                    }
                }
                request = requests.recv(), if self.in_flight.len() < self.max_in_flight => {
                    let Some(request) = request else { return Ok(()) };
                    timeout(CONFIRM_TIMEOUT, self.write(request, Some(requests))).await??;
                }
                _ = pulse.tick() => {
                    if !self.pings.is_empty() && heard.elapsed() > self.keep_alive {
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
            let has_room = self.in_flight.len() < self.max_in_flight;
            next = waiting.as_mut().filter(|_| has_room).and_then(|queue| queue.try_recv().ok());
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

    fn hear(&mut self, packet: Packet) -> Result<(), Broke> {
        let reply = match &packet {
            Packet::PubAck(answer) => self.in_flight.remove(&answer.pkid),
            Packet::SubAck(answer) => self.in_flight.remove(&answer.pkid),
            Packet::UnsubAck(answer) => self.in_flight.remove(&answer.pkid),
            Packet::PingResp(_) => self.pings.pop_front(),
            Packet::Disconnect(farewell) => {
                return Err(format!("it hung up with {:?}", farewell.reason_code).into());
            }
            _ => return Err("it sent a packet that nothing had asked for".into()),
        };
        if let Some(reply) = reply.flatten() {
            let _ = reply.send(packet);
        }
        Ok(())
    }
}
