//! What each broker can do. `resolve` refuses by this table, the conformance suite leaves cases
//! out by it, and the manual prints it.

use std::fmt;

/// A sort of broker. It prints as its name.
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
    /// A message that is acknowledged stays so while an earlier one is not.
    SingleAcks,
    /// It stores how often a message has failed.
    LastingFailureCounts,
    /// Topic names have levels, and a Topic covers those beneath its own.
    TopicLevels,
}

impl BrokerType {
    /// Every sort.
    pub const ALL: [Self; 5] =
        [Self::Embedded, Self::Kafka, Self::RabbitMq, Self::Mqtt, Self::Solace];

    /// Whether it has `capability`.
    pub const fn can(self, capability: Capability) -> bool {
        match capability {
            Capability::Replay => matches!(self, Self::Embedded | Self::Kafka),
            Capability::Replicas => !matches!(self, Self::Embedded),
            Capability::SingleAcks | Capability::LastingFailureCounts => {
                !matches!(self, Self::Mqtt)
            }
            Capability::TopicLevels => matches!(self, Self::Mqtt | Self::Solace),
        }
    }

    /// How many unsettled messages of one `consume` entry a replica holds before the flow stops.
    ///
    /// A queue pushes so many whatever their size, so its number is the smaller.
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

    #[test]
    fn the_manual_shows_this_table() {
        let mut table = row("", |broker| broker.to_string()) + "|---|---|---|---|---|---|\n";
        for (capability, title) in [
            (Capability::Replay, "Replay, and reading what came before the `consume` entry"),
            (Capability::Replicas, "Several replicas"),
            (
                Capability::SingleAcks,
                "An ack holds through a restart though an earlier one is open",
            ),
            (Capability::LastingFailureCounts, "`deliveryCount` holds through a restart"),
            (Capability::TopicLevels, "`/` in `topicName`"),
        ] {
            table += &row(title, |broker| if broker.can(capability) { "yes" } else { "no" }.into());
        }
        table += &row("Unsettled messages a replica", |broker| broker.max_unsettled().to_string());
        let manual = include_str!("../../docs/brokers/README.md");
        assert!(manual.contains(&table), "docs/brokers/README.md should hold:\n{table}");
    }
}
