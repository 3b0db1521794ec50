//! A relay that gives RabbitMQ 3.10 the rules of later versions, which cannot be installed here.
//!
//! | Since | Rule |
//! |---|---|
//! | 4.1 | A `frame_max` below 8,192 closes the connection |
//! | 4.3 | So do a shared queue that is not durable, global QoS, `x-queue-mode` and `x-queue-version` |
//! | 4.3 | A message that comes again has the header `x-acquired-count` |
//! | 4.3 | A consumer that holds a message past its timeout is cancelled, and its channel stays open |

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::StreamExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::Instant,
};
use tokio_util::{
    bytes::{BufMut, Bytes},
    codec::{Framed, LengthDelimitedCodec},
    task::AbortOnDropHandle,
};

use crate::relay::listen;

const METHOD: u8 = 1;
const HEADER: u8 = 2;

/// The settings of the broker that the relay imitates.
#[derive(Clone, Copy)]
pub struct AmqpRules {
    /// A client that opens a higher channel is disconnected.
    pub channel_max: u16,
    /// For how long a consumer may hold a message.
    pub consumer_timeout: Duration,
}

/// A running relay. It stops on drop.
pub struct AmqpRelay {
    /// Where it listens.
    pub address: SocketAddr,
    violations: Arc<AtomicUsize>,
    _task: AbortOnDropHandle<()>,
}

impl AmqpRelay {
    /// Starts one in front of `target`.
    pub async fn to(target: SocketAddr, rules: AmqpRules) -> Self {
        let violations = Arc::<AtomicUsize>::default();
        let count = Arc::clone(&violations);
        let (address, task) = listen(move |client| {
            let count = Arc::clone(&count);
            async move {
                let has_violated = carry(client, target, rules).await?;
                count.fetch_add(has_violated.into(), Relaxed);
                Ok(())
            }
        })
        .await;
        Self { address, violations, _task: task }
    }

    /// How many connections it has closed for breaking a rule.
    pub fn violations(&self) -> usize {
        self.violations.load(Relaxed)
    }
}

/// A frame, whose payload is without the byte that ends it.
struct Frame {
    kind: u8,
    channel: u16,
    payload: Vec<u8>,
}

impl Frame {
    fn parse(bytes: &[u8]) -> Self {
        let channel = u16::from_be_bytes([bytes[1], bytes[2]]);
        Self { kind: bytes[0], channel, payload: bytes[7..bytes.len() - 1].to_vec() }
    }

    async fn send(&self, to: &mut Framed<TcpStream, LengthDelimitedCodec>) -> io::Result<()> {
        let mut bytes = vec![self.kind];
        bytes.put_u16(self.channel);
        bytes.put_u32(self.payload.len().try_into().unwrap());
        bytes.extend(&self.payload);
        bytes.push(0xce);
        to.get_mut().write_all(&bytes).await
    }

    /// The class and method ids, and the arguments.
    fn method(&self) -> Option<((u8, u8), &[u8])> {
        (self.kind == METHOD).then(|| ((self.payload[1], self.payload[3]), &self.payload[4..]))
    }

    fn breaks(&self, rules: AmqpRules) -> bool {
        let has = |name: &str| self.payload.windows(name.len()).any(|it| it == name.as_bytes());
        self.channel > rules.channel_max
            || match self.method() {
                Some(((10, 31), tune)) => {
                    (1..8192).contains(&u32::from_be_bytes(tune[2..6].try_into().unwrap()))
                }
                // The lowest flags are passive, durable and exclusive.
                Some(((50, 10), declare)) => {
                    declare[3 + usize::from(declare[2])].trailing_zeros() >= 3
                        || has("x-queue-mode")
                        || has("x-queue-version")
                }
                Some(((60, 10), qos)) => qos[6] != 0,
                _ => false,
            }
    }

    /// Adds `x-acquired-count` to a header frame that has a table of headers.
    fn count_acquisition(&mut self) {
        let (flags, mut at) = (self.payload[12], 14);
        for flag in [0x80, 0x40] {
            at += if flags & flag == 0 { 0 } else { 1 + usize::from(self.payload[at]) };
        }
        if flags & 0x20 != 0 {
            let entry = b"\x10x-acquired-countI\0\0\0\x01";
            let length = u32::from_be_bytes(self.payload[at..at + 4].try_into().unwrap());
            let length = length + u32::try_from(entry.len()).unwrap();
            self.payload.splice(at..at + 4, [&length.to_be_bytes()[..], entry].concat());
        }
    }
}

/// Returns whether the client broke a rule.
async fn carry(mut client: TcpStream, target: SocketAddr, rules: AmqpRules) -> io::Result<bool> {
    let (mut server, mut greeting) = (TcpStream::connect(target).await?, [0; 8]);
    server.set_nodelay(true)?;
    client.read_exact(&mut greeting).await?;
    server.write_all(&greeting).await?;
    let mut codec = LengthDelimitedCodec::builder();
    codec.length_field_offset(3).length_adjustment(8).num_skip(0);
    let [mut client, mut server] = [client, server].map(|socket| codec.new_framed(socket));
    // When each delivery was sent and its consumer's tag, by channel and delivery tag.
    let mut held = BTreeMap::<(u16, Bytes), (Instant, Vec<u8>)>::new();
    let mut redelivering = None;
    loop {
        let oldest = held.iter().min_by_key(|(_, (since, _))| *since);
        let oldest = oldest.map(|((channel, _), (since, tag))| (*channel, *since, tag.clone()));
        let deadline =
            oldest.as_ref().map_or_else(Instant::now, |it| it.1) + rules.consumer_timeout;
        tokio::select! {
            frame = client.next() => {
                let Some(frame) = frame.transpose()?.map(|it| Frame::parse(&it)) else { break };
                if frame.breaks(rules) {
                    return Ok(true);
                }
                match frame.method() {
                    Some(((60, 80 | 90), settle)) => {
                        held.remove(&(frame.channel, Bytes::copy_from_slice(&settle[..8])));
                    }
                    Some(((20, 40), _)) => held.retain(|(channel, _), _| *channel != frame.channel),
                    _ => {}
                }
                frame.send(&mut server).await?;
            }
            frame = server.next() => {
                let Some(mut frame) = frame.transpose()?.map(|it| Frame::parse(&it)) else { break };
                match frame.method() {
                    Some(((10, 30), _)) => {
                        frame.payload[4..6].copy_from_slice(&rules.channel_max.to_be_bytes());
                    }
                    Some(((60, 60), deliver)) => {
                        let (consumer, rest) = deliver.split_at(1 + usize::from(deliver[0]));
                        let tag = Bytes::copy_from_slice(&rest[..8]);
                        held.insert((frame.channel, tag), (Instant::now(), consumer.to_vec()));
                        redelivering = (rest[8] != 0).then_some(frame.channel);
                    }
                    _ if frame.kind == HEADER && redelivering.take() == Some(frame.channel) => {
                        frame.count_acquisition();
                    }
                    _ => {}
                }
                frame.send(&mut client).await?;
            }
            () = tokio::time::sleep_until(deadline), if oldest.is_some() => {
                let (channel, _, consumer) = oldest.unwrap();
                held.retain(|(other, _), _| *other != channel);
                let payload = [&[0, 60, 0, 30][..], &consumer, &[1]].concat();
                Frame { kind: METHOD, channel, payload }.send(&mut client).await?;
            }
        }
    }
    Ok(false)
}
