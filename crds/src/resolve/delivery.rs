//! The parts of a `consume` entry that are the same on every broker: pushing and fan-out.

use super::{Resources, names};
use crate::{
    Fault, Id, Sensitive, Span, desired,
    resources::{Consume, Subscription},
    sidecar::{Consumer, FanOut, Push},
};

/// The settings of `entry.push`. `field` is the entry's.
pub(super) fn push(
    resources: &Resources,
    namespace: &str,
    entry: &Consume,
    field: &str,
) -> Result<Option<Push>, Fault> {
    let Some(push) = &entry.push else { return Ok(None) };
    let field = format!("{field}.push.headersSecretName");
    let secret = push.headers_secret_name.as_ref().map(|name| Id::new(namespace, name));
    let secret = secret.map(|id| resources.secret(&id, &field)).transpose()?;
    let headers = secret.into_iter().flatten().map(|(name, value)| {
        let value = value.expose().trim();
        if value.contains(|c: char| c.is_ascii_control()) {
            let message = format!("the value of {name:?} cannot be a header; make it one line");
            return Err(Fault::new(crate::Reason::SecretNotFound, &field, message));
        }
        Ok((name.clone(), Sensitive::from(value.to_owned())))
    });
    Ok(Some(Push {
        url: push.url.clone(),
        concurrency: push.concurrency.try_into().unwrap_or(1),
        timeout: push.timeout.unwrap_or_else(|| Span::from(entry.ack_timeout.get() / 10 * 9)),
        backoff: push.backoff,
        max_backoff: push.max_backoff,
        headers: headers.collect::<Result<_, _>>()?,
        cloud_events: push.cloud_events,
    }))
}

/// Adds to `client` the consumers that callers have named beside `consumer`, and gives what sidecars
/// must know to name more.
pub(super) fn fan_out(
    resource: &Subscription,
    entry: &Consume,
    consumer: &Consumer,
    client: &mut desired::Client,
) -> Option<FanOut> {
    let topic = consumer.source.topic.clone();
    let (prefix, name) = (names::client_prefix(&Id::of(resource), &topic), topic.to_string());
    let mut fan_out =
        FanOut { topic, prefix, limits: entry.clients.unwrap_or_default(), named: [].into() };
    let all = resource.status.iter().flat_map(|status| &status.clients);
    for named in all.filter(|named| named.topic == name) {
        let own = fan_out.consumer(consumer, &named.id);
        if named.expired {
            client.expired.push(own);
        } else {
            client.consume.push(own);
            fan_out.named.insert(named.id.clone());
        }
    }
    (fan_out.limits.max > 0).then(|| {
        client.group_prefixes.push(fan_out.prefix.clone());
        fan_out
    })
}
