//! Resolves and checks the fields that apply on RabbitMQ.

use percent_encoding::percent_decode_str;

use super::{
    checks::unsupported,
    names,
    urls::{Urls, management},
};
use crate::{
    Fault,
    config::sidecar::{RabbitMqConnection, Scheme},
    resources::{ExchangeType, Qos, RabbitMqBroker, RabbitMqConsume, RabbitMqTopic, TopicSpec},
};

/// The longest field name in an AMQP table.
const MAX_HEADER_NAME: usize = 255;

pub(super) fn connection(spec: &RabbitMqBroker, urls: &Urls) -> Result<RabbitMqConnection, Fault> {
    let (server, path) = urls.data(Scheme::AMQP, &spec.url, "spec.rabbitmq.url")?;
    Ok(RabbitMqConnection {
        entrance: urls.connect_options(server),
        vhost: vhost(path)?,
        management_url: management(&spec.management_url, "spec.rabbitmq.managementUrl")?,
    })
}

fn vhost(path: &str) -> Result<String, Fault> {
    match percent_decode_str(path).decode_utf8() {
        Ok(name) if name.is_empty() => Ok("/".to_owned()),
        Ok(name) if name.len() <= 255 && !path.contains('/') => Ok(name.into_owned()),
        _ => Err(Fault::invalid(
            "spec.rabbitmq.url",
            "the path is one virtual host of at most 255 bytes; write a / in its name as %2f",
        )),
    }
}

/// Adds the virtual host to a generated user name. RabbitMQ's users span its virtual hosts, while
/// each virtual host is a separate Broker with its own passwords.
pub(super) fn qualify_username(connection: &RabbitMqConnection, username: &mut String) {
    if connection.vhost != "/" {
        *username = format!("{username}@{}", connection.vhost.replace(':', "_"));
    }
}

pub(super) fn topic_settings(
    name: &str,
    spec: &TopicSpec,
    is_owner: bool,
) -> Result<RabbitMqTopic, Fault> {
    names::check_suffix(name, "spec.topicName")?;
    if RabbitMqTopic::is_predeclared(name) && !is_owner {
        let message = format!(
            "all clients of the virtual host share {name}; declare it in the Broker's namespace, \
             and grant it to this one"
        );
        return Err(Fault::invalid("spec.topicName", message));
    }
    Ok(spec.rabbitmq.clone().unwrap_or_default())
}

pub(super) fn check_queue(
    queue: &RabbitMqConsume,
    exchange: ExchangeType,
    qos: Qos,
    field: &str,
) -> Result<(), Fault> {
    let has_wildcards = queue.routing_keys.iter().any(|key| key.contains(['*', '#']));
    let is_matchable = |name: &String| !name.starts_with("x-") && name.len() <= MAX_HEADER_NAME;
    let (name, message) = match exchange {
        ExchangeType::Fanout | ExchangeType::Headers if !queue.routing_keys.is_empty() => {
            ("routingKeys", format!("a {exchange} exchange ignores routing keys; remove them"))
        }
        ExchangeType::Direct if has_wildcards => (
            "routingKeys",
            "a direct exchange does not support wildcards; list whole keys".to_owned(),
        ),
        _ if exchange != ExchangeType::Headers && !queue.headers.is_empty() => {
            ("headers", format!("a {exchange} exchange ignores headers; remove them"))
        }
        _ if !queue.headers.keys().all(is_matchable) => (
            "headers",
            "RabbitMQ matches no name that starts with x- or is over 255 bytes".to_owned(),
        ),
        _ if qos == Qos::None && queue.queue_type.is_some() => {
            ("queueType", "at qos: None the queue is a transient one; remove this".to_owned())
        }
        _ => return Ok(()),
    };
    unsupported(format!("{field}.{name}"), message)
}
