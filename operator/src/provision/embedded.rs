//! Provisions the embedded log of `weir dev`: topics, and the positions of their consumers.

use std::time::Duration;

use weir_crds::{
    HumanDuration,
    config::sidecar::Consumer,
    resources::{Qos, StartFrom},
};
use weir_dataplane::broker::embedded::{Log, topic_key};

use super::{BrokerError, Draft, Driver, Failure, Verb, inventory::TOPIC};

/// One write to the log. Topics are named by their [`topic_key`].
#[derive(Debug)]
pub(super) enum Action {
    PutTopic { key: String, retention: Option<Duration> },
    DeleteTopic { key: String },
    CreateGroup { key: String, group: String, start_from: StartFrom },
    DeleteGroup { key: String, group: String },
}

impl Driver for Log {
    type Action = Action;

    async fn compare(&self, draft: &mut Draft<'_, Action>) -> Result<(), BrokerError> {
        let stored =
            self.topics().await.map_err(|error| BrokerError::Unreachable(error.to_string()))?;
        let broker = draft.broker_id();
        for (owner, topic) in draft.topics() {
            draft.own(&owner, TOPIC, &topic.name, "");
            let (key, name, retention) =
                (topic_key(broker, &topic.name), &topic.name, topic.retention);
            let before = stored.get(&key).map(|stored| stored.retention);
            let action = Action::PutTopic { key, retention };
            match before {
                None => {
                    let summary = format!(
                        "create topic {name}, keeping messages {}",
                        retention_text(retention)
                    );
                    draft.step(&owner, Verb::Create, summary, action);
                }
                Some(before) if before != retention => {
                    let (from, to) = (retention_text(before), retention_text(retention));
                    let summary = format!("change topic {name}: keep messages {to}, not {from}");
                    let shorter =
                        retention.unwrap_or(Duration::MAX) < before.unwrap_or(Duration::MAX);
                    draft.step(&owner, Verb::Update, summary, action).change.destructive = shorter;
                }
                Some(_) => {}
            }
        }
        for (owner, topic) in draft.topics_to_delete() {
            let key = topic_key(broker, &topic.name);
            if stored.contains_key(&key) {
                draft.delete_topic(&owner, topic, Action::DeleteTopic { key });
            }
        }
        for (owner, client) in draft.clients() {
            for consumer in &client.expired {
                let (key, group) =
                    (topic_key(broker, &consumer.source.name), consumer.group.clone());
                if stored.get(&key).is_some_and(|stored| stored.groups.contains(&group)) {
                    let summary = format!("delete the expired group {group}");
                    draft.step(&owner, Verb::Delete, summary, Action::DeleteGroup { key, group });
                }
            }
            for consumer in client.consume.iter().filter(|consumer| consumer.qos != Qos::None) {
                let (group, topic) = (consumer.group.clone(), &consumer.source.name);
                let key = topic_key(broker, topic);
                if !stored.get(&key).is_some_and(|stored| stored.groups.contains(&group)) {
                    let summary =
                        format!("give group {group} its starting position in topic {topic}");
                    let action =
                        Action::CreateGroup { key, group, start_from: consumer.start_from };
                    draft.step(&owner, Verb::Create, summary, action);
                }
            }
        }
        Ok(())
    }

    fn registry(&self) -> Option<&Log> {
        Some(self)
    }

    async fn lags(&self, consumers: &[&Consumer]) -> Vec<Option<i64>> {
        let mut lags = Vec::new();
        for Consumer { source, group, .. } in consumers {
            lags.push(self.lag(&topic_key(&source.broker, &source.name), group).await.ok());
        }
        lags
    }

    async fn apply(&self, actions: Vec<Action>) -> Vec<Result<(), Failure>> {
        let mut results = Vec::new();
        for action in actions {
            let result = match action {
                Action::PutTopic { key, retention } => self.put_topic(&key, retention).await,
                Action::DeleteGroup { key, group } => self.delete_group(&key, &group).await,
                Action::DeleteTopic { key } => self.delete_topic(&key).await,
                Action::CreateGroup { key, group, start_from } => {
                    self.create_group(&key, &group, start_from).await
                }
            };
            results.push(result.map_err(|error| Failure::Retry(error.to_string())));
        }
        results
    }
}

fn retention_text(retention: Option<Duration>) -> String {
    retention
        .map_or_else(|| "for ever".to_owned(), |span| format!("for {}", HumanDuration::from(span)))
}
