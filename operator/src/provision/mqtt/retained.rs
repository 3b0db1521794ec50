//! Reads the state of consumer groups from the broker's retained messages.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, UNIX_EPOCH},
};

use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use tokio::{sync::watch, time::timeout};
use weir_crds::config::sidecar::MqttConnection;
use weir_dataplane::{
    broker::mqtt::{Features, GroupState, MqttClient, STATE_ROOT, SessionOptions, read_exactly},
    runtime::net::NetError,
};

use super::CLIENT_NAME;

/// Mosquitto's count of the seconds since it started.
const UPTIME: &str = "$SYS/broker/uptime";
/// How long a broker may take to send a message back.
const ECHO_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct RetainedState {
    pub(super) memberships: BTreeMap<String, GroupState>,
    /// When the broker started, in seconds since 1970, if it reports that. It is late by up to one
    /// `sys_interval`.
    pub(super) started: Option<u64>,
    /// How many of the reader's own messages have come back.
    echoes: usize,
}

/// The groups to look for by name, on a broker that sends nothing retained to a wildcard.
#[derive(Default)]
pub(super) struct KnownGroups<'a> {
    /// Only session 0 of these matters.
    pub(super) wanted: BTreeSet<&'a str>,
    /// All sessions of these do.
    pub(super) retiring: BTreeSet<&'a str>,
}

/// A connection that reads the state. It stores nothing on the broker.
pub(super) struct StateReader {
    client: MqttClient,
    state: watch::Sender<RetainedState>,
    echo_topic: String,
    is_mosquitto: bool,
}

impl StateReader {
    pub(super) async fn open(settings: &MqttConnection) -> Result<Self, NetError> {
        let options = SessionOptions::clean_session(CLIENT_NAME);
        let echo_topic = format!("{STATE_ROOT}/{CLIENT_NAME}:echo/from/{}", options.client_id);
        let state = watch::Sender::<RetainedState>::default();
        let (writer, own) = (state.clone(), echo_topic.clone());
        let receive =
            move |message: Publish| writer.send_modify(|state| state.apply(&message, &own));
        let client = MqttClient::open(&settings.entrance, options, receive).await?;
        Ok(Self { client, state, echo_topic, is_mosquitto: settings.is_mosquitto })
    }

    pub(super) fn features(&self) -> Features {
        *self.client.features()
    }

    pub(super) async fn read(self, groups: &KnownGroups<'_>) -> Result<RetainedState, NetError> {
        // The copies in holding places are a level deeper.
        self.client.subscribe(&[format!("{STATE_ROOT}/+/+/+")], QoS::AtMostOnce).await?;
        if self.is_mosquitto {
            self.client.subscribe(&[UPTIME.to_owned()], QoS::AtMostOnce).await.ok();
            self.client.round_trip().await?;
            return Ok(self.close().await);
        }
        self.wait_for_echo().await?;
        if self.state.borrow().memberships.is_empty() {
            for group in &groups.wanted {
                read_exactly(&self.client, group, 0).await?;
            }
            for group in &groups.retiring {
                read_exactly(&self.client, group, u8::MAX).await?;
            }
            self.wait_for_echo().await?;
        }
        // It comes last, since AWS IoT disconnects a client that subscribes to a reserved topic.
        if self.client.subscribe(&[UPTIME.to_owned()], QoS::AtMostOnce).await.is_ok() {
            self.client.round_trip().await.ok();
        }
        Ok(self.close().await)
    }

    /// Waits until the retained messages have come. Unlike Mosquitto, a broker may answer a ping
    /// before it has sent them.
    async fn wait_for_echo(&self) -> Result<(), NetError> {
        let before = self.state.borrow().echoes;
        match self.client.publish(Publish::new(&self.echo_topic, QoS::AtLeastOnce, "", None)).await
        {
            Err(NetError::Refused(_)) => return self.client.round_trip().await,
            published => published?,
        }
        let mut state = self.state.subscribe();
        let echo = timeout(ECHO_TIMEOUT, state.wait_for(|state| state.echoes > before)).await;
        echo.map(drop).map_err(|_| {
            NetError::Refused(format!(
                "the broker did not deliver a message published to {}; let the user receive \
                 {STATE_ROOT}/#",
                self.echo_topic
            ))
        })
    }

    /// Returns what has been read.
    pub(super) async fn close(self) -> RetainedState {
        self.client.close().await;
        self.state.send_replace(RetainedState::default())
    }
}

impl RetainedState {
    fn apply(&mut self, message: &Publish, echo_topic: &str) {
        if message.topic == echo_topic {
            self.echoes += 1;
        } else if let Some(group) = GroupState::group_of(message).filter(|it| !it.contains(':')) {
            self.memberships.entry(group.to_owned()).or_default().apply(message, None);
        } else if message.topic == UPTIME {
            let text = String::from_utf8_lossy(&message.payload);
            let uptime = text.split(' ').next().and_then(|seconds| seconds.parse().ok());
            let now = UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_secs();
            self.started = uptime.and_then(|uptime| now.checked_sub(uptime));
        }
    }
}
