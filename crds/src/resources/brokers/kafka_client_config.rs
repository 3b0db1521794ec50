//! The settings of Kafka's client that a spec may change, under librdkafka's names.

use std::{collections::BTreeMap, ops::RangeInclusive};

use super::Setting;
use crate::{Fault, did_you_mean};

/// The clients that a setting is given to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    All,
    Producers,
    GroupMembers,
}

enum Values {
    Number(RangeInclusive<u32>),
    OneOf(&'static [&'static str]),
    Name,
}

const ASSIGNORS: &str = "partition.assignment.strategy";
const HEARTBEAT: &str = "heartbeat.interval.ms";
const PROTOCOL: &str = "group.protocol";
const REMOTE_ASSIGNOR: &str = "group.remote.assignor";
const SESSION_TIMEOUT: &str = "session.timeout.ms";

const ALLOWED: [(&str, Scope, Values); 13] = [
    ("client.rack", Scope::All, Values::Name),
    ("connections.max.idle.ms", Scope::All, Values::Number(30_000..=86_400_000)),
    ("socket.connection.setup.timeout.ms", Scope::All, Values::Number(1000..=300_000)),
    ("socket.timeout.ms", Scope::All, Values::Number(10_000..=300_000)),
    (
        "compression.type",
        Scope::Producers,
        Values::OneOf(&["none", "gzip", "snappy", "lz4", "zstd"]),
    ),
    ("message.max.bytes", Scope::Producers, Values::Number(1000..=100_000_000)),
    ("request.timeout.ms", Scope::Producers, Values::Number(1000..=900_000)),
    ("topic.metadata.refresh.interval.ms", Scope::Producers, Values::Number(1000..=3_600_000)),
    (PROTOCOL, Scope::GroupMembers, Values::OneOf(&["classic", "consumer"])),
    (REMOTE_ASSIGNOR, Scope::GroupMembers, Values::Name),
    (HEARTBEAT, Scope::GroupMembers, Values::Number(100..=3000)),
    (
        ASSIGNORS,
        Scope::GroupMembers,
        // librdkafka cannot offer eager and cooperative assignors together.
        Values::OneOf(&[
            "cooperative-sticky",
            "range",
            "roundrobin",
            "range,roundrobin",
            "roundrobin,range",
        ]),
    ),
    // A member trusts its partitions for 8 s after a commit, so the group must wait longer.
    (SESSION_TIMEOUT, Scope::GroupMembers, Values::Number(10_000..=300_000)),
];

/// Why a setting is refused, by the start of its name.
const REFUSED: [(&[&str], &str); 11] = [
    (&["acks", "request.required.acks"], "a 2xx means that every in-sync replica has the message"),
    (
        &[
            "enable.idempotence",
            "retries",
            "message.send.max.retries",
            "max.in.flight",
            "transaction",
        ],
        "a retry must neither repeat nor reorder messages",
    ),
    (&["partitioner"], "a key must reach the same partition as from Java clients"),
    (
        &["linger.ms", "batch.", "queue.buffering.", "message.timeout.ms", "delivery.timeout.ms"],
        "Weir sizes and times batches itself, so that one message cannot fail or hold up others",
    ),
    (
        &["enable.auto.", "auto.commit.", "auto.offset.reset"],
        "a position must not pass an unacknowledged message; startFrom says where to begin",
    ),
    (&["isolation.level"], "messages of aborted transactions must not be delivered"),
    (
        &["group.id", "group.instance.id", "max.poll.interval.ms"],
        "Weir manages the membership of groups; a consume entry's group names one",
    ),
    (&["fetch.", "max.partition.fetch.", "queued.", "receive."], "Weir bounds its memory with it"),
    (&["allow.auto.create.topics"], "only a Topic creates a topic"),
    (
        &["bootstrap.", "security.", "sasl.", "ssl.", "enable.ssl."],
        "the Broker's own fields and Secrets say how to connect",
    ),
    (&["max.request.size"], "it is Java's name for message.max.bytes"),
];

/// The settings of `config` that have `scope`.
pub(crate) fn of_scope(
    config: &BTreeMap<String, Setting>,
    scope: Scope,
) -> BTreeMap<String, String> {
    let names = ALLOWED.iter().filter(|(_, own, _)| *own == scope).map(|(name, ..)| *name);
    names.filter_map(|name| Some((name.to_owned(), config.get(name)?.to_string()))).collect()
}

/// The faults of the `config` at `field`. With `only`, it may hold the settings of that scope alone.
pub(crate) fn faults(
    config: &BTreeMap<String, Setting>,
    only: Option<Scope>,
    field: &str,
) -> Vec<Fault> {
    let is_kip_848 = config.get(PROTOCOL).is_some_and(|value| value.to_string() == "consumer");
    let fault = |(name, value): (&String, &Setting)| {
        let cause = check(name, &value.to_string(), only, is_kip_848).err()?;
        Some(Fault::invalid(field, format!("{name} {cause}")))
    };
    config.iter().filter_map(fault).collect()
}

fn check(name: &str, value: &str, only: Option<Scope>, is_kip_848: bool) -> Result<(), String> {
    let Some((_, scope, values)) = ALLOWED.iter().find(|(allowed, ..)| *allowed == name) else {
        return Err(refusal(name));
    };
    if only.is_some_and(|only| only != *scope) {
        return Err("is not about the group; set it in the Broker's kafka.clientConfig".to_owned());
    }
    if is_kip_848 && [ASSIGNORS, HEARTBEAT, SESSION_TIMEOUT].contains(&name) {
        return Err(format!("is Kafka's to decide with {PROTOCOL}: consumer; remove it"));
    }
    if !is_kip_848 && name == REMOTE_ASSIGNOR {
        return Err(format!("needs {PROTOCOL}: consumer"));
    }
    let is_name = (1..=255).contains(&value.len()) && value.bytes().all(|b| b.is_ascii_graphic());
    let remedy = match values {
        Values::Number(range) if !value.parse().is_ok_and(|number| range.contains(&number)) => {
            format!("{} to {}", range.start(), range.end())
        }
        Values::OneOf(all) if !all.contains(&value) => format!("one of {all:?}"),
        Values::Name if !is_name => "up to 255 ASCII characters with no space".to_owned(),
        _ => return Ok(()),
    };
    Err(format!("cannot be {value:?}; give {remedy}"))
}

fn refusal(name: &str) -> String {
    let applies = |starts: &[&str]| starts.iter().any(|start| name.starts_with(start));
    if let Some((_, reason)) = REFUSED.iter().find(|(starts, _)| applies(starts)) {
        return format!("cannot be set, since {reason}; remove it");
    }
    let hint = did_you_mean(name, ALLOWED.iter().map(|(name, ..)| *name));
    format!("is not one of the settings that Weir allows; remove it.{hint}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_lists_every_allowed_setting() {
        let manual = include_str!("../../../../docs/brokers/kafka.md");
        for (name, ..) in super::ALLOWED {
            assert!(manual.contains(&format!("| `{name}` |")), "{name}");
        }
    }
}
