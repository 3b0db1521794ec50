//! Converts KrakenD's message backends into Brokers, Topics and Subscription entries.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde_json::{Value, json};
use weir_crds::resources::{Backend, ConsumeRoute, ProduceRoute};

use super::{
    Options, document,
    fields::{Converted, Fields},
};

type SecretData = BTreeMap<&'static str, String>;

/// The resources that the routes so far need, and the grants that the current route needs.
#[derive(Default)]
pub(super) struct Needs {
    secrets: Vec<(String, SecretData)>,
    brokers: Vec<(String, Value)>,
    topics: Vec<(String, Value)>,
    pub(super) produce: Vec<String>,
    pub(super) consume: Vec<Reading>,
}

/// A `consume` entry.
#[derive(Clone, PartialEq)]
pub(super) struct Reading {
    pub(super) topic: String,
    pub(super) entry: Value,
}

/// The name of the resource that `is_it` selects. If there is none, `new` is added under an unused
/// name.
fn name_in<T>(
    all: &mut Vec<(String, T)>,
    wanted: &str,
    is_it: impl Fn(&T, &T) -> bool,
    new: T,
) -> String {
    if let Some((name, _)) = all.iter().find(|(_, known)| is_it(known, &new)) {
        return name.clone();
    }
    let wanted = wanted.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let mut name = wanted.trim_matches('-').to_owned();
    while name.is_empty() || all.iter().any(|(taken, _)| *taken == name) {
        name += &(all.len() + 1).to_string();
    }
    all.push((name.clone(), new));
    name
}

impl Needs {
    /// A copy for the next route, which can be discarded if that route is left out.
    pub(super) fn shared(&self) -> Self {
        let Self { secrets, brokers, topics, .. } = self;
        Self {
            secrets: secrets.clone(),
            brokers: brokers.clone(),
            topics: topics.clone(),
            ..Self::default()
        }
    }

    pub(super) fn secret(&mut self, owner: &str, purpose: &str, data: SecretData) -> String {
        name_in(&mut self.secrets, &format!("{owner}-{purpose}"), PartialEq::eq, data)
    }

    pub(super) fn documents(&self) -> anyhow::Result<Vec<String>> {
        let secrets = self.secrets.iter().map(|(name, data)| {
            let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data});
            Ok(serde_saphyr::to_string(&secret)?)
        });
        let brokers = self.brokers.iter().map(|(name, spec)| document("Broker", name, spec));
        let topics = self.topics.iter().map(|(name, spec)| document("Topic", name, spec));
        secrets.chain(brokers).chain(topics).collect()
    }

    fn kafka(&mut self, fields: &Fields<'_>, options: &Options) -> String {
        let mut servers = options.kafka_brokers.clone();
        if servers.is_empty() {
            servers.push("localhost:9092".to_owned());
            fields
                .note("", "Kafka is assumed to be at localhost:9092; name it with --kafka-brokers");
        }
        let spec = json!({"kafka": {"bootstrapServers": servers}});
        name_in(&mut self.brokers, &format!("{}-kafka", options.name), PartialEq::eq, spec)
    }

    fn rabbitmq(&mut self, fields: &Fields<'_>, url: &str, options: &Options) -> Converted<String> {
        let mut url = Url::parse(url)
            .map_err(|error| fields.about("", format!("RabbitMQ's URL is malformed: {error}")))?;
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = url
            .password()
            .map(|password| [("username", decode(url.username())), ("password", decode(password))]);
        let _ = (url.set_username(""), url.set_password(None));
        let (scheme, port) =
            if url.scheme() == "amqps" { ("https", 15671) } else { ("http", 15672) };
        let management = format!("{scheme}://{}:{port}", url.host_str().unwrap_or_default());
        let mut spec = json!({"rabbitmq": {"url": url.as_str(), "managementUrl": management}});
        if let Some(login) = login {
            spec["clientSecretName"] = self.secret(&options.name, "rabbitmq", login.into()).into();
        }
        if self.brokers.iter().all(|(_, known)| *known != spec) {
            fields.note(
                "",
                format!(
                    "the management plugin is assumed to be at {management}; check managementUrl"
                ),
            );
        }
        Ok(name_in(&mut self.brokers, &format!("{}-rabbitmq", options.name), PartialEq::eq, spec))
    }

    /// The Topic for `name` on `broker`. RabbitMQ settings are merged, and must not conflict.
    fn topic(
        &mut self,
        fields: &Fields<'_>,
        broker: &str,
        name: &str,
        settings: &[(&str, &str)],
    ) -> Converted<String> {
        let new = json!({"brokerRef": {"name": broker}, "topicName": name});
        let is_it = |a: &Value, b: &Value| {
            a["brokerRef"] == b["brokerRef"] && a["topicName"] == b["topicName"]
        };
        let topic = name_in(&mut self.topics, name, is_it, new);
        for (_, spec) in self.topics.iter_mut().filter(|(known, _)| *known == topic) {
            for (field, value) in settings {
                let before = std::mem::replace(&mut spec["rabbitmq"][*field], json!(value));
                if !before.is_null() && before != *value {
                    return Err(fields.about(
                        "",
                        format!("an exchange has one {field} in Weir, and {name}'s is {before}"),
                    ));
                }
            }
        }
        Ok(topic)
    }

    fn writes(&mut self, topic: String) -> ProduceRoute {
        self.produce.push(topic.clone());
        ProduceRoute { topic, key: None, routing_key: None, headers: BTreeMap::new() }
    }

    fn reads(&mut self, topic: String, mut entry: Value) -> ConsumeRoute {
        entry["topic"] = json!(topic);
        self.consume.push(Reading { topic: topic.clone(), entry });
        ConsumeRoute { topic, routing_key: None }
    }
}

/// Makes `backend` produce or consume, if `extra` has a namespace for that.
pub(super) fn read(
    extra: &mut Fields<'_>,
    host: &str,
    backend: &mut Backend,
    options: &Options,
    needs: &mut Needs,
) -> Converted<()> {
    if let Some(mut fields) = extra.object("backend/pubsub/publisher")? {
        let (broker, name, _) = pubsub(&mut fields, "topic_url", host, options, needs)?;
        let topic =
            needs.topic(&fields, &broker, &name, if is_kafka(host) { &[] } else { FANOUT })?;
        backend.produce = Some(needs.writes(topic));
    } else if let Some(mut fields) = extra.object("backend/pubsub/subscriber")? {
        let (broker, group, query) = pubsub(&mut fields, "subscription_url", host, options, needs)?;
        let mut entry = json!({"group": group});
        let topic = if is_kafka(host) {
            if query.get("offset").is_none_or(|offset| offset != "oldest") {
                entry["startFrom"] = json!("Latest");
            }
            let name = query
                .get("topic")
                .ok_or_else(|| fields.about("subscription_url", "write it as GROUP?topic=TOPIC"))?;
            needs.topic(&fields, &broker, name, &[])?
        } else {
            needs.topic(&fields, &broker, &group, FANOUT)?
        };
        backend.consume = Some(needs.reads(topic, entry));
    } else if let Some(mut fields) = extra.object("backend/amqp/producer")? {
        let (broker, exchange) = amqp(&mut fields, host, options, needs)?;
        let key = fields.text("routing_key")?.unwrap_or_default();
        if !fields.or_default::<bool>("static_routing_key")? && !key.is_empty() {
            return Err(
                fields.about("routing_key", "in Weir a caller cannot choose the routing key")
            );
        }
        fields.ignore(&["name", "mandatory"]);
        let settings = [("exchangeType", "topic"), ("routingKey", &key)];
        let topic = needs.topic(
            &fields,
            &broker,
            &exchange,
            &settings[..if key.is_empty() { 1 } else { 2 }],
        )?;
        backend.produce = Some(needs.writes(topic));
    } else if let Some(mut fields) = extra.object("backend/amqp/consumer")? {
        let (broker, exchange) = amqp(&mut fields, host, options, needs)?;
        let queue = fields.text("name")?.ok_or_else(|| fields.about("name", "name the queue"))?;
        let keys: Vec<String> = fields.or_default("routing_key")?;
        fields.ignore(&["prefetch_count", "prefetch_size", "auto_ack"]);
        let topic = needs.topic(&fields, &broker, &exchange, &[("exchangeType", "topic")])?;
        backend.consume =
            Some(needs.reads(topic, json!({"group": queue, "rabbitmq": {"routingKeys": keys}})));
    }
    Ok(())
}

/// The exchanges of `rabbit://` hosts have no routing keys.
const FANOUT: &[(&str, &str)] = &[("exchangeType", "fanout")];

fn is_kafka(host: &str) -> bool {
    host.starts_with("kafka://")
}

/// The Broker, the name and the query in a host and its field `rest`.
fn pubsub(
    fields: &mut Fields<'_>,
    rest: &str,
    host: &str,
    options: &Options,
    needs: &mut Needs,
) -> Converted<(String, String, BTreeMap<String, String>)> {
    let url = format!("{host}{}", fields.text(rest)?.unwrap_or_default());
    let (scheme, target) = url.split_once("://").unwrap_or_default();
    let broker = match (scheme, &options.rabbit_url) {
        ("kafka", _) => needs.kafka(fields, options),
        ("rabbit", Some(url)) => needs.rabbitmq(fields, url, options)?,
        ("rabbit", None) => {
            fields.note("", "RabbitMQ is assumed to be at localhost; name it with --rabbit-url");
            needs.rabbitmq(fields, "amqp://localhost:5672", options)?
        }
        _ => return Err(fields.about("", format!("Weir has no broker for {scheme}:// hosts"))),
    };
    let (name, query) = target.split_once('?').unwrap_or((target, ""));
    let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    Ok((broker, name.to_owned(), pairs.map(|(name, value)| (name.into(), value.into())).collect()))
}

/// The Broker and the exchange.
fn amqp(
    fields: &mut Fields<'_>,
    host: &str,
    options: &Options,
    needs: &mut Needs,
) -> Converted<(String, String)> {
    let exchange =
        fields.text("exchange")?.ok_or_else(|| fields.about("exchange", "name the exchange"))?;
    if !fields.or_default::<bool>("durable")?
        || fields.or_default("delete")?
        || fields.or_default("exclusive")?
    {
        fields.note(
            "",
            "Weir's exchanges and queues are durable and shared; delete any that are not",
        );
    }
    fields.ignore(&["delete", "exclusive", "no_wait", "max_retries", "backoff_strategy"]);
    Ok((needs.rabbitmq(fields, host, options)?, exchange))
}
