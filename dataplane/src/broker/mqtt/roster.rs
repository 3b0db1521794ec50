//! Who holds which session of a group, kept in retained messages on the broker.
//!
//! | Topic | Holds |
//! |---|---|
//! | `__weir/GROUP/members/ID` | The sessions that one replica claims. Its will clears it |
//! | `__weir/GROUP/sessions/N` | A [`Mark`]: this session exists, and may hold messages |
//! | `__weir/GROUP/holding/N` | A [`HoldingIndex`]: this session's holding place may have copies |
//!
//! A broker gives all subscribers a topic's messages in one order, so of two claims to a session the
//! later sees the earlier before its own echo, and yields. Should that ever fail, the broker puts one
//! of the two out of the session, which repeats messages and loses none.
//!
//! These payloads are a stored format, whose version is [`VERSION`].

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{Publish, PublishProperties},
};
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use weir_crds::config::sidecar::Entrance;

use super::{Hello, Link};
use crate::{broker::CONFIRM_TIMEOUT, runtime::net::NetError};

/// The level above all rosters. No Topic may have this name.
pub const ROSTER_ROOT: &str = "__weir";

const VERSION: u32 = 1;

/// How often a member repeats its claim.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(3);
/// A claim that is not repeated lapses, since a broker that crashes publishes no wills.
const LAPSE_SECONDS: u32 = 15;

/// The filter that covers the roster of `group`.
pub fn roster_filter(group: &str) -> String {
    format!("{ROSTER_ROOT}/{group}/#")
}

/// What is known of a session. It expires with the session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The name of the Topic on the broker.
    pub topic: String,
    /// What it may be subscribed to, without the `$share` levels.
    pub filters: Vec<String>,
    /// Whose rights the broker goes by while nobody is connected.
    pub user: Option<String>,
}

/// What is known of a session's holding place. It outlasts the session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HoldingIndex {
    /// The name of the Topic on the broker.
    pub topic: String,
    /// How many slots it has.
    pub slots: u32,
    /// Who wrote them, or the oldest of them. They can be read only while that user exists.
    pub user: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Claim {
    serial: u64,
    sessions: BTreeSet<u8>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    entry: T,
}

/// One group's roster, as far as it has been heard.
#[derive(Debug, Default)]
pub struct Board {
    /// The sessions that exist.
    pub sessions: BTreeMap<u8, Mark>,
    /// The holding places that have slots, by session.
    pub holdings: BTreeMap<u8, HoldingIndex>,
    /// The claims of others, with the time at which each was heard.
    claims: HashMap<String, (Instant, BTreeSet<u8>)>,
    /// The serial of this member's latest claim to come back, and what others claimed just then.
    echo: (u64, BTreeSet<u8>),
    /// The version of an entry that is too new to be read.
    newer: Option<u32>,
}

impl Board {
    /// The group whose roster `message` belongs to.
    pub fn group_of(message: &Publish) -> Option<&str> {
        let mut levels = str::from_utf8(&message.topic).ok()?.split('/');
        levels.next().filter(|root| *root == ROSTER_ROOT).and(levels.next())
    }

    /// Takes in a message of the roster. One that is empty or unreadable clears its entry.
    pub fn hear(&mut self, message: &Publish, own_id: Option<&str>) {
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
                    self.echo = (serial, self.claimed());
                }
                Ok(Claim { sessions, .. }) => {
                    self.claims.retain(|_, (heard, _)| is_recent(*heard));
                    self.claims.insert(id.to_owned(), (Instant::now(), sessions));
                }
                Err(_) => drop(self.claims.remove(id)),
            },
            (Some("sessions"), Some(number)) => update(&mut self.sessions, number, message),
            (Some("holding"), Some(number)) => update(&mut self.holdings, number, message),
            _ => {}
        }
    }

    /// Fails if the roster of `group` has an entry that is too new to be read.
    pub fn check_format(&self, group: &str) -> Result<(), NetError> {
        let Some(version) = self.newer else { return Ok(()) };
        Err(NetError::Refused(format!(
            "{} has the format {version}, and this Weir knows only {VERSION}; upgrade Weir",
            roster_filter(group)
        )))
    }

    /// The sessions that others hold.
    pub fn claimed(&self) -> BTreeSet<u8> {
        let claims = self.claims.values().filter(|(heard, _)| is_recent(*heard));
        claims.flat_map(|(_, sessions)| sessions).copied().collect()
    }

    /// Whether the session `number` or its holding place may have messages.
    pub(super) fn exists(&self, number: u8) -> bool {
        self.sessions.contains_key(&number) || self.holdings.contains_key(&number)
    }

    pub(super) fn has_other_members(&self) -> bool {
        self.claims.values().any(|(heard, _)| is_recent(*heard))
    }
}

fn update<T: DeserializeOwned>(entries: &mut BTreeMap<u8, T>, number: &str, message: &Publish) {
    match (number.parse(), serde_json::from_slice(&message.payload)) {
        (Ok(number), Ok(entry)) => drop(entries.insert(number, entry)),
        (Ok(number), Err(_)) => drop(entries.remove(&number)),
        (Err(_), _) => {}
    }
}

fn is_recent(heard: Instant) -> bool {
    heard.elapsed().as_secs() < LAPSE_SECONDS.into()
}

/// One member's place on a roster, over a connection of its own.
pub(super) struct Roster {
    pub(super) link: Link,
    pub(super) board: watch::Receiver<Board>,
    group: String,
    own_topic: String,
    claim: Claim,
}

impl Roster {
    /// Joins with an empty claim. When it returns, the board is complete.
    pub(super) async fn join(
        entrance: &Entrance,
        client_name: &str,
        group: &str,
    ) -> Result<Self, NetError> {
        let hello = Hello::passing(client_name);
        let id = hello.client_id.replace(['/', '+', '#'], "_");
        let own_topic = format!("{ROSTER_ROOT}/{group}/members/{id}");
        let (writer, board) = watch::channel(Board::default());
        let receive = move |message| writer.send_modify(|board| board.hear(&message, Some(&id)));
        let hello = Hello { will_clear: Some(own_topic.clone()), ..hello };
        let link = Link::open(entrance, hello, receive).await?;
        link.subscribe(&[roster_filter(group)], QoS::AtMostOnce).await?;
        let claim = Claim { serial: 0, sessions: BTreeSet::new() };
        let mut roster = Self { link, board, group: group.to_owned(), own_topic, claim };
        roster.announce().await?;
        Ok(roster)
    }

    /// Publishes the claim, and gives what others had claimed before it. It fails on a roster of a
    /// newer format, so that no session of that is ever taken.
    pub(super) async fn announce(&mut self) -> Result<BTreeSet<u8>, NetError> {
        self.claim.serial += 1;
        let (serial, topic) = (self.claim.serial, &self.own_topic);
        self.link.publish(retained(topic, Some(&self.claim), Some(LAPSE_SECONDS))).await?;
        let echo = timeout(CONFIRM_TIMEOUT, self.board.wait_for(|board| board.echo.0 == serial));
        let claimed = echo.await.ok().and_then(Result::ok).map(|board| board.echo.1.clone());
        self.board.borrow().check_format(&self.group)?;
        claimed.ok_or_else(|| {
            NetError::Refused(format!(
                "it did not pass {topic} on; let the user receive that topic"
            ))
        })
    }

    /// Whether the session `number` is now this member's.
    pub(super) async fn claim(&mut self, number: u8) -> Result<bool, NetError> {
        self.claim.sessions.insert(number);
        let is_taken = self.announce().await?.contains(&number);
        if is_taken {
            self.release(number).await?;
        }
        Ok(!is_taken)
    }

    pub(super) async fn release(&mut self, number: u8) -> Result<(), NetError> {
        self.claim.sessions.remove(&number);
        self.announce().await.map(drop)
    }

    /// Records that a session exists for `expiry` seconds more, or with no `mark` that it is empty.
    pub(super) async fn mark(
        &self,
        number: u8,
        mark: Option<&Mark>,
        expiry: u32,
    ) -> Result<(), NetError> {
        let topic = format!("{ROSTER_ROOT}/{}/sessions/{number}", self.group);
        self.link.publish(retained(&topic, mark, (expiry < u32::MAX).then_some(expiry))).await
    }

    pub(super) async fn leave(self) {
        let _ = self.link.publish(retained(&self.own_topic, None::<&Claim>, None)).await;
        self.link.close().await;
    }
}

/// The message that stores the index of a session's holding place, or deletes it.
pub(super) fn index_message(group: &str, session: u8, index: Option<&HoldingIndex>) -> Publish {
    retained(&format!("{ROSTER_ROOT}/{group}/holding/{session}"), index, None)
}

fn retained(topic: &str, payload: Option<&impl Serialize>, expiry: Option<u32>) -> Publish {
    let payload = payload.map(|entry| Versioned { version: VERSION, entry });
    let payload = payload.and_then(|payload| serde_json::to_vec(&payload).ok()).unwrap_or_default();
    let properties = PublishProperties { message_expiry_interval: expiry, ..Default::default() };
    Publish { retain: true, ..Publish::new(topic, QoS::AtLeastOnce, payload, Some(properties)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_of_a_roster_does_not_change() {
        let mark = Mark { topic: "t".into(), filters: vec!["t/#".into()], user: Some("u".into()) };
        let claim = Claim { serial: 7, sessions: [2].into() };
        let index = HoldingIndex { topic: "t".into(), slots: 5, user: Some("u".into()) };
        let mut board = Board::default();
        for (message, stored) in [
            (
                retained("__weir/g/sessions/2", Some(&mark), None),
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
            board.hear(&message, None);
        }
        assert_eq!((&board.sessions[&2], board.claimed(), board.newer), (&mark, [2].into(), None));
        assert_eq!(board.holdings[&3], index);
    }
}
