//! Rewrites the frames that lapin cannot parse, on their way in.
//!
//! RabbitMQ passes on whatever a publisher put in a message, and lapin ends the whole connection at a
//! short string that is not UTF-8, a value that it does not know, or a frame that is too long.

use std::{
    borrow::Cow,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::{Buf, BufMut, BytesMut};
use lapin::types::parsing::parse_value;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

use crate::runtime::net::Socket;

const METHOD: u8 = 1;
const HEADER: u8 = 2;
/// A frame's type, channel and length.
const PREFIX: usize = 7;
const FRAME_END: u8 = 0xce;
/// The class and method ids of `connection.tune` and `basic.deliver`.
const TUNE: [u8; 4] = [0, 10, 0, 30];
const DELIVER: [u8; 4] = [0, 60, 0, 60];
/// A frame that is longer than this is not buffered, and lapin refuses it.
const MAX_BUFFERED: usize = 16 << 20;
const READ_SIZE: usize = 16 << 10;

/// A socket whose incoming frames lapin can parse.
#[derive(Debug)]
pub(super) struct Repaired {
    socket: Socket,
    input: BytesMut,
    /// A repaired frame, which comes before `input`.
    output: BytesMut,
    /// How many of the next bytes are passed on as they are.
    passing: usize,
    frame_max: usize,
}

impl Repaired {
    pub(super) fn new(socket: Socket) -> Self {
        let (input, output) = Default::default();
        Self { socket, input, output, passing: 0, frame_max: usize::MAX }
    }

    /// Decides on the frame that `input` starts with. It gives `false` if that takes more bytes.
    fn examine(&mut self) -> bool {
        let Some(&[kind, _, _, a, b, c, d]) = self.input.first_chunk() else { return false };
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        let total = length.saturating_add(PREFIX + 1);
        if matches!(kind, METHOD | HEADER) && length <= MAX_BUFFERED {
            let Some(frame) = self.input.get(..total) else { return false };
            let payload = &frame[PREFIX..PREFIX + length];
            if let (METHOD, Some(&[_, _, a, b, c, d, ..])) = (kind, payload.strip_prefix(&TUNE)) {
                let frame_max = u32::from_be_bytes([a, b, c, d]) as usize;
                self.frame_max = if frame_max == 0 { usize::MAX } else { frame_max };
            }
            let room = self.frame_max.saturating_sub(PREFIX + 1);
            let repaired =
                if kind == METHOD { repair_method(payload) } else { repair_header(payload, room) };
            if let Some(payload) = repaired {
                self.output.put_slice(&frame[..3]);
                put_long(&mut self.output, &payload);
                self.output.put_u8(FRAME_END);
                self.input.advance(total);
                return true;
            }
        }
        self.passing = total;
        true
    }
}

impl AsyncRead for Repaired {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Polled {
        let (this, before) = (self.get_mut(), to.remaining());
        while to.remaining() > 0 {
            if !this.output.is_empty() {
                let count = this.output.len().min(to.remaining());
                to.put_slice(&this.output.split_to(count));
            } else if this.passing > 0 && !this.input.is_empty() {
                let count = this.passing.min(this.input.len()).min(to.remaining());
                to.put_slice(&this.input[..count]);
                this.input.advance(count);
                this.passing -= count;
            } else if this.passing > 0 || !this.examine() {
                this.input.reserve(READ_SIZE);
                if to.remaining() < before
                    || ready!(poll_read_buf(Pin::new(&mut this.socket), cx, &mut this.input))? == 0
                {
                    break;
                }
            }
        }
        Poll::Ready(Ok(()))
    }
}

type Polled<T = ()> = Poll<io::Result<T>>;

impl AsyncWrite for Repaired {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Polled<usize> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

/// A delivery names the publisher's exchange and routing key.
fn repair_method(payload: &[u8]) -> Option<Vec<u8>> {
    let mut rest = payload.strip_prefix(&DELIVER)?;
    take_short(&mut rest)?;
    // The delivery tag, and whether it is redelivered.
    rest.split_off(..9)?;
    let start = &payload[..payload.len() - rest.len()];
    let names = [take_short(&mut rest)?, take_short(&mut rest)?];
    if names.iter().all(|name| str::from_utf8(name).is_ok()) {
        return None;
    }
    let mut repaired = start.to_vec();
    for name in names {
        put_short(&mut repaired, name);
    }
    Some(repaired)
}

/// Gives nothing if lapin can parse the header as it is, in `room` bytes.
fn repair_header(payload: &[u8], room: usize) -> Option<Vec<u8>> {
    // The class, the weight and the size of the body come before the flags.
    let (start, mut rest) = payload.split_first_chunk::<14>()?;
    let flags = u16::from_be_bytes([start[12], start[13]]);
    let (mut before, mut after, mut fields) = (start.to_vec(), Vec::new(), None);
    for bit in (2..16).rev().filter(|bit| flags & 1 << bit != 0) {
        let to = if bit > 13 { &mut before } else { &mut after };
        match bit {
            13 => fields = Some(repair_table(take_long(&mut rest)?)),
            // The delivery mode and the priority, and then the timestamp.
            12 | 11 => to.extend(rest.split_off(..1)?),
            6 => to.extend(rest.split_off(..8)?),
            _ => put_short(to, take_short(&mut rest)?),
        }
    }
    if let Some(mut fields) = fields {
        let room = room.saturating_sub(before.len() + after.len() + 4);
        let mut size: usize = fields.iter().map(|field| field.len()).sum();
        if size > room {
            tracing::warn!(
                "a message's headers are over RabbitMQ's frame_max, so it is delivered without the \
                 largest; have its publisher send less, or raise frame_max"
            );
            fields.sort_by_key(|field| field.len());
            while size > room {
                size -= fields.pop()?.len();
            }
        }
        put_long(&mut before, &fields.concat());
    }
    before.extend(after);
    (before != payload).then_some(before)
}

/// Each field as a name and a value. A value that lapin cannot parse becomes its bytes.
fn repair_table(mut table: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let mut fields = Vec::new();
    loop {
        let whole = table;
        let Some(name) = take_short(&mut table) else { return fields };
        // After a value of an unknown type, nothing tells where the next field starts.
        let value = take_value(&mut table).unwrap_or_else(|| (std::mem::take(&mut table), false));
        if str::from_utf8(name).is_ok() && value.1 {
            fields.push(Cow::Borrowed(&whole[..whole.len() - table.len()]));
            continue;
        }
        let mut field = Vec::new();
        put_short(&mut field, name);
        if let (value, true) = value {
            field.extend(value);
        } else {
            field.push(b'x');
            put_long(&mut field, value.0);
        }
        fields.push(field.into());
    }
}

/// A value with its type, and whether lapin can parse it.
fn take_value<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], bool)> {
    let (kind, mut rest) = bytes.split_first()?;
    let length = match kind {
        b'V' => 0,
        b't' | b'b' | b'B' => 1,
        b's' | b'U' | b'u' => 2,
        b'I' | b'i' | b'f' => 4,
        b'D' => 5,
        b'L' | b'l' | b'd' | b'T' => 8,
        b'S' | b'x' | b'A' | b'F' => 4 + take_long(&mut rest)?.len(),
        _ => return None,
    };
    let value = bytes.split_off(..=length)?;
    Some((value, !matches!(kind, b'A' | b'F') || parse_value(value).is_ok()))
}

fn take_short<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = *bytes.split_off_first()?;
    bytes.split_off(..length.into())
}

fn take_long<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?);
    bytes.split_off(..length as usize)
}

/// Writes what is not UTF-8 in Base64, as far as a short string holds it.
fn put_short(to: &mut Vec<u8>, bytes: &[u8]) {
    let text = str::from_utf8(bytes).map_or_else(|_| STANDARD.encode(bytes).into(), Cow::Borrowed);
    let length = u8::try_from(text.len()).unwrap_or(u8::MAX);
    to.push(length);
    to.extend(&text.as_bytes()[..length.into()]);
}

fn put_long(to: &mut impl BufMut, bytes: &[u8]) {
    to.put_u32(bytes.len().try_into().unwrap_or(u32::MAX));
    to.put_slice(bytes);
}

#[cfg(test)]
mod tests {
    use lapin::protocol::basic::parse_properties;

    use super::*;
    use crate::runtime::fuzz::run;

    /// A content type, headers of which one is nested, and a correlation id.
    const SOUND: &[u8] = b"\0\x3c\0\0\0\0\0\0\0\0\0\x01\xa4\0\x03a/b\
        \0\0\0\x14\x01aS\0\0\0\x01v\x01bF\0\0\0\x05\x01cs\0\x01\x02id";

    #[test]
    fn a_sound_header_is_left_alone() {
        assert!(parse_properties(&SOUND[12..]).is_ok());
        assert_eq!(repair_header(SOUND, SOUND.len()), None);
    }

    #[test]
    fn the_largest_header_makes_way() {
        let repaired = repair_header(SOUND, SOUND.len() - 1).unwrap();
        let (_, properties) = parse_properties(&repaired[12..]).unwrap();
        let names = properties.headers().iter().flatten().map(|(name, _)| name.as_str());
        assert_eq!(names.collect::<Vec<_>>(), ["a"]);
    }

    #[test]
    fn fuzz_lapin_parses_whatever_was_repaired() {
        let binary_id = [&SOUND[..SOUND.len() - 1], b"\xff"].concat();
        run(&[&binary_id], |payload| {
            let Some(repaired) = repair_header(payload, usize::MAX) else { return false };
            // RabbitMQ itself refuses flags beyond those of the known properties.
            assert!(repaired[13] & 3 != 0 || parse_properties(&repaired[12..]).is_ok());
            true
        });
    }
}
