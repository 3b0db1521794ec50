//! Compares `consume` entries with queues that Weir did not create, and gives those back as they
//! were.

use serde_json::json;
use weir_crds::config::sidecar::Consumer;

use super::{
    Draft, RabbitMq, policies,
    queue_ops::{self, describe},
    state::State,
};
use crate::provision::{
    Owner,
    adoption::Routes,
    inventory::{ADDED_BINDING, BINDING},
};

pub(super) fn compare(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    consumer: &Consumer,
) {
    let (queue, source, settings) =
        (&consumer.group, &consumer.source, &consumer.settings.rabbitmq);
    policies::compare_adopted(rabbit, draft, state, owner, queue, source.settings.retention);
    let routes = Routes {
        specified: settings.bindings(&source.name, &source.settings.rabbitmq),
        is_explicit: !settings.routing_keys.is_empty() || !settings.headers.is_empty(),
        found: state
            .bindings_of(queue)
            .filter(|it| state.leads_to(&source.name, &it.exchange))
            .cloned()
            .collect(),
        added: queue_ops::recorded_bindings(draft, owner, ADDED_BINDING, queue),
    };
    let has_several = routes.found.len() > 1;
    let additions = routes.additions();
    for binding in &additions {
        draft.own(owner, ADDED_BINDING, queue, &json!(binding).to_string());
        queue_ops::bind(rabbit, draft, state, owner, queue, binding);
        let binding = describe(binding);
        draft.warn_of_others(
            owner,
            format!(
                "Weir binds the existing queue {queue} to {binding}, so its other consumers get \
                 those messages too; to avoid that, leave out group"
            ),
        );
    }
    queue_ops::unbind(rabbit, draft, state, owner, (ADDED_BINDING, queue), &additions);
    // Release 0.1 recorded the owner's bindings like its own, so none of those is removed.
    for binding in queue_ops::recorded_bindings(draft, owner, BINDING, queue) {
        if has_several && state.binding_key(queue, &binding).is_some() {
            draft.own(owner, BINDING, queue, &json!(binding).to_string());
            let binding = describe(&binding);
            draft.warn_of_others(
                owner,
                format!(
                    "release 0.1 may have bound the existing queue {queue} to {binding}; remove \
                     that binding if the queue's owner did not make it"
                ),
            );
        }
    }
}

/// Removes what Weir has added to `queue`.
pub(super) fn give_back(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
) {
    policies::compare(rabbit, draft, state, owner, queue, None);
    queue_ops::unbind(rabbit, draft, state, owner, (ADDED_BINDING, queue), &[]);
}
