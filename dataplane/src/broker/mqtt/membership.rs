//! A replica's membership of a consumer group: publishes its claims to sessions.
//!
//! A broker delivers a topic's messages to all subscribers in the same order. So of two replicas
//! that claim a session, the later receives the earlier's claim before the echo of its own, and
//! gives way. If that ever fails, the broker disconnects one of the two from the session, which
//! causes redeliveries but no loss.

use std::{collections::BTreeSet, time::Duration};

use rumqttc::v5::mqttbytes::QoS;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};
use weir_crds::config::sidecar::ConnectOptions;

use super::{
    MqttClient, SessionOptions,
    group_state::{
        CLAIM_TTL_SECONDS, Claim, GroupState, STATE_ROOT, SessionRecord, group_state_filter,
        retained,
    },
};
use crate::{broker::CONFIRM_TIMEOUT, runtime::net::NetError};

/// How often a member repeats its claim.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(3);

/// AWS IoT allows a connection 50 subscriptions.
const TOPICS_AT_ONCE: usize = 48;

/// Has the broker send `client` the state of the sessions of `group` up to `last`, by subscribing to
/// each topic of it in turn.
pub async fn read_exactly(client: &MqttClient, group: &str, last: u8) -> Result<(), NetError> {
    let topics = (0..=last).flat_map(|number| {
        ["sessions", "holding"].map(|it| format!("{STATE_ROOT}/{group}/{it}/{number}"))
    });
    for some in topics.collect::<Vec<_>>().chunks(TOPICS_AT_ONCE) {
        client.subscribe(some, QoS::AtMostOnce).await?;
        client.round_trip().await?;
        client.unsubscribe(some.to_vec()).await?;
    }
    Ok(())
}

/// One replica's membership of a group, with its own connection.
pub(super) struct Membership {
    pub(super) client: MqttClient,
    pub(super) state: watch::Receiver<GroupState>,
    group: String,
    own_topic: String,
    claim: Claim,
}

impl Membership {
    /// Joins with an empty claim. On return, the group's whole state has been received.
    pub(super) async fn join(
        entrance: &ConnectOptions,
        client_name: &str,
        group: &str,
    ) -> Result<Self, NetError> {
        let options = SessionOptions::clean_session(client_name);
        let id = options.client_id.replace(['/', '+', '#'], "_");
        let own_topic = format!("{STATE_ROOT}/{group}/members/{id}");
        let (writer, state) = watch::channel(GroupState::default());
        let receive = move |message| writer.send_modify(|state| state.apply(&message, Some(&id)));
        let options = SessionOptions { will_clear: Some(own_topic.clone()), ..options };
        let client = MqttClient::open(entrance, options, receive).await?;
        let claim = Claim { serial: 0, sessions: BTreeSet::new() };
        client.publish(retained(&own_topic, Some(&claim), Some(CLAIM_TTL_SECONDS))).await?;
        client.subscribe(&[group_state_filter(group)], QoS::AtMostOnce).await?;
        let subscribed = Instant::now();
        let mut membership = Self { client, state, group: group.to_owned(), own_topic, claim };
        membership.publish_claim().await?;
        // AWS IoT sends no retained message to a wildcard subscription.
        if !membership.state.borrow().has_first_claim {
            read_exactly(&membership.client, group, u8::MAX).await?;
            // Members' topics cannot be guessed, but each repeats its claim.
            sleep_until(subscribed + HEARTBEAT + HEARTBEAT / 4).await;
            membership.publish_claim().await?;
        }
        Ok(membership)
    }

    /// Publishes the claim, and returns the sessions that others had claimed before it. Fails if
    /// the state has a newer format, so that no session of such a group is ever taken.
    pub(super) async fn publish_claim(&mut self) -> Result<BTreeSet<u8>, NetError> {
        self.claim.serial += 1;
        let (serial, topic) = (self.claim.serial, &self.own_topic);
        self.client.publish(retained(topic, Some(&self.claim), Some(CLAIM_TTL_SECONDS))).await?;
        let echo = timeout(CONFIRM_TIMEOUT, self.state.wait_for(|state| state.echo.0 == serial));
        let claimed = echo.await.ok().and_then(Result::ok).map(|state| state.echo.1.clone());
        self.state.borrow().check_format(&self.group)?;
        claimed.ok_or_else(|| {
            NetError::Refused(format!(
                "the broker did not deliver a message published to {topic}; let the user receive \
                 that topic"
            ))
        })
    }

    /// Whether the session `number` is now this member's.
    pub(super) async fn claim(&mut self, number: u8) -> Result<bool, NetError> {
        self.claim.sessions.insert(number);
        let is_taken = self.publish_claim().await?.contains(&number);
        if is_taken {
            self.release(number).await?;
        }
        Ok(!is_taken)
    }

    pub(super) async fn release(&mut self, number: u8) -> Result<(), NetError> {
        self.claim.sessions.remove(&number);
        self.publish_claim().await.map(drop)
    }

    /// Records that a session exists for `expiry` more seconds, or with `None` that it is empty.
    pub(super) async fn write_session_record(
        &self,
        number: u8,
        session_record: Option<&SessionRecord>,
        expiry: u32,
    ) -> Result<(), NetError> {
        let topic = format!("{STATE_ROOT}/{}/sessions/{number}", self.group);
        self.client
            .publish(retained(&topic, session_record, (expiry < u32::MAX).then_some(expiry)))
            .await
    }

    pub(super) async fn leave(self) {
        let _ = self.client.publish(retained(&self.own_topic, None::<&Claim>, None)).await;
        self.client.close().await;
    }
}
