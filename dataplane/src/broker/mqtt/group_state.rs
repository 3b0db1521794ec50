//! A consumer group's state, stored in retained messages: its sessions, and which replica owns
//! each.
//!
//! | Topic | Holds |
//! |---|---|
//! | `__weir/GROUP/members/ID` | The sessions that one replica claims. Its will clears it |
//! | `__weir/GROUP/sessions/N` | A [`SessionRecord`]: this session exists, and may hold messages |
//! | `__weir/GROUP/holding/N` | A [`HoldingIndex`]: this session's holding place may have copies |
//!
//! These payloads are a stored format, whose version is [`VERSION`].

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{Publish, PublishProperties},
};
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use tokio::time::Instant;

use crate::runtime::net::NetError;

/// The first level of all topics that hold group state. No Topic may have this name.
pub const STATE_ROOT: &str = "__weir";

const VERSION: u32 = 1;

/// A claim expires unless it is repeated, since a broker that crashes publishes no wills.
pub(super) const CLAIM_TTL_SECONDS: u32 = 15;

/// The topic filter that matches the state of `group`.
pub fn group_state_filter(group: &str) -> String {
    format!("{STATE_ROOT}/{group}/#")
}

/// Describes a persistent session. It expires with the session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionRecord {
    /// The name of the Topic on the broker.
    pub topic: String,
    /// What it may be subscribed to, without the `$share` levels.
    pub filters: Vec<String>,
    /// The user whose ACLs the broker applies while no client is connected.
    pub user: Option<String>,
    /// Earlier filters that it stays subscribed to until their messages have been read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_filters: Vec<String>,
}

impl SessionRecord {
    /// All that the session may be subscribed to.
    pub fn all_filters(&self) -> Vec<String> {
        [&*self.filters, &*self.former_filters].concat()
    }
}

/// Describes a session's holding place. It outlives the session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HoldingIndex {
    /// The name of the Topic on the broker.
    pub topic: String,
    /// How many slots it has.
    pub slots: u32,
    /// The user who wrote the slots, or the oldest of them. They can be read only while that user
    /// exists.
    pub user: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) serial: u64,
    pub(super) sessions: BTreeSet<u8>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    entry: T,
}

/// One group's state, built from the retained messages received so far.
#[derive(Debug, Default)]
pub struct GroupState {
    /// The sessions that exist.
    pub sessions: BTreeMap<u8, SessionRecord>,
    /// The holding places that have slots, by session.
    pub holdings: BTreeMap<u8, HoldingIndex>,
    /// Other members' claims, with the time at which each was received.
    claims: HashMap<String, (Instant, BTreeSet<u8>)>,
    /// The serial of this member's latest echoed claim, and what the others had claimed at that
    /// time.
    pub(super) echo: (u64, BTreeSet<u8>),
    /// Whether this member's first claim has come, which it published before it subscribed.
    pub(super) has_first_claim: bool,
    /// The version of an entry that is too new to be read.
    newer: Option<u32>,
}

impl GroupState {
    /// The group whose state `message` belongs to.
    pub fn group_of(message: &Publish) -> Option<&str> {
        let mut levels = str::from_utf8(&message.topic).ok()?.split('/');
        levels.next().filter(|root| *root == STATE_ROOT).and(levels.next())
    }

    /// Applies a state message. An empty or unreadable one clears its entry.
    pub fn apply(&mut self, message: &Publish, own_id: Option<&str>) {
        if let Ok(Versioned { version, entry: IgnoredAny }) =
            serde_json::from_slice(&message.payload)
            && version > VERSION
        {
            self.newer = Some(version);
            return;
        }
        let topic = String::from_utf8_lossy(&message.topic);
        let mut levels = topic.splitn(4, '/').skip(2);
        match (levels.next(), levels.next()) {
            (Some("members"), Some(id)) => match serde_json::from_slice(&message.payload) {
                Ok(Claim { serial, .. }) if Some(id) == own_id => {
                    self.has_first_claim |= serial == 0;
                    // A retained message may come after a later one.
                    if serial >= self.echo.0 {
                        self.echo = (serial, self.claimed());
                    }
                }
                Ok(Claim { sessions, .. }) => {
                    self.claims.retain(|_, (last_seen, _)| is_recent(*last_seen));
                    self.claims.insert(id.to_owned(), (Instant::now(), sessions));
                }
                Err(_) => drop(self.claims.remove(id)),
            },
            (Some("sessions"), Some(number)) => update(&mut self.sessions, number, message),
            (Some("holding"), Some(number)) => update(&mut self.holdings, number, message),
            _ => {}
        }
    }

    /// Fails if the state of `group` has an entry in a newer format.
    pub fn check_format(&self, group: &str) -> Result<(), NetError> {
        let Some(version) = self.newer else { return Ok(()) };
        Err(NetError::Refused(format!(
            "{} has the format {version}, and this Weir knows only {VERSION}; upgrade Weir",
            group_state_filter(group)
        )))
    }

    /// The sessions that others hold.
    pub fn claimed(&self) -> BTreeSet<u8> {
        let claims = self.claims.values().filter(|(last_seen, _)| is_recent(*last_seen));
        claims.flat_map(|(_, sessions)| sessions).copied().collect()
    }

    /// Whether the session `number` or its holding place may have messages.
    pub(super) fn exists(&self, number: u8) -> bool {
        self.sessions.contains_key(&number) || self.holdings.contains_key(&number)
    }

    pub(super) fn has_other_members(&self) -> bool {
        self.claims.values().any(|(last_seen, _)| is_recent(*last_seen))
    }
}

fn update<T: DeserializeOwned>(entries: &mut BTreeMap<u8, T>, number: &str, message: &Publish) {
    match (number.parse(), serde_json::from_slice(&message.payload)) {
        (Ok(number), Ok(entry)) => drop(entries.insert(number, entry)),
        (Ok(number), Err(_)) => drop(entries.remove(&number)),
        (Err(_), _) => {}
    }
}

fn is_recent(last_seen: Instant) -> bool {
    last_seen.elapsed().as_secs() < CLAIM_TTL_SECONDS.into()
}

/// The message that stores the index of a session's holding place, or deletes it.
pub(super) fn index_message(group: &str, session: u8, index: Option<&HoldingIndex>) -> Publish {
    retained(&format!("{STATE_ROOT}/{group}/holding/{session}"), index, None)
}

pub(super) fn retained(
    topic: &str,
    payload: Option<&impl Serialize>,
    expiry: Option<u32>,
) -> Publish {
    let payload = payload.map(|entry| Versioned { version: VERSION, entry });
    let payload = payload.and_then(|payload| serde_json::to_vec(&payload).ok()).unwrap_or_default();
    let properties = PublishProperties { message_expiry_interval: expiry, ..Default::default() };
    Publish { retain: true, ..Publish::new(topic, QoS::AtLeastOnce, payload, Some(properties)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_of_group_state_does_not_change() {
        let session_record = SessionRecord {
            topic: "t".into(),
            filters: vec!["t/#".into()],
            user: Some("u".into()),
            former_filters: Vec::new(),
        };
        let claim = Claim { serial: 7, sessions: [2].into() };
        let index = HoldingIndex { topic: "t".into(), slots: 5, user: Some("u".into()) };
        let mut state = GroupState::default();
        for (message, stored) in [
            (
                retained("__weir/g/sessions/2", Some(&session_record), None),
                r#"{"version":1,"topic":"t","filters":["t/#"],"user":"u"}"#,
            ),
            (
                retained("__weir/g/members/m", Some(&claim), None),
                r#"{"version":1,"serial":7,"sessions":[2]}"#,
            ),
            (
                index_message("g", 3, Some(&index)),
                r#"{"version":1,"topic":"t","slots":5,"user":"u"}"#,
            ),
        ] {
            assert_eq!(message.payload, stored);
            state.apply(&message, None);
        }
        assert_eq!(
            (&state.sessions[&2], state.claimed(), state.newer),
            (&session_record, [2].into(), None)
        );
        assert_eq!(state.holdings[&3], index);
    }
}
