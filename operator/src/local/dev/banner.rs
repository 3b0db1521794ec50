//! What `weir dev` prints once it is ready: the topics, and calls to try.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
    net::{Ipv4Addr, SocketAddr},
};

use weir_crds::{
    Id,
    config::sidecar::{Config, Destination, Subscription},
};

use weir_dataplane::Addresses;

/// More would scroll the calls off the screen.
const MAX_TOPICS: usize = 20;

pub(super) fn print(config: &Config, addresses: Addresses) {
    let address = callable(addresses.listen);
    let mut lines = vec![format!("Weir is ready on http://{address}"), String::new()];
    lines.extend(endpoints(config, addresses));
    lines.extend(topics(config));
    lines.extend(calls(config, address));
    // A closed output is no reason to stop serving.
    let _ = writeln!(std::io::stdout(), "{}", lines.join("\n"));
}

fn callable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    address
}

fn endpoints(config: &Config, addresses: Addresses) -> Vec<String> {
    let rows = config.endpoints.iter().take(MAX_TOPICS).filter_map(|endpoint| {
        let (scheme, address) = match &endpoint.exposed {
            Some(exposed) => {
                (if exposed.tls.is_some() { "https" } else { "http" }, addresses.expose?)
            }
            None => ("http", addresses.listen),
        };
        Some(format!("  {}  {scheme}://{}", endpoint.id.seen_from("default"), callable(address)))
    });
    let rows: Vec<_> = rows.collect();
    if rows.is_empty() {
        rows
    } else {
        [vec!["Endpoints:".to_owned()], rows, vec![String::new()]].concat()
    }
}

fn produced(subscription: &Subscription) -> Vec<&Destination> {
    subscription.produce.iter().collect()
}

fn consumed(subscription: &Subscription) -> Vec<&Destination> {
    subscription.consume.iter().map(|consumer| &consumer.source).collect()
}

fn topics(config: &Config) -> Vec<String> {
    let mut uses: BTreeMap<String, BTreeSet<(u8, &str)>> = BTreeMap::new();
    let mut note =
        |topic: &Id, verb| uses.entry(topic.seen_from("default")).or_default().insert(verb);
    for subscription in &config.subscriptions {
        for destination in produced(subscription) {
            note(&destination.topic, (0, "produce"));
        }
        for source in consumed(subscription) {
            note(&source.topic, (1, "consume"));
        }
    }
    if uses.is_empty() {
        return vec![
            "No topic is served yet: add a Subscription that produces or consumes one.".into(),
        ];
    }
    let width = uses.keys().take(MAX_TOPICS).map(String::len).max().unwrap_or_default();
    let rows = uses.iter().take(MAX_TOPICS).map(|(topic, verbs)| {
        let verbs: Vec<_> = verbs.iter().map(|(_, verb)| *verb).collect();
        format!("  {topic:width$}  {}", verbs.join(", "))
    });
    let more = (uses.len() > MAX_TOPICS).then(|| format!("  and {} more", uses.len() - MAX_TOPICS));
    ["Topics:".to_owned()].into_iter().chain(rows).chain(more).collect()
}

/// A call that produces and one that consumes, on one topic if there is one that allows both.
fn calls(config: &Config, address: SocketAddr) -> Vec<String> {
    let grants = |of: fn(&Subscription) -> Vec<&Destination>| {
        let all = config.subscriptions.iter();
        all.flat_map(|client| of(client).into_iter().map(move |to| (client, &to.topic)))
            .collect::<Vec<_>>()
    };
    let (writers, readers) = (grants(produced), grants(consumed));
    let reader_of = |topic: &Id| readers.iter().find(|(_, read)| *read == topic);
    let writer = writers.iter().find(|(_, topic)| reader_of(topic).is_some()).or(writers.first());
    let reader = writer.and_then(|(_, topic)| reader_of(topic)).or(readers.first());

    let call = |(client, topic): &(&Subscription, &Id),
                candidates: &[(&Subscription, &Id)],
                query: &str| {
        let name = topic.seen_from(&client.id.namespace).replace('/', "%2F");
        let ambiguous = candidates.iter().filter(|(_, other)| other.name == topic.name).count() > 1;
        let header = ambiguous.then(|| format!(" -H 'Weir-Subscription: {}'", client.id));
        format!(
            "  curl 'http://{address}/v1/topics/{name}/messages{query}'{}",
            header.unwrap_or_default()
        )
    };
    let write = writer.map(|writer| {
        call(writer, &writers, "")
            + r#" -H 'Content-Type: application/json' -d '{"hello": "weir"}'"#
    });
    let read = reader.map(|reader| call(reader, &readers, "?wait=5s"));
    let calls: Vec<_> = write.into_iter().chain(read).collect();
    if calls.is_empty() { calls } else { [vec![String::new(), "Try:".to_owned()], calls].concat() }
}
