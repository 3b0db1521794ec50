//! Keeps from sidecars the changes that a broker may turn out to refuse.
//!
//! Most of a spec reaches sidecars at once. The fields here name something that must first exist on
//! the broker, so sidecars keep the previous values until the new ones are provisioned. No grant is
//! among them, so a revocation is never delayed.

use std::sync::Arc;

use weir_crds::{
    Id, Resources,
    resources::{Consume, Subscription, SubscriptionSpec, Topic, TopicSpec},
};

/// `declared`, with those fields as they were in the specs that the two functions give. Returns
/// `None` if that makes no difference.
pub(crate) fn as_provisioned(
    declared: &Resources,
    previous_topic: impl Fn(&Id, &Topic) -> Option<TopicSpec>,
    previous_subscription: impl Fn(&Id, &Subscription) -> Option<SubscriptionSpec>,
) -> Option<Resources> {
    let mut served = None;
    for (id, topic) in &declared.topics {
        let Some(TopicSpec { schema, rabbitmq, .. }) = previous_topic(id, topic) else { continue };
        if (&schema, &rabbitmq) != (&topic.spec.schema, &topic.spec.rabbitmq) {
            let spec = TopicSpec { schema, rabbitmq, ..topic.spec.clone() };
            let topics = &mut served.get_or_insert_with(|| declared.clone()).topics;
            topics.insert(id.clone(), Arc::new(Topic { spec, ..Topic::clone(topic) }));
        }
    }
    for (id, subscription) in &declared.subscriptions {
        let Some(previous) = previous_subscription(id, subscription) else { continue };
        let mut spec = subscription.spec.clone();
        for entry in &mut spec.consume {
            let before = previous.consume.iter().find(|before| before.topic == entry.topic);
            if let Some(before) = before.filter(|before| !has_same_queue(before, entry)) {
                entry.clone_from(before);
            }
        }
        if spec != subscription.spec {
            let held = Subscription { spec, ..Subscription::clone(subscription) };
            let subscriptions = &mut served.get_or_insert_with(|| declared.clone()).subscriptions;
            subscriptions.insert(id.clone(), Arc::new(held));
        }
    }
    served
}

fn has_same_queue(a: &Consume, b: &Consume) -> bool {
    (&a.group, a.qos, a.ordering, &a.rabbitmq) == (&b.group, b.qos, b.ordering, &b.rabbitmq)
}
