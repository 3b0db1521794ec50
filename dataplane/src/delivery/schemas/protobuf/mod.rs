//! Converts JSON to Protobuf and back, by Protobuf's own JSON mapping.
//!
//! In Confluent's framing, a message starts with the indexes that lead to its type in the file.

mod json_schema;
mod limits;
#[cfg(test)]
mod tests;

use prost_reflect::{
    DynamicMessage, FileDescriptor, MessageDescriptor, SerializeOptions, prost::Message,
};
use serde_json::Value as Json;
use serde_path_to_error::{Deserializer, Segment, Track};
use weir_crds::expr::schema::protobuf_message;

use super::{
    frame::{put_zigzag, take_zigzag},
    writer::at,
};

pub(super) struct Codec {
    file: FileDescriptor,
}

impl Codec {
    pub(super) fn new(file: FileDescriptor) -> Self {
        Self { file }
    }

    /// The message `record`, or else the file's first.
    pub(super) fn message(&self, record: Option<&str>) -> Result<MessageDescriptor, String> {
        protobuf_message(&self.file, record)
    }

    /// Encodes only what [`Codec::decode`] can read back. A field that the schema lacks is refused,
    /// since it would be lost.
    pub(super) fn encode(&self, json: &Json, record: Option<&str>) -> Result<Vec<u8>, String> {
        let (descriptor, mut track) = (self.message(record)?, Track::new());
        let deserializer = Deserializer::new(json, &mut track);
        let message = DynamicMessage::deserialize(descriptor.clone(), deserializer);
        let encoded = message.map_err(|error| at(&pointer(track), error))?.encode_to_vec();
        limits::decode(&descriptor, &encoded)?;

        // A path has the number of a descriptor's field before each index.
        let indexes: Vec<_> = descriptor.path().iter().skip(1).step_by(2).copied().collect();
        let mut datum = Vec::new();
        if indexes != [0] {
            put_zigzag(indexes.len().try_into().unwrap_or_default(), &mut datum);
        }
        for index in indexes {
            put_zigzag(index.into(), &mut datum);
        }
        Ok([datum, encoded].concat())
    }

    /// The full name of the message's type, and its JSON.
    pub(super) fn decode(&self, mut datum: &[u8]) -> Result<(String, Vec<u8>), String> {
        let descriptor = self.take_type(&mut datum);
        let descriptor = descriptor.ok_or("its indexes lead to no message of its schema")?;
        let message = limits::decode(&descriptor, datum)?;
        // Without its defaults, a filter on a number would fail whenever that is zero.
        let (options, mut json) = (SerializeOptions::new().skip_default_fields(false), Vec::new());
        let written =
            message.serialize_with_options(&mut serde_json::Serializer::new(&mut json), &options);
        written.map_err(|error| error.to_string())?;
        Ok((descriptor.full_name().to_owned(), json))
    }

    /// A count of zero stands for the first message.
    fn take_type(&self, datum: &mut &[u8]) -> Option<MessageDescriptor> {
        let mut take = || usize::try_from(take_zigzag(datum)?).ok();
        let count = take()?;
        let first = self.file.messages().nth(if count == 0 { 0 } else { take()? })?;
        (1..count).try_fold(first, |outer, _| outer.child_messages().nth(take()?))
    }
}

fn pointer(track: Track) -> String {
    let step = |segment: &Segment| match segment {
        Segment::Seq { index } => Some(format!("/{index}")),
        Segment::Map { key } => Some(format!("/{key}")),
        _ => None,
    };
    track.path().iter().filter_map(step).collect()
}
