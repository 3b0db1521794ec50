//! What other clients of a Kafka do, as a super user. These start far sooner than Kafka's tools.

use futures::future::join_all;
use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    admin::{
        AdminClient, AdminOptions, ConfigSource, NewPartitions, NewTopic, ResourceSpecifier,
        TopicReplication,
    },
    client::DefaultClientContext,
    consumer::{BaseConsumer, CommitMode, Consumer},
    producer::{FutureProducer, FutureRecord},
};

use super::{Kafka, Security};
use crate::{eventually, wait::PATIENCE};

impl Kafka {
    pub(super) fn client_config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.address(Security::Plaintext).to_string());
        config
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.client_config().create().unwrap()
    }

    /// Publishes `bodies` to one partition, compressed with `codec`, such as `zstd` or `none`.
    pub async fn write<B: AsRef<[u8]>>(
        &self,
        (topic, partition): (&str, i32),
        codec: &str,
        bodies: impl IntoIterator<Item = B>,
    ) {
        let mut config = self.client_config();
        config.set("compression.type", codec).set("linger.ms", "50");
        let producer: FutureProducer = config.set("enable.idempotence", "true").create().unwrap();
        let sent = bodies.into_iter().map(|body| {
            let record = FutureRecord::<(), _>::to(topic).partition(partition);
            producer.send_result(record.payload(body.as_ref())).map_err(|(error, _)| error).unwrap()
        });
        for confirmation in join_all(sent).await {
            confirmation.unwrap().unwrap();
        }
    }

    /// Creates a topic, as its owner would without Weir.
    pub async fn create(&self, topic: &str, partitions: i32, settings: &[(&str, &str)]) {
        let new = NewTopic::new(topic, partitions, TopicReplication::Fixed(1));
        let new = NewTopic { config: settings.into(), ..new };
        self.admin().create_topics([&new], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
        eventually("the topic to show", async || self.try_settings(topic).await).await;
    }

    /// The settings that a topic does not inherit, each as `key=value`, in order.
    pub async fn settings(&self, topic: &str) -> Vec<String> {
        self.try_settings(topic).await.unwrap()
    }

    async fn try_settings(&self, topic: &str) -> Option<Vec<String>> {
        let (admin, topic) = (self.admin(), ResourceSpecifier::Topic(topic));
        let all = admin
            .describe_configs([&topic], &AdminOptions::new())
            .await
            .ok()?
            .remove(0)
            .ok()?
            .entries;
        let own = all.iter().filter(|entry| entry.source == ConfigSource::DynamicTopic);
        let mut own: Vec<_> =
            own.map(|it| format!("{}={}", it.name, it.value.as_ref().unwrap())).collect();
        own.sort();
        (!all.is_empty()).then_some(own)
    }

    /// Whether a user of SASL PLAIN may see a topic, which any right on it allows.
    pub fn is_open_to(&self, (user, password): (&str, &str), topic: &str) -> bool {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.address(Security::SaslPlain).to_string());
        config.set("security.protocol", "sasl_plaintext").set("sasl.mechanism", "PLAIN");
        let client: BaseConsumer =
            config.set("sasl.username", user).set("sasl.password", password).create().unwrap();
        client.fetch_metadata(Some(topic), PATIENCE).unwrap().topics()[0].error().is_none()
    }

    /// A group's offset in one partition, with its metadata.
    pub fn position(&self, group: &str, (topic, partition): (&str, i32)) -> Option<(i64, String)> {
        let client: BaseConsumer = self.client_config().set("group.id", group).create().unwrap();
        let mut asked = TopicPartitionList::new();
        asked.add_partition(topic, partition);
        let stored = client.committed_offsets(asked, PATIENCE).unwrap();
        let entry = &stored.elements()[0];
        let Offset::Offset(offset) = entry.offset() else { return None };
        Some((offset, entry.metadata().to_owned()))
    }

    /// Deletes a topic, and makes it again at once with one partition.
    pub async fn recreate(&self, topic: &str) {
        let (admin, options) = (self.admin(), AdminOptions::new());
        admin.delete_topics(&[topic], &options).await.unwrap().remove(0).unwrap();
        let new = NewTopic::new(topic, 1, TopicReplication::Fixed(1));
        eventually("the topic to be created again", async || {
            admin.create_topics([&new], &options).await.unwrap()[0].is_ok()
        })
        .await;
    }

    /// Gives a topic `count` partitions in all.
    pub async fn grow(&self, topic: &str, count: usize) {
        let (admin, more) = (self.admin(), NewPartitions::new(topic, count));
        admin.create_partitions([&more], &AdminOptions::new()).await.unwrap().remove(0).unwrap();
    }

    /// Removes the messages before `offset` from the first partition, as retention would.
    pub async fn expire(&self, topic: &str, offset: i64) {
        let before = first_partition(topic, offset);
        self.admin().delete_records(&before, &AdminOptions::new()).await.unwrap();
    }

    /// Removes a group's positions as their expiry would, once it has no members.
    pub async fn forget_group(&self, group: &str) {
        let admin = self.admin();
        eventually("the group to be deleted", async || {
            admin.delete_groups(&[group], &AdminOptions::new()).await.unwrap()[0].is_ok()
        })
        .await;
    }

    /// Moves a group that has no members to `offset` of the first partition, and keeps its note.
    pub fn move_group(&self, group: &str, topic: &str, offset: i64) {
        let client: BaseConsumer = self.client_config().set("group.id", group).create().unwrap();
        let stored = client.committed_offsets(first_partition(topic, 0), PATIENCE).unwrap();
        stored.elements()[0].set_offset(Offset::Offset(offset)).unwrap();
        client.commit(&stored, CommitMode::Sync).unwrap();
    }
}

fn first_partition(topic: &str, offset: i64) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    list.add_partition_offset(topic, 0, Offset::Offset(offset)).unwrap();
    list
}
