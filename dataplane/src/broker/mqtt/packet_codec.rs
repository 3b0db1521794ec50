//! rumqttc's packet codec, with a workaround for Mosquitto's nonstandard PUBACK reason code.

use bytes::BytesMut;
use rumqttc::v5::mqttbytes::{
    Error,
    v5::{Codec, Packet, PubAckProperties},
};
use tokio_util::codec::{Decoder, Encoder};

/// The reason string of a PUBACK for a message over Mosquitto's `message_size_limit`.
pub(super) const TOO_LARGE: &str = "the packet is too large";

const PUBACK: u8 = 0x40;
const PACKET_TOO_LARGE: u8 = 0x95;
const UNSPECIFIED_ERROR: u8 = 0x80;

pub(super) struct PacketCodec(Codec);

impl Default for PacketCodec {
    // No size limit: the broker silently drops messages over a limit that the client announces.
    fn default() -> Self {
        Self(Codec { max_incoming_size: None, max_outgoing_size: None })
    }
}

impl Decoder for PacketCodec {
    type Item = Packet;
    type Error = Error;

    // MQTT does not allow "packet too large" in a PUBACK, and rumqttc would fail the connection.
    fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Packet>, Error> {
        let mut is_too_large = false;
        if let [PUBACK, length @ 3..0x80, _, _, reason @ PACKET_TOO_LARGE, rest @ ..] =
            &mut **buffer
            && rest.len() + 3 >= usize::from(*length)
        {
            (*reason, is_too_large) = (UNSPECIFIED_ERROR, true);
        }
        let mut packet = self.0.decode(buffer)?;
        if let (Some(Packet::PubAck(ack)), true) = (&mut packet, is_too_large) {
            let reason_string = Some(TOO_LARGE.to_owned());
            ack.properties = Some(PubAckProperties { reason_string, user_properties: Vec::new() });
        }
        Ok(packet)
    }
}

impl Encoder<Packet> for PacketCodec {
    type Error = Error;

    fn encode(&mut self, packet: Packet, buffer: &mut BytesMut) -> Result<(), Error> {
        self.0.encode(packet, buffer)
    }
}
