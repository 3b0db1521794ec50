//! Remembers the settings of an adopted topic as Weir found them, and puts them back.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    Action,
    admin::{Setting, Settings},
    settings::{describe, is_equivalent, may_drop_messages},
};
use crate::provision::{Draft, Owner, Verb, inventory::FOUND_SETTING};

/// One setting before Weir changed it. This is stored in inventories.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct FoundSetting {
    pub(super) key: String,
    value: String,
    /// Whether the value was the topic's own, and not the broker's default.
    on_topic: bool,
    /// What Weir set it to.
    pub(super) set: String,
}

impl FoundSetting {
    /// `None` if Kafka keeps the value secret.
    pub(super) fn new(key: &str, setting: &Setting, set: &str) -> Option<Self> {
        let (value, on_topic) = (setting.value.clone()?, setting.on_topic);
        Some(Self { key: key.to_owned(), value, on_topic, set: set.to_owned() })
    }

    /// Those of `owner`, each with the name of its topic.
    pub(super) fn recorded(draft: &Draft<'_, Action>, owner: &Owner) -> Vec<(String, Self)> {
        let entries = draft.recorded(owner, FOUND_SETTING);
        entries
            .filter_map(|it| Some((it.name.clone(), serde_json::from_str(&it.detail).ok()?)))
            .collect()
    }

    pub(super) fn record(&self, draft: &mut Draft<'_, Action>, owner: &Owner, topic: &str) {
        draft.own(owner, FOUND_SETTING, topic, &serde_json::to_string(self).unwrap_or_default());
    }

    /// What to set to have it as it was. `None` is the broker's default.
    pub(super) fn original(&self) -> Option<String> {
        self.on_topic.then(|| self.value.clone())
    }

    /// Whether `current` is Weir's own change, which somebody else has not replaced.
    pub(super) fn is_changed_by_weir(&self, current: Option<&Setting>) -> bool {
        let value = current.filter(|it| it.on_topic).and_then(|it| it.value.as_deref());
        value.is_some_and(|value| {
            is_equivalent(value, &self.set) && !(self.on_topic && is_equivalent(value, &self.value))
        })
    }
}

/// The settings to put back on the topics whose resources are being deleted, by owner and topic.
pub(super) struct Restorations(BTreeMap<(Owner, String), Vec<FoundSetting>>);

impl Restorations {
    pub(super) fn of(draft: &Draft<'_, Action>, exists: impl Fn(&str) -> bool) -> Self {
        // Outside a cluster, a Topic that was renamed is deleted while its topic is still declared.
        let topics = draft.desired().topics.values();
        let declared: BTreeSet<_> = topics.filter(|it| !it.deleting).map(|it| &it.name).collect();
        let mut all: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for owner in draft.topics_to_retain() {
            for (topic, found) in FoundSetting::recorded(draft, &owner) {
                if exists(&topic) && !declared.contains(&topic) {
                    all.entry((owner.clone(), topic)).or_default().push(found);
                }
            }
        }
        Self(all)
    }

    /// The settings that must be read, by topic.
    pub(super) fn keys(&self) -> impl Iterator<Item = (String, BTreeSet<String>)> {
        self.0
            .iter()
            .map(|((_, topic), all)| (topic.clone(), all.iter().map(|it| it.key.clone()).collect()))
    }

    /// `Retain` promises to keep the messages, so a setting that keeps more of them than before stays.
    pub(super) fn compare(
        self,
        draft: &mut Draft<'_, Action>,
        settings: &BTreeMap<String, super::admin::Reply<Settings>>,
    ) {
        for ((owner, name), all) in self.0 {
            let current = match settings.get(&name) {
                Some(Ok(current)) => current,
                Some(Err(rejection)) => {
                    draft.fail(&owner, rejection.retry("read the topic's settings"));
                    continue;
                }
                None => continue,
            };
            let mut edits = BTreeMap::new();
            for found in all {
                if found.is_changed_by_weir(current.get(&found.key))
                    && !may_drop_messages(&found.key, Some(&found.set), Some(&found.value))
                {
                    found.record(draft, &owner, &name);
                    edits.insert(found.key.clone(), found.original());
                }
            }
            if !edits.is_empty() {
                let summary = format!("restore topic {name}: {}", describe(&edits, current));
                draft.step(&owner, Verb::Update, summary, Action::EditSettings { name, edits });
            }
        }
    }
}
