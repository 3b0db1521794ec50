//! A member of a consumer group that is not Weir's.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use rdkafka::{
    Message as _, Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer as _},
};

use super::Kafka;

/// A consumer with librdkafka's default settings, except that it starts at the oldest message. It
/// leaves its group on drop.
pub struct Member {
    client: Arc<BaseConsumer>,
    topic: String,
    /// The bodies that it has read, and the errors that it has met.
    seen: Arc<Mutex<Vec<Result<String, String>>>>,
}

impl Member {
    /// Starts to join `group`, with further `settings`.
    pub fn join(kafka: &Kafka, group: &str, topic: &str, settings: &[(&str, &str)]) -> Self {
        let mut config = kafka.client_config();
        config.set("group.id", group).set("auto.offset.reset", "earliest");
        for (name, value) in settings {
            config.set(*name, *value);
        }
        let client: Arc<BaseConsumer> = Arc::new(config.create().unwrap());
        client.subscribe(&[topic]).unwrap();
        let member = Self { client, topic: topic.to_owned(), seen: Arc::default() };
        let (client, seen) = (Arc::clone(&member.client), Arc::clone(&member.seen));
        std::thread::spawn(move || {
            while Arc::strong_count(&client) > 1 {
                let Some(polled) = client.poll(Duration::from_millis(100)) else { continue };
                let body =
                    polled.map(|it| String::from_utf8_lossy(it.payload().unwrap()).into_owned());
                seen.lock().unwrap().push(body.map_err(|error| error.to_string()));
            }
        });
        member
    }

    /// What it has read. It fails the test if Kafka has refused it.
    pub fn bodies(&self) -> Vec<String> {
        self.seen.lock().unwrap().iter().cloned().collect::<Result<_, _>>().unwrap()
    }

    /// The partitions that it has now.
    pub fn partitions(&self) -> Vec<i32> {
        self.client.assignment().unwrap().elements().into_iter().map(|it| it.partition()).collect()
    }

    /// Whether Kafka took this position.
    pub fn commit(&self, partition: i32, offset: i64, metadata: &str) -> bool {
        let mut list = TopicPartitionList::new();
        let mut entry = list.add_partition(&self.topic, partition);
        entry.set_offset(Offset::Offset(offset)).unwrap();
        entry.set_metadata(metadata);
        self.client.commit(&list, CommitMode::Sync).is_ok()
    }
}
