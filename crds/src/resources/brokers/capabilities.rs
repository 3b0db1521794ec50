//! What each broker can do. `resolve` rejects specs based on this table, the conformance suite
//! skips cases based on it, and the manual prints it.

use std::fmt;

/// A type of broker. It prints as its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant is the name of its broker")]
pub enum BrokerType {
    Embedded,
    Kafka,
    RabbitMq,
    Mqtt,
    Solace,
}

/// Something that only some brokers can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    /// It keeps a log, so a reader can seek, and can start before it was declared. The others keep
    /// a queue for each `consume` entry.
    Replay,
    /// Several sidecars can reach it.
    Replicas,
    /// A message that is acknowledged stays so while an earlier one is not. Every broker has it.
    SingleAcks,
    /// It stores how often a message has failed. Every broker has it.
    LastingFailureCounts,
    /// Topic names have levels, and a Topic covers those beneath its own.
    TopicLevels,
}

impl BrokerType {
    /// Every type.
    pub const ALL: [Self; 5] =
        [Self::Embedded, Self::Kafka, Self::RabbitMq, Self::Mqtt, Self::Solace];

    /// Whether it has `capability`.
    pub const fn can(self, capability: Capability) -> bool {
        match capability {
            Capability::Replay => matches!(self, Self::Embedded | Self::Kafka),
            Capability::Replicas => !matches!(self, Self::Embedded),
            Capability::SingleAcks | Capability::LastingFailureCounts => true,
            Capability::TopicLevels => matches!(self, Self::Mqtt | Self::Solace),
        }
    }

    /// Whether any replica can take any message of a backlog, those that waited for a retry too. On
    /// the others a message stays with the replica that holds its partition or its session.
    pub const fn shares_backlog(self) -> bool {
        matches!(self, Self::RabbitMq | Self::Solace)
    }

    /// Whether it stores the delay and the count of every waiting message, and the acks between
    /// them, however many wait. Kafka has 4 KB for that in each partition.
    pub const fn stores_all_waiting(self) -> bool {
        !matches!(self, Self::Kafka)
    }

    /// The default of `prefetch`: how many messages of one `consume` entry a replica holds at most.
    ///
    /// A queue pushes that many messages regardless of their size, so its default is lower.
    pub const fn max_unsettled(self) -> u16 {
        if self.can(Capability::Replay) { 2000 } else { 500 }
    }

    /// Its name, as status shows it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Embedded => "Embedded",
            Self::Kafka => "Kafka",
            Self::RabbitMq => "RabbitMQ",
            Self::Mqtt => "MQTT",
            Self::Solace => "Solace",
        }
    }
}

impl fmt::Display for BrokerType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(title: &str, cell: impl Fn(BrokerType) -> String) -> String {
        format!("| {title} | {} |\n", BrokerType::ALL.map(cell).join(" | "))
    }

    fn yes_or_no(can: bool) -> String {
        if can { "yes" } else { "no" }.into()
    }

    #[test]
    fn the_manual_shows_this_table() {
        let mut table = row("", |broker| broker.to_string()) + "|---|---|---|---|---|---|\n";
        for (capability, title) in [
            (Capability::Replay, "Replay, and reading what came before the `consume` entry"),
            (Capability::Replicas, "Several replicas"),
            (Capability::TopicLevels, "`/` in `topicName`"),
        ] {
            table += &row(title, |broker| yes_or_no(broker.can(capability)));
        }
        let title = "Any replica can take any message of a backlog, or any retry";
        table += &row(title, |broker| yes_or_no(broker.shares_backlog()));
        let title = "Delays, counts and later acks of any number of waiting messages are stored";
        table += &row(title, |broker| yes_or_no(broker.stores_all_waiting()));
        table += &row("The default `prefetch`", |broker| broker.max_unsettled().to_string());
        let manual = include_str!("../../../../docs/brokers/README.md");
        assert!(manual.contains(&table), "docs/brokers/README.md should hold:\n{table}");
    }
}
