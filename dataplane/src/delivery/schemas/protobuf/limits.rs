//! Decodes a Protobuf message within bounds.
//!
//! Two bytes can stand for a message with hundreds of fields, and an `Any` starts the library's
//! count of levels again. So the bytes are measured before anything is built from them.

use prost_reflect::{
    Cardinality, DynamicMessage, Kind, MessageDescriptor, ReflectMessage, Value,
    prost::encoding::{WireType, decode_key, decode_varint},
};

const MAX_DEPTH: usize = 48;
/// Each message counts as all of its fields, since they are delivered with their defaults.
const MAX_VALUES: usize = 250_000;

/// It also fails if a required field is missing.
pub(super) fn decode(of: &MessageDescriptor, bytes: &[u8]) -> Result<DynamicMessage, String> {
    Budget { values: 0 }.decode(of, bytes, 0)
}

struct Budget {
    values: usize,
}

impl Budget {
    fn decode(
        &mut self,
        descriptor: &MessageDescriptor,
        bytes: &[u8],
        depth: usize,
    ) -> Result<DynamicMessage, String> {
        self.measure(Some(descriptor), &mut { bytes }, depth)?;
        let message =
            DynamicMessage::decode(descriptor.clone(), bytes).map_err(|e| e.to_string())?;
        self.check(&message, depth)?;
        Ok(message)
    }

    fn spend(&mut self, values: usize, depth: usize) -> Result<(), String> {
        self.values += values;
        if self.values > MAX_VALUES || depth > MAX_DEPTH {
            return Err(format!("it has over {MAX_VALUES} values or {MAX_DEPTH} levels; split it"));
        }
        Ok(())
    }

    /// Reads to the end of `bytes`, or of the group that they start in.
    fn measure(
        &mut self,
        message: Option<&MessageDescriptor>,
        bytes: &mut &[u8],
        depth: usize,
    ) -> Result<(), String> {
        let fields = message.into_iter().flat_map(MessageDescriptor::fields);
        self.spend(fields.map(|field| 1 + field.json_name().len() / 64).sum(), depth)?;
        while !bytes.is_empty() {
            let (number, wire_type) = decode_key(bytes).map_err(|error| error.to_string())?;
            let kind = message.and_then(|message| {
                let own = message.get_field(number).map(|field| field.kind());
                own.or_else(|| Some(message.get_extension(number)?.kind()))
            });
            let inner = kind.as_ref().and_then(Kind::as_message);
            self.spend(1, depth)?;
            match wire_type {
                WireType::EndGroup => break,
                WireType::StartGroup => self.measure(inner, bytes, depth + 1)?,
                WireType::Varint => drop(varint(bytes)?),
                WireType::ThirtyTwoBit => drop(take(bytes, 4)?),
                WireType::SixtyFourBit => drop(take(bytes, 8)?),
                WireType::LengthDelimited => {
                    let length = varint(bytes)?;
                    let mut content = take(bytes, length)?;
                    match kind.as_ref().map(Kind::wire_type) {
                        _ if inner.is_some() => self.measure(inner, &mut content, depth + 1)?,
                        // A packed list.
                        Some(WireType::Varint) => {
                            self.spend(content.iter().filter(|byte| **byte < 0x80).count(), depth)?;
                        }
                        Some(WireType::ThirtyTwoBit) => self.spend(content.len() / 4, depth)?,
                        Some(WireType::SixtyFourBit) => self.spend(content.len() / 8, depth)?,
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }

    /// Looks for missing required fields, and measures what each `Any` holds.
    fn check(&mut self, message: &DynamicMessage, depth: usize) -> Result<(), String> {
        let descriptor = message.descriptor();
        let mut required =
            descriptor.fields().filter(|it| it.cardinality() == Cardinality::Required);
        if let Some(missing) = required.find(|field| !message.has_field(field)) {
            return Err(format!("the required field {} is missing", missing.full_name()));
        }
        if descriptor.full_name() == "google.protobuf.Any" {
            let (url, value) = (message.get_field_by_number(1), message.get_field_by_number(2));
            let name = url.as_deref().and_then(Value::as_str).and_then(|it| it.rsplit('/').next());
            let inner = name.and_then(|name| descriptor.parent_pool().get_message_by_name(name));
            if let Some((inner, bytes)) = inner.zip(value.as_deref().and_then(Value::as_bytes)) {
                self.spend(bytes.len() / 64, depth)?;
                self.decode(&inner, bytes, depth + 1)?;
            }
        }
        let extensions = message.extensions().map(|(_, value)| value);
        let mut values = message.fields().map(|(_, value)| value).chain(extensions);
        values.try_for_each(|value| self.check_value(value, depth + 1))
    }

    fn check_value(&mut self, value: &Value, depth: usize) -> Result<(), String> {
        match value {
            Value::Message(message) => self.check(message, depth),
            Value::List(items) => items.iter().try_for_each(|it| self.check_value(it, depth)),
            Value::Map(entries) => entries.values().try_for_each(|it| self.check_value(it, depth)),
            _ => Ok(()),
        }
    }
}

fn varint(bytes: &mut &[u8]) -> Result<u64, String> {
    decode_varint(bytes).map_err(|error| error.to_string())
}

fn take<'a>(bytes: &mut &'a [u8], length: u64) -> Result<&'a [u8], String> {
    let taken = usize::try_from(length).ok().and_then(|length| bytes.split_off(..length));
    taken.ok_or_else(|| "it ends within a field".to_owned())
}
