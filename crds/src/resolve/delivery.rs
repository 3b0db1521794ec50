//! Resolves the broker-independent parts of a `consume` entry: push and named consumers.

use super::{Resources, compat::AdoptedNames};
use crate::{
    Fault, HumanDuration, Id, Sensitive,
    config::{
        desired, names,
        sidecar::{Consumer, FanOut, Login, OAuth2, Push},
    },
    resources::{Consume, Subscription},
};

/// The settings of `entry.push`. `field` is the entry's.
pub(super) fn push(
    resources: &Resources,
    namespace: &str,
    entry: &Consume,
    field: &str,
) -> Result<Option<Push>, Fault> {
    let Some(push) = &entry.push else { return Ok(None) };
    let oauth2 = push.oauth2.as_ref().map(|oauth2| {
        let (secret, field) =
            (Id::new(namespace, &oauth2.secret_name), format!("{field}.push.oauth2.secretName"));
        let line = |key| resources.secret_line(&secret, key, &field);
        let client = Login { username: line("clientId")?, password: line("clientSecret")?.into() };
        Ok(OAuth2 { token_url: oauth2.token_url.clone(), client, scopes: oauth2.scopes.clone() })
    });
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
        timeout: push
            .timeout
            .unwrap_or_else(|| HumanDuration::from(entry.ack_timeout.get() / 10 * 9)),
        backoff: push.backoff,
        max_backoff: push.max_backoff,
        headers: headers.collect::<Result<_, _>>()?,
        cloud_events: push.cloud_events,
        dialect: push.dialect,
        oauth2: oauth2.transpose()?,
        ca: push.ca.clone(),
    }))
}

/// Adds the named consumers of `consumer` to `client`, and returns what sidecars need to create
/// more.
pub(super) fn fan_out(
    resource: &Subscription,
    entry: &Consume,
    consumer: &Consumer,
    adopted: Option<AdoptedNames>,
    client: &mut desired::Client,
) -> Option<FanOut> {
    let topic = consumer.source.topic.clone();
    let (prefix, suffix) = match adopted {
        Some(AdoptedNames { prefix, id }) => (prefix.to_owned(), Some(format!("-{id}"))),
        None => (names::client_prefix(&Id::of(resource), &topic), None),
    };
    let (name, limits) = (topic.to_string(), entry.clients.unwrap_or_default());
    let mut fan_out = FanOut { topic, prefix, suffix, starts: [].into(), limits, named: [].into() };
    let all = resource.status.iter().flat_map(|status| &status.clients);
    for named in all.filter(|named| named.topic == name) {
        fan_out.starts.extend(named.start_from.map(|start| (named.id.clone(), start)));
        let own = fan_out.consumer(consumer, &named.id);
        if named.expired {
            client.expired.push(own);
        } else {
            client.consume.push(own);
            fan_out.named.insert(named.id.clone());
        }
    }
    (fan_out.limits.max > 0).then(|| {
        client.group_prefixes.extend(fan_out.suffix.is_none().then(|| fan_out.prefix.clone()));
        fan_out
    })
}
