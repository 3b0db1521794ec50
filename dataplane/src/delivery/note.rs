//! Notes: control records that a dialect stores in a topic for its own use.
//!
//! No consumer, stream or replay ever receives a note, and no client can write one.

use bytes::Bytes;

use crate::runtime::message::{Header, Message, Record};

/// The header that makes a record a note, and says what sort it is. This is a stored format.
pub(super) const NOTE: &str = "weir-note";

/// Something for [`super::Producer::annotate`] to write.
pub(crate) struct Note {
    pub(crate) text: String,
    pub(crate) body: Bytes,
}

impl From<Note> for Message {
    fn from(Note { text, body }: Note) -> Self {
        Self { headers: vec![Header::new(NOTE, text)], body: Some(body), ..Self::default() }
    }
}

/// Whether a client's `message` might be read back as a note. A null value counts too, since some
/// brokers give it back as an empty one.
pub(super) fn poses_as_note(message: &Message) -> bool {
    message.headers.iter().any(|header| header.name.eq_ignore_ascii_case(NOTE))
}

impl Record {
    /// The note's text, if this record is a note.
    pub(crate) fn note(&self) -> Option<&Bytes> {
        self.message.header(NOTE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_of_notes_counts_in_any_case_and_with_no_value() {
        let header = Header { name: "Weir-Note".into(), value: None };
        assert!(poses_as_note(&Message { headers: vec![header], ..Message::default() }));
        assert!(!poses_as_note(&Message::default()));
    }
}
