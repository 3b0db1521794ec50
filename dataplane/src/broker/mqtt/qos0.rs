//! Consumes a shared subscription at QoS 0, where the broker stores nothing and expects no acks.

use std::convert::Infallible;

use futures::FutureExt;
use rumqttc::v5::mqttbytes::QoS;
use weir_crds::config::sidecar::ConnectOptions;

use super::{MqttClient, SessionOptions, codec, share};
use crate::{
    broker::queue::{Confirmation, QueueDriver, SourceBuilder},
    runtime::error::{Error, Result},
};

pub(in crate::broker) struct Qos0Driver(MqttClient);

impl Qos0Driver {
    pub(in crate::broker) async fn open(
        entrance: &ConnectOptions,
        client_name: &str,
        group: &str,
        filters: &[String],
        builder: &SourceBuilder<Infallible>,
    ) -> Result<Self> {
        let inbox = builder.inbox.clone();
        let receive = move |publish| inbox.put(codec::decode(publish), None);
        let client =
            MqttClient::open(entrance, SessionOptions::clean_session(client_name), receive).await?;
        client.subscribe_to_new(&share(group, filters), QoS::AtMostOnce).await?;
        Ok(Self(client))
    }
}

impl QueueDriver for Qos0Driver {
    type Ack = Infallible;

    async fn run(&mut self) -> Error {
        self.0.ended().await.into()
    }

    async fn acknowledge(&mut self, _: Vec<Infallible>) -> Result<Confirmation> {
        Ok(std::future::ready(Ok(())).boxed())
    }

    async fn close(self) {
        self.0.close().await;
    }
}
