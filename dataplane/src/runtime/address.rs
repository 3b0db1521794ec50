//! Where a producer wants a message to go within its topic.

/// Each part applies on some brokers only, and the others ignore it. It is not stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Address {
    /// It is not negative.
    pub(crate) partition: Option<i32>,
    /// The message's timestamp, in milliseconds since the Unix epoch.
    pub(crate) create_time: Option<i64>,
    /// Overrides the Topic's routing key. It has at most [`Address::MAX_BYTES`].
    pub(crate) routing_key: Option<String>,
    /// The whole topic on a broker whose topics have levels.
    pub(crate) broker_topic: Option<String>,
    /// Whether the broker keeps the message for later subscribers.
    pub(crate) retain: bool,
}

/// What a producer can ask for that only some brokers act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PublishOption {
    Partition,
    CreateTime,
    RoutingKey,
    BrokerTopic,
    Retain,
    Priority,
    Expiration,
}

impl Address {
    /// The longest routing key or topic.
    pub(crate) const MAX_BYTES: usize = 255;
    pub(super) const NONE: &Self = &Self {
        partition: None,
        create_time: None,
        routing_key: None,
        broker_topic: None,
        retain: false,
    };
}
