//! The collections of SEMP v2 that Weir uses, with the defaults and limits of its specification.

use serde_json::{Value, json};

/// What a field admits.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    Flag(bool),
    /// The default, and the largest.
    Number(u64, u64),
    /// The first is the default.
    OneOf(&'static [&'static str]),
    /// The default, the longest, and the characters that are forbidden.
    Text(&'static str, usize, &'static str),
}

use Rule::{Flag, Number, OneOf, Text};

impl Rule {
    pub(super) fn default(self) -> Value {
        match self {
            Flag(value) => json!(value),
            Number(value, _) => json!(value),
            OneOf(values) => json!(values[0]),
            Text(value, ..) => json!(value),
        }
    }

    pub(super) fn admits(self, value: &Value) -> bool {
        match self {
            Flag(_) => value.is_boolean(),
            Number(_, max) => value.as_u64().is_some_and(|number| number <= max),
            OneOf(values) => value.as_str().is_some_and(|text| values.contains(&text)),
            Text(_, max, forbidden) => value
                .as_str()
                .is_some_and(|text| text.len() <= max && !text.contains(|c| forbidden.contains(c))),
        }
    }
}

type Fields = &'static [(&'static str, Rule)];

pub(super) struct Collection {
    /// The collection that its parent is in, unless that is the VPN.
    parent: Option<&'static str>,
    name: &'static str,
    pub(super) keys: Fields,
    /// Without any, an object can only be created, read and deleted.
    pub(super) fields: Fields,
}

const SYNTAX: Rule = OneOf(&["smf", "mqtt"]);
const TOPIC: Rule = Text("", 250, "");
const QUEUE_FORBIDS: &str = "*?'<>&;";
const DISALLOW: Rule = OneOf(&["disallow", "allow"]);

const COLLECTIONS: &[Collection] = &[
    Collection {
        parent: None,
        name: "queues",
        keys: &[("queueName", Text("", 200, QUEUE_FORBIDS))],
        fields: &[
            ("accessType", OneOf(&["exclusive", "non-exclusive"])),
            ("ingressEnabled", Flag(false)),
            ("egressEnabled", Flag(false)),
            ("owner", Text("", 189, "*?")),
            ("permission", OneOf(&["no-access", "read-only", "consume", "modify-topic", "delete"])),
            ("maxMsgSpoolUsage", Number(5000, 6_000_000)),
            ("maxMsgSize", Number(10_000_000, 30_000_000)),
            ("deadMsgQueue", Text("#DEAD_MSG_QUEUE", 200, QUEUE_FORBIDS)),
            ("maxRedeliveryCount", Number(0, 255)),
            ("maxDeliveredUnackedMsgsPerFlow", Number(10_000, 1_000_000)),
            ("maxTtl", Number(0, 4_294_967_295)),
            ("respectTtlEnabled", Flag(false)),
        ],
    },
    Collection {
        parent: Some("queues"),
        name: "subscriptions",
        keys: &[("subscriptionTopic", TOPIC)],
        fields: &[],
    },
    Collection {
        parent: None,
        name: "clientUsernames",
        keys: &[("clientUsername", Text("", 189, "*?"))],
        fields: &[
            ("password", Text("", 128, "")),
            ("enabled", Flag(false)),
            ("aclProfileName", Text("default", 32, "")),
            ("clientProfileName", Text("default", 32, "")),
        ],
    },
    Collection {
        parent: None,
        name: "clientProfiles",
        keys: &[("clientProfileName", Text("", 32, ""))],
        fields: &[
            ("allowGuaranteedMsgSendEnabled", Flag(false)),
            ("allowGuaranteedMsgReceiveEnabled", Flag(false)),
            ("allowSharedSubscriptionsEnabled", Flag(false)),
        ],
    },
    Collection {
        parent: None,
        name: "aclProfiles",
        keys: &[("aclProfileName", Text("", 32, ""))],
        fields: &[
            ("clientConnectDefaultAction", DISALLOW),
            ("publishTopicDefaultAction", DISALLOW),
            ("subscribeTopicDefaultAction", DISALLOW),
            ("subscribeShareNameDefaultAction", OneOf(&["allow", "disallow"])),
        ],
    },
    Collection {
        parent: Some("aclProfiles"),
        name: "publishTopicExceptions",
        keys: &[("publishTopicExceptionSyntax", SYNTAX), ("publishTopicException", TOPIC)],
        fields: &[],
    },
    Collection {
        parent: Some("aclProfiles"),
        name: "subscribeTopicExceptions",
        keys: &[("subscribeTopicExceptionSyntax", SYNTAX), ("subscribeTopicException", TOPIC)],
        fields: &[],
    },
    Collection {
        parent: Some("aclProfiles"),
        name: "subscribeShareNameExceptions",
        keys: &[
            ("subscribeShareNameExceptionSyntax", SYNTAX),
            ("subscribeShareNameException", TOPIC),
        ],
        fields: &[],
    },
];

/// The collection at `path`, which is `[name]` or `[parent, key, name]`.
pub(super) fn collection(path: &[String]) -> Option<&'static Collection> {
    let (parent, name) = match path {
        [name] => (None, name),
        [parent, _, name] => (Some(parent.as_str()), name),
        _ => return None,
    };
    COLLECTIONS.iter().find(|known| known.parent == parent && known.name == name)
}
