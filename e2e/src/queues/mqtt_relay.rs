//! A relay that gives Mosquitto the documented limits of other MQTT brokers, such as AWS IoT.

use std::{collections::BTreeSet, io, net::SocketAddr};

use futures::{SinkExt, StreamExt};
use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{Codec, ConnAckProperties, Packet, RetainForwardRule},
};
use tokio::net::TcpStream;
use tokio_util::{codec::Framed, task::AbortOnDropHandle};

use crate::relay::listen;

const MAX_FILTERS_IN_A_PACKET: usize = 8;
const MAX_SUBSCRIPTIONS: usize = 50;

/// Changes what a CONNACK declares.
pub type Declaration = fn(&mut ConnAckProperties);

/// A running relay. It stops on drop.
///
/// As AWS IoT does, it sends no retained message to a wildcard subscription, and disconnects a client
/// that has too many subscriptions, or one to `$SYS`. It also disconnects one that uses a feature which
/// was declared missing.
pub struct MqttRelay {
    /// Where it listens.
    pub address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl MqttRelay {
    /// Starts one in front of `target`.
    pub async fn to(target: SocketAddr, declare: Declaration) -> Self {
        let (address, task) = listen(move |client| carry(client, target, declare)).await;
        Self { address, _task: task }
    }
}

async fn carry(client: TcpStream, target: SocketAddr, declare: Declaration) -> io::Result<()> {
    let server = TcpStream::connect(target).await?;
    server.set_nodelay(true)?;
    let codec = || Codec { max_incoming_size: None, max_outgoing_size: None };
    let [mut client, mut server] = [client, server].map(|socket| Framed::new(socket, codec()));
    let (mut declared, mut subscriptions) = (None, BTreeSet::new());
    loop {
        let sent = tokio::select! {
            packet = client.next() => {
                let Some(Ok(mut packet)) = packet else { return Ok(()) };
                if !admit(&mut packet, declared.as_ref(), &mut subscriptions) {
                    return Ok(());
                }
                server.send(packet).await
            }
            packet = server.next() => {
                let Some(Ok(mut packet)) = packet else { return Ok(()) };
                if let Packet::ConnAck(answer) = &mut packet {
                    answer.properties.as_mut().map(declare);
                    declared.clone_from(&answer.properties);
                }
                client.send(packet).await
            }
        };
        sent.map_err(io::Error::other)?;
    }
}

/// Whether the broker would take `packet`, which is changed to have the effect that it has there.
fn admit(
    packet: &mut Packet,
    declared: Option<&ConnAckProperties>,
    subscriptions: &mut BTreeSet<String>,
) -> bool {
    let has = |flag: fn(&ConnAckProperties) -> Option<u8>| declared.and_then(flag) != Some(0);
    match packet {
        Packet::Publish(message) => {
            (message.qos == QoS::AtMostOnce || has(|it| it.max_qos))
                && (!message.retain || has(|it| it.retain_available))
        }
        Packet::Subscribe(request) => {
            for filter in &mut request.filters {
                let is_wildcard = filter.path.contains(['+', '#']);
                if is_wildcard {
                    filter.retain_forward_rule = RetainForwardRule::Never;
                }
                if filter.path.starts_with("$SYS")
                    || (filter.path.starts_with("$share")
                        && !has(|it| it.shared_subscription_available))
                    || (is_wildcard && !has(|it| it.wildcard_subscription_available))
                {
                    return false;
                }
                subscriptions.insert(filter.path.clone());
            }
            request.filters.len() <= MAX_FILTERS_IN_A_PACKET
                && subscriptions.len() <= MAX_SUBSCRIPTIONS
        }
        Packet::Unsubscribe(request) => {
            subscriptions.retain(|filter| !request.filters.contains(filter));
            request.filters.len() <= MAX_FILTERS_IN_A_PACKET
        }
        _ => true,
    }
}
