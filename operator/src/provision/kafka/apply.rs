//! Applies Kafka actions, batching those of one kind into as few calls as Kafka allows.

use rdkafka::error::RDKafkaErrorCode as Code;
use weir_crds::{Fault, Reason};

use super::{
    Action,
    admin::{Mechanism, NewTopic, Rejection, Reply, Session},
    positions,
};
use crate::provision::Failure;

/// Kafka's controller refuses a request that would write more than 10,000 records.
const RECORDS_PER_CALL: usize = 8000;

/// A guess at the broker's default. If it is too low, the call is refused and split.
const USUAL_PARTITIONS: i32 = 4;

/// Returns one result for each action, in order.
pub(super) fn apply(session: &Session<'_>, actions: &[Action]) -> Vec<Result<(), Failure>> {
    let mut batch = Batch { actions, replies: vec![None; actions.len()] };
    // ACLs are revoked first and granted last, so that nobody has access to something half created.
    batch.run(
        |action| if let Action::Revoke(acl) = action { Some(acl) } else { None },
        |acls| session.delete_acls(acls),
    );
    batch.run(
        |action| if let Action::DeleteTopic(name) = action { Some(name.as_str()) } else { None },
        |names| session.delete_topics(names),
    );
    batch.run(
        |action| if let Action::CreateTopic(topic) = action { Some(topic) } else { None },
        |topics| create_topics(session, topics),
    );
    batch.run(
        |action| match action {
            Action::EditSettings { name, edits } => Some((name.as_str(), edits)),
            _ => None,
        },
        |topics| session.edit_settings(topics),
    );
    batch.run(
        |action| match action {
            Action::GrowTopic { name, partitions } => Some((name.as_str(), *partitions)),
            _ => None,
        },
        |topics| session.grow_topics(topics),
    );
    // One call may name a user only once.
    for wanted in Mechanism::ALL {
        batch.run(
            |action| match action {
                Action::SetPassword { user, mechanism, password } if *mechanism == wanted => {
                    Some((user.as_str(), password.as_ref()))
                }
                _ => None,
            },
            |users| session.set_passwords(wanted, users),
        );
    }
    batch.run(
        |action| match action {
            Action::Pin { group, topic, starts_at_oldest } => {
                Some((&**group, &**topic, *starts_at_oldest))
            }
            _ => None,
        },
        |groups| positions::pin(session, groups),
    );
    batch.run(
        |action| if let Action::DeleteGroup(name) = action { Some(name.as_str()) } else { None },
        |groups| positions::delete(session, groups),
    );
    batch.run(
        |action| if let Action::Allow(acl) = action { Some(acl) } else { None },
        |acls| session.create_acls(acls),
    );

    let results = actions.iter().zip(batch.replies).map(|(action, reply)| match reply {
        Some(reply) => reply.or_else(|rejection| classify(action, &rejection)),
        None => Err(Failure::Retry("Kafka's reply left out a change".to_owned())),
    });
    results.collect()
}

/// A topic that exists although the plan did not see it may be hidden from the admin user. On a
/// cluster that is open to clients without ACLs, any ACL on the topic does that.
fn create_topics(session: &Session<'_>, topics: &[&NewTopic]) -> Reply<Vec<Reply>> {
    let replies = session.create_topics(topics)?.into_iter().zip(topics);
    let explained = replies.map(|(reply, topic)| match reply {
        Err(rejection) if rejection.code == Code::TopicAlreadyExists => {
            session.check_visible(&topic.name).and(Err(rejection))
        }
        reply => reply,
    });
    Ok(explained.collect())
}

struct Batch<'a> {
    actions: &'a [Action],
    replies: Vec<Option<Reply>>,
}

impl<'a> Batch<'a> {
    /// Makes `call` for the actions that `pick` gives an argument for.
    fn run<T>(
        &mut self,
        pick: impl Fn(&'a Action) -> Option<T>,
        call: impl Fn(&[T]) -> Reply<Vec<Reply>>,
    ) {
        let picked = self.actions.iter().enumerate().filter_map(|(at, a)| Some((at, pick(a)?)));
        let (places, arguments): (Vec<usize>, Vec<T>) = picked.unzip();
        self.send(&places, &arguments, &call);
    }

    fn send<T>(
        &mut self,
        places: &[usize],
        arguments: &[T],
        call: &impl Fn(&[T]) -> Reply<Vec<Reply>>,
    ) {
        if places.is_empty() {
            return;
        }
        let records: usize = places.iter().map(|at| records(&self.actions[*at])).sum();
        if places.len() == 1 || records <= RECORDS_PER_CALL {
            let replies =
                call(arguments).unwrap_or_else(|rejection| vec![Err(rejection); places.len()]);
            if places.len() == 1 || !replies.iter().all(fails_whole_call) {
                for (at, reply) in places.iter().zip(replies) {
                    self.replies[*at] = Some(reply);
                }
                return;
            }
        }
        let half = places.len() / 2;
        self.send(&places[..half], &arguments[..half], call);
        self.send(&places[half..], &arguments[half..], call);
    }
}

/// Whether a smaller call may succeed: this one was too large, or had one unusable argument.
fn fails_whole_call(reply: &Reply) -> bool {
    reply.as_ref().is_err_and(|r| matches!(r.code, Code::PolicyViolation | Code::InvalidArgument))
}

/// About how many records `action` adds to Kafka's metadata log.
fn records(action: &Action) -> usize {
    let count = |partitions: i32| usize::try_from(partitions).unwrap_or_default();
    match action {
        Action::CreateTopic(topic) => {
            1 + count(topic.partitions.unwrap_or(USUAL_PARTITIONS)) + topic.settings.len()
        }
        Action::GrowTopic { partitions, .. } => count(*partitions),
        Action::EditSettings { edits, .. } => edits.len(),
        _ => 1,
    }
}

/// Classifies a rejection: harmless, a spec that cannot work, or worth a retry.
fn classify(action: &Action, rejection: &Rejection) -> Result<(), Failure> {
    let stalled = |field: &str| {
        let cause = rejection.message.trim_end_matches('.');
        let message = format!("Kafka refuses it: {cause}; change the value, or remove it");
        Err(Failure::Stalled(Fault::new(Reason::Invalid, field, message)))
    };
    let attempt = match action {
        Action::CreateTopic(_) => "create the topic",
        Action::GrowTopic { .. } => "add partitions",
        Action::EditSettings { .. } => "change the topic's settings",
        Action::DeleteTopic(_) => "delete the topic",
        Action::SetPassword { .. } => "change a user",
        Action::Allow(_) | Action::Revoke(_) => "change an ACL",
        Action::DeleteGroup(_) => "delete an expired group",
        Action::Pin { .. } => "store a group's position",
    };
    let shapes_a_topic = matches!(
        action,
        Action::CreateTopic(_) | Action::GrowTopic { .. } | Action::EditSettings { .. }
    );
    match (action, rejection.code) {
        // The change is already in place, or another client made it first. The next plan compares.
        (Action::CreateTopic(_), Code::TopicAlreadyExists)
        | (Action::GrowTopic { .. }, Code::InvalidPartitions)
        | (Action::DeleteGroup(_), Code::GroupIdNotFound)
        | (Action::DeleteTopic(_), Code::UnknownTopicOrPartition)
        | (Action::SetPassword { password: None, .. }, Code::ResourceNotFound) => Ok(()),
        (Action::CreateTopic(_), Code::InvalidTopic) => stalled("spec.topicName"),
        (Action::CreateTopic(topic), Code::InvalidReplicationFactor)
            if topic.replicas.is_some() =>
        {
            stalled("spec.kafka.replicas")
        }
        (_, Code::InvalidConfig) if shapes_a_topic => stalled("spec.kafka.config"),
        (_, Code::PolicyViolation | Code::InvalidPartitions | Code::InvalidArgument)
            if shapes_a_topic =>
        {
            stalled("spec.kafka")
        }
        _ => Err(rejection.retry(attempt)),
    }
}
