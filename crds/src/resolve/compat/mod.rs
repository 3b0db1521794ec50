//! Rules that keep the names and defaults of the products that Weir replaces.

mod gravitee;

use std::collections::BTreeMap;

pub(super) use self::gravitee::{GroupOwners, client_naming, former_id};
use crate::{
    BrokerType, Capability, Fault, Reason,
    resources::{Dialect, Route, Setting, StartFrom},
};

/// The parts of the group names that another product gave one `consume` entry.
pub(super) struct AdoptedNames {
    pub(super) prefix: &'static str,
    pub(super) id: String,
}

/// Where a new consumer of a dynamically created topic starts.
pub(super) fn start_from(dialect: Dialect) -> StartFrom {
    // A Message Router group starts at the end of its topic.
    if dialect == Dialect::DMaaP { StartFrom::Latest } else { StartFrom::Earliest }
}

/// The Kafka settings of a dynamically created topic.
pub(super) fn kafka_config(dialect: Dialect) -> BTreeMap<String, Setting> {
    // CDAP's message ids contain the timestamp, so one clock should set it: the broker's.
    let timestamps = (dialect == Dialect::CDAP)
        .then(|| ("message.timestamp.type".to_owned(), Setting::Text("LogAppendTime".to_owned())));
    timestamps.into_iter().collect()
}

/// Fails if `dialect` cannot use topics that are created on `broker`.
pub(super) fn check_broker(dialect: Dialect, broker: BrokerType, field: &str) -> Result<(), Fault> {
    if dialect == Dialect::CDAP && !broker.can(Capability::Replay) {
        let message = format!("CDAP reads a log, which {broker} does not keep; use Kafka");
        return Err(Fault::new(Reason::Unsupported, field, message));
    }
    Ok(())
}

/// Whether the `topic` of `route` may be a comma-separated list.
pub(super) fn takes_topic_list(dialect: Dialect, route: &Route) -> bool {
    dialect == Dialect::Gravitee && route.backends.is_empty()
}
