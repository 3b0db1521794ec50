//! Gives the readers of dead-letter topics what they need for a redrive.

use std::collections::BTreeMap;

use super::subscriptions::Resolved;
use crate::{
    Id,
    config::sidecar::{DeadLetterOrigin, Destination},
};

pub(super) fn link(subscriptions: &mut BTreeMap<Id, Resolved>) {
    let mut origins: BTreeMap<Id, Vec<DeadLetterOrigin>> = BTreeMap::new();
    for (id, resolved) in &*subscriptions {
        for consumer in &resolved.config.consume {
            let Some(dead_letters) = &consumer.dead_letters else { continue };
            origins.entry(dead_letters.to.topic.clone()).or_default().push(DeadLetterOrigin {
                subscription: id.clone(),
                source: consumer.source.clone(),
                settings: consumer.settings.clone(),
            });
        }
    }
    for Resolved { config, clients, .. } in subscriptions.values_mut() {
        for reader in &mut config.consume {
            reader.origins = origins.get(&reader.source.topic).cloned().unwrap_or_default();
            let produced = reader.origins.iter().filter(|it| config.produce.contains(&it.source));
            for levels in produced.filter_map(levels_beneath) {
                let client = clients.get_mut(&levels.broker);
                if let Some(client) = client.filter(|client| !client.produce.contains(&levels)) {
                    client.produce.push(levels);
                }
            }
        }
    }
}

/// The right to publish beneath the origin's topic, if that is where its messages may come from.
fn levels_beneath(origin: &DeadLetterOrigin) -> Option<Destination> {
    let DeadLetterOrigin { source, settings, .. } = origin;
    let wildcard = settings.multi_level_wildcard()?;
    Some(Destination { name: format!("{}/{wildcard}", source.name), ..source.clone() })
}
