//! Reads a message's address and properties from the headers of a produce, or the fields of a batch.

use std::collections::BTreeMap;

use http::HeaderMap;
use serde_json::Value;

use crate::runtime::{
    address::{Address, PublishOption},
    message::Message,
    properties::Property,
};

/// An option, with its header and its JSON field.
pub(super) type Names = (PublishOption, &'static str, &'static str);

/// The parts of an [`Address`].
pub(super) const ADDRESS: [Names; 5] = [
    (PublishOption::Partition, "weir-partition", "partition"),
    (PublishOption::CreateTime, "weir-create-time", "createTime"),
    (PublishOption::RoutingKey, "weir-routing-key", "routingKey"),
    (PublishOption::BrokerTopic, "weir-broker-topic", "brokerTopic"),
    (PublishOption::Retain, "weir-retain", "retain"),
];

/// The properties that every broker carries, and only some act on.
pub(super) const EFFECTS: [Names; 2] = [
    (PublishOption::Priority, Property::Priority.header(), "properties.priority"),
    (PublishOption::Expiration, Property::Expiration.header(), "properties.expiration"),
];

/// Sets the address that the headers of a single produce give.
pub(super) fn read_headers(headers: &HeaderMap, message: &mut Message) -> Result<(), String> {
    for (name, value) in headers.iter().filter(|(name, _)| name.as_str().starts_with("weir-")) {
        if let Some((option, ..)) = ADDRESS.iter().find(|(_, header, _)| name == header) {
            let text = str::from_utf8(value.as_bytes()).map_err(|_| "UTF-8 text");
            text.and_then(|text| set(message.address_mut(), *option, text))
                .map_err(|wanted| format!("the header {name} is invalid; give {wanted}"))?;
        }
    }
    Ok(())
}

/// Sets the address that a message of a batch gives. `fields` are in the order of [`ADDRESS`].
pub(super) fn read_fields(
    fields: [Option<String>; 5],
    message: &mut Message,
) -> Result<(), String> {
    for ((option, _, field), text) in ADDRESS.into_iter().zip(fields) {
        if let Some(text) = text {
            set(message.address_mut(), option, &text)
                .map_err(|wanted| format!("{field} is invalid; give {wanted}"))?;
        }
    }
    Ok(())
}

/// Sets the `properties` of a message of a batch.
pub(super) fn read_properties(
    fields: BTreeMap<String, Value>,
    message: &mut Message,
) -> Result<(), String> {
    for (name, value) in fields {
        let property = Property::ALL.into_iter().find(|known| known.field() == name);
        let property = property.ok_or_else(|| {
            let known = Property::ALL.map(Property::field).join(", ");
            format!("there is no property {name:?}; use {known}, or put it in headers")
        })?;
        let set = match (property, value) {
            (_, Value::Null) => Ok(()),
            (Property::Priority, number) => {
                message.set_property(property, integer_text(&number.to_string()).as_bytes())
            }
            (_, Value::String(text)) => message.set_property(property, text.as_bytes()),
            _ => Err("a string"),
        };
        set.map_err(|wanted| format!("properties.{name} is invalid; give {wanted}"))?;
    }
    Ok(())
}

/// The digits of a JSON integer, which may also be written as `7.0` or `7e2`. Other JSON is unchanged.
pub(super) fn integer_text(json: &str) -> String {
    let whole =
        json.parse::<f64>().ok().filter(|it| json.contains(['.', 'e', 'E']) && it.fract() == 0.0);
    whole.map_or_else(|| json.to_owned(), |number| format!("{:.0}", number + 0.0))
}

/// The error says what a valid value is.
fn set(address: &mut Address, option: PublishOption, text: &str) -> Result<(), &'static str> {
    let name =
        || (text.len() <= Address::MAX_BYTES).then(|| text.to_owned()).ok_or("at most 255 bytes");
    match option {
        PublishOption::Partition => {
            let number = text.parse().ok().filter(|number| *number >= 0);
            address.partition = Some(number.ok_or("a number from 0 up")?);
        }
        PublishOption::CreateTime => {
            let time = text.parse().ok().map(jiff::Timestamp::as_millisecond);
            let millis = text.parse().ok().or(time);
            let wanted = "a time as 2026-01-31T12:00:00Z, or in milliseconds since 1970";
            address.create_time = Some(millis.ok_or(wanted)?);
        }
        PublishOption::RoutingKey => address.routing_key = Some(name()?),
        PublishOption::BrokerTopic => address.broker_topic = Some(name()?),
        PublishOption::Retain => address.retain = text.parse().map_err(|_| "true or false")?,
        PublishOption::Priority | PublishOption::Expiration => {}
    }
    Ok(())
}
