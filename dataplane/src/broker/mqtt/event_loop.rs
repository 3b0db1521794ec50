//! The task that owns an MQTT socket: it writes requests, routes responses and sends pings.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use futures::{SinkExt, StreamExt};
use rumqttc::v5::mqttbytes::{
    Error as PacketError, QoS,
    v5::{Packet, PingReq, PubAck, Publish, Subscribe, Unsubscribe},
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, timeout},
};
use tokio_util::codec::Framed;

use super::packet_codec::PacketCodec;
use crate::{broker::CONFIRM_TIMEOUT, runtime::net::Socket};

/// How a connection acknowledges incoming messages.
pub(super) enum AckMode {
    /// The owner of the client acknowledges them.
    Manual,
    /// As `Manual`, and the socket is not read while this is `true`.
    Pausable(watch::Receiver<bool>),
    /// Each is acknowledged on arrival.
    Auto,
}

/// A packet to send, and where to send its response.
pub(super) struct Request(pub(super) Packet, pub(super) Option<oneshot::Sender<Packet>>);

/// The task of one connection.
pub(super) struct EventLoop {
    socket: Framed<Socket, PacketCodec>,
    keep_alive: Duration,
    max_in_flight: usize,
    last_id: u16,
    /// The reply channel for each packet id.
    in_flight: HashMap<u16, Option<oneshot::Sender<Packet>>>,
    pings: VecDeque<Option<oneshot::Sender<Packet>>>,
}

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

impl EventLoop {
    pub(super) fn new(
        socket: Framed<Socket, PacketCodec>,
        keep_alive: Duration,
        max_in_flight: usize,
    ) -> Self {
        let (in_flight, pings) = (HashMap::new(), VecDeque::new());
        Self { socket, keep_alive, max_in_flight, last_id: 0, in_flight, pings }
    }

    pub(super) async fn run(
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
                    match packet.ok_or("the broker closed the connection")?? {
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
                        return Err("the broker does not answer pings".into());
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
                return Err(
                    format!("the broker disconnected with {:?}", disconnect.reason_code).into()
                );
            }
            _ => return Err("the broker sent an unexpected packet".into()),
        };
        if let Some(reply) = reply.flatten() {
            let _ = reply.send(packet);
        }
        Ok(())
    }
}
