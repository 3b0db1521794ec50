//! A shared subscription at QoS 0, for which the broker keeps nothing and awaits nothing.

use std::convert::Infallible;

use futures::FutureExt;
use rumqttc::v5::mqttbytes::QoS;
use weir_crds::config::sidecar::Entrance;

use super::{Hello, Link, codec, share};
use crate::{
    broker::queue::{Confirmation, Feed, Opening},
    runtime::error::{Error, Result},
};

pub(in crate::broker) struct LiveFeed(Link);

impl LiveFeed {
    pub(in crate::broker) async fn open(
        entrance: &Entrance,
        client_name: &str,
        group: &str,
        filters: &[String],
        opening: &Opening<Infallible>,
    ) -> Result<Self> {
        let inbox = opening.inbox.clone();
        let receive = move |publish| inbox.put(codec::decode(publish), None);
        let link = Link::open(entrance, Hello::passing(client_name), receive).await?;
        link.subscribe_to_new(&share(group, filters), QoS::AtMostOnce).await?;
        Ok(Self(link))
    }
}

impl Feed for LiveFeed {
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
