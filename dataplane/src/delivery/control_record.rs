//! Control records, which a dialect stores in a topic for its own use.
//!
//! No consumer, stream or replay ever receives one, and no client can write one.

use bytes::Bytes;

use crate::runtime::message::{Header, Message, Record};

/// The header that marks a control record, and holds its text. This is a stored format.
pub(super) const CONTROL_HEADER: &str = "weir-note";

/// A record for [`super::Producer::write_control_records`] to write.
pub(crate) struct ControlRecord {
    pub(crate) text: String,
    pub(crate) body: Bytes,
}

impl From<ControlRecord> for Message {
    fn from(ControlRecord { text, body }: ControlRecord) -> Self {
        Self {
            headers: vec![Header::new(CONTROL_HEADER, text)],
            body: Some(body),
            ..Self::default()
        }
    }
}

/// Whether a client's `message` could be read back as a control record. A null value counts too,
/// since some brokers return it as an empty one.
pub(super) fn has_control_header(message: &Message) -> bool {
    message.headers.iter().any(|header| header.name.eq_ignore_ascii_case(CONTROL_HEADER))
}

impl Record {
    /// The control record's text, or `None` for an ordinary message.
    pub(crate) fn control_text(&self) -> Option<&Bytes> {
        self.message.header(CONTROL_HEADER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_control_header_counts_in_any_case_and_with_no_value() {
        let header = Header { name: "Weir-Note".into(), value: None };
        assert!(has_control_header(&Message { headers: vec![header], ..Message::default() }));
        assert!(!has_control_header(&Message::default()));
    }
}
