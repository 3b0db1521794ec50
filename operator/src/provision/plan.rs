//! A plan: the changes that would bring a broker to its desired state.

use std::{collections::BTreeSet, sync::Arc};

use futures::future::BoxFuture;
use serde::Serialize;
use weir_crds::{
    Fault, Id, Kind, Reason,
    config::desired,
    resources::{DeletionPolicy, Owned},
};

use super::{
    Driver, Failure, Failures, Goal, Inventory, Owner, Warning, Warnings,
    inventory::{TOPIC, check_format},
};

/// What applying would change. A resource with no change and no failure matches the broker.
pub(crate) struct Plan {
    /// The changes. A resource that has a failure has none.
    pub(crate) changes: Vec<Change>,
    /// The resources that cannot be brought to their spec now.
    pub(crate) failures: Failures,
    pub(crate) warnings: Warnings,
    /// What to record **before** applying, so that a crash midway loses track of nothing: all that
    /// is about to be created, and all that is not yet confirmed deleted. With no changes it is
    /// final.
    pub(crate) inventory: Inventory,
    receipts: Vec<Option<Owned>>,
    run: Run,
}

/// Carries out a plan's actions, and returns one result for each change.
type Run = Box<dyn FnOnce() -> BoxFuture<'static, Vec<Result<(), Failure>>> + Send + Sync>;

/// Registers one schema when it is awaited.
pub(super) type Register =
    Box<dyn FnOnce() -> BoxFuture<'static, Result<(), Failure>> + Send + Sync>;

/// One difference, for people to read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Change {
    /// The resource that causes it.
    #[serde(rename = "resource")]
    pub(crate) owner: Owner,
    /// Whether something is created, changed or deleted.
    pub(crate) verb: Verb,
    /// Such as `create topic orders with 6 partitions`. It holds no secret.
    pub(crate) summary: String,
    /// Whether messages may be lost by it.
    pub(crate) destructive: bool,
}

/// The kind of a [`Change`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) enum Verb {
    Create,
    Update,
    Delete,
}

/// The result of applying a [`Plan`].
pub(crate) struct Applied {
    /// The changes that the broker accepted.
    pub(crate) changes: Vec<Change>,
    /// The resources with a change that it did not accept.
    pub(crate) failures: Failures,
    /// What the next plan must be given. If it is lost, some passwords are set once more.
    pub(crate) inventory: Inventory,
}

impl Plan {
    /// Makes the changes, in batches and within a deadline. If it is cancelled, the next plan lists
    /// what remains.
    pub(crate) async fn apply(self) -> Applied {
        let results = (self.run)().await;
        let mut applied =
            Applied { changes: Vec::new(), failures: Failures::new(), inventory: self.inventory };
        for ((change, receipt), result) in self.changes.into_iter().zip(self.receipts).zip(results)
        {
            if let Err(failure) = result {
                applied.failures.entry(change.owner).or_insert(failure);
                continue;
            }
            if let Some(receipt) = receipt {
                let entries = applied.inventory.entry(change.owner.clone()).or_default();
                entries.retain(|entry| entry.kind != receipt.kind || entry.name != receipt.name);
                entries.insert(receipt);
            }
            applied.changes.push(change);
        }
        applied
    }
}

/// A change, and the write that makes it.
#[derive(Debug)]
pub(super) struct Step<A> {
    pub(super) change: Change,
    pub(super) action: A,
    /// For a write that cannot be read back: replaces the entry of its kind and name on success.
    pub(super) receipt: Option<Owned>,
}

/// A plan under construction. It holds the rules that are the same on every broker, and does no
/// I/O.
pub(super) struct Draft<'a, A> {
    goal: Goal<'a>,
    broker: String,
    pub(super) steps: Vec<Step<A>>,
    /// The changes to a schema registry, which come after those to the broker.
    pub(super) registrations: Vec<(Change, Register)>,
    pub(super) failures: Failures,
    warnings: Warnings,
    pub(super) inventory: Inventory,
}

impl<'a, A> Draft<'a, A> {
    pub(super) fn new(goal: Goal<'a>) -> Self {
        let mut draft = Self {
            goal,
            broker: goal.desired.id.to_string(),
            steps: Vec::new(),
            registrations: Vec::new(),
            failures: Failures::new(),
            warnings: Warnings::new(),
            inventory: Inventory::new(),
        };
        for (owner, entries) in goal.recorded {
            let absent = owner.kind == Kind::Topic && !goal.desired.topics.contains_key(&owner.id);
            if absent || goal.paused.contains(owner) {
                draft.keep_recorded(owner);
            } else if let Err(fault) = check_format(entries) {
                draft.fail(owner, Failure::Stalled(fault));
            }
        }
        draft
    }

    pub(super) fn desired(&self) -> &'a desired::Broker {
        self.goal.desired
    }

    pub(super) fn broker_id(&self) -> &'a Id {
        &self.goal.desired.id
    }

    fn active_topics(&self) -> impl Iterator<Item = (Owner, &'a desired::Topic)> + use<'a, A> {
        let Goal { desired, paused, .. } = self.goal;
        let topics = desired.topics.iter().map(|(id, topic)| (Owner::topic(id), topic));
        topics.filter(|(owner, _)| !paused.contains(owner))
    }

    /// The topics that must exist.
    pub(super) fn topics(&self) -> Vec<(Owner, &'a desired::Topic)> {
        self.active_topics().filter(|(_, topic)| !topic.deleting).collect()
    }

    /// The topics to delete, with their data.
    pub(super) fn topics_to_delete(&self) -> Vec<(Owner, &'a desired::Topic)> {
        self.active_topics()
            .filter(|(_, topic)| topic.deleting && topic.deletion_policy == DeletionPolicy::Delete)
            .filter(|(owner, topic)| self.recorded(owner, TOPIC).any(|t| t.name == topic.name))
            .collect()
    }

    /// The Topics that are being deleted, and whose data stays.
    pub(super) fn topics_to_retain(&self) -> Vec<Owner> {
        let retained = self
            .active_topics()
            .filter(|(_, topic)| topic.deleting && topic.deletion_policy == DeletionPolicy::Retain);
        retained.map(|(owner, _)| owner).collect()
    }

    /// The Subscriptions with what they need, which is nothing for one that has only an inventory.
    pub(super) fn clients(&self) -> Vec<(Owner, &'a desired::Client)> {
        static NOTHING: desired::Client = desired::Client {
            logins: Vec::new(),
            active_login: None,
            produce: Vec::new(),
            consume: Vec::new(),
            group_prefixes: Vec::new(),
            guarded_prefix: None,
            expired: Vec::new(),
        };
        let Goal { desired, recorded, paused } = self.goal;
        let recorded = recorded.keys().filter(|owner| owner.kind == Kind::Subscription);
        let ids: BTreeSet<&Id> = desired.clients.keys().chain(recorded.map(|o| &o.id)).collect();
        ids.into_iter()
            .map(|id| (Owner::subscription(id), desired.clients.get(id).unwrap_or(&NOTHING)))
            .filter(|(owner, _)| !paused.contains(owner))
            .collect()
    }

    /// The entries of `kind` that were recorded for `owner` on this broker.
    pub(super) fn recorded(
        &self,
        owner: &Owner,
        kind: &'static str,
    ) -> impl Iterator<Item = &'a Owned> + use<'a, A> {
        let broker = self.broker.clone();
        let entries = self.goal.recorded.get(owner).into_iter().flatten();
        entries.filter(move |entry| entry.broker == broker && entry.kind == kind)
    }

    pub(super) fn entry(&self, kind: &str, name: &str, detail: &str) -> Owned {
        let broker = self.broker.clone();
        Owned { broker, kind: kind.to_owned(), name: name.to_owned(), detail: detail.to_owned() }
    }

    /// Lists something in the new inventory. A recorded entry that is not listed again is dropped.
    pub(super) fn own(&mut self, owner: &Owner, kind: &str, name: &str, detail: &str) {
        let entry = self.entry(kind, name, detail);
        self.inventory.entry(owner.clone()).or_default().insert(entry);
    }

    /// Lists again all that was recorded for `owner`, and nothing else.
    pub(super) fn keep_recorded(&mut self, owner: &Owner) {
        let entries = self.goal.recorded.get(owner).into_iter().flatten();
        let here: BTreeSet<_> = entries.filter(|e| e.broker == self.broker).cloned().collect();
        if here.is_empty() {
            self.inventory.remove(owner);
        } else {
            self.inventory.insert(owner.clone(), here);
        }
    }

    pub(super) fn step(
        &mut self,
        owner: &Owner,
        verb: Verb,
        summary: String,
        action: A,
    ) -> &mut Step<A> {
        let change = Change { owner: owner.clone(), verb, summary, destructive: false };
        self.steps.push_mut(Step { change, action, receipt: None })
    }

    /// Deletes one of the [`Draft::topics_to_delete`]. It stays in the inventory until it is confirmed
    /// gone.
    pub(super) fn delete_topic(&mut self, owner: &Owner, topic: &desired::Topic, action: A) {
        self.own(owner, TOPIC, &topic.name, "");
        let summary = format!("delete topic {} with all its messages", topic.name);
        self.step(owner, Verb::Delete, summary, action).change.destructive = true;
    }

    /// Stops a Subscription of another namespace from adopting the existing `kind` called `name`,
    /// which Weir has not marked, unless it is recorded for `owner`.
    pub(super) fn check_adoption(
        &self,
        owner: &Owner,
        kind: &'static str,
        name: &str,
    ) -> Result<(), Failure> {
        let client = self.desired().clients.get(&owner.id);
        if client.is_none_or(|client| client.may_adopt(name))
            || self.recorded(owner, kind).any(|entry| entry.name == name)
        {
            return Ok(());
        }
        let message = format!(
            "the {} {name} exists, and Weir has no record of creating it; rename the Subscription, or \
             have the Broker's owner remove that",
            kind.to_lowercase()
        );
        Err(Failure::Stalled(Fault::new(Reason::Conflict, "metadata.name", message)))
    }

    pub(super) fn warn(&mut self, owner: &Owner, warning: Warning) {
        self.warnings.entry(owner.clone()).or_default().push(warning);
    }

    /// Warns of something that `owner` asks for, and that may harm another client of the broker.
    pub(super) fn warn_of_others(&mut self, owner: &Owner, message: String) {
        self.warn(owner, Warning { reason: "AffectsOtherClients", message });
    }

    /// Marks `owner` as failed: its steps are dropped, and its inventory stays as it was.
    pub(super) fn fail(&mut self, owner: &Owner, failure: Failure) {
        self.failures.entry(owner.clone()).or_insert(failure);
    }

    pub(super) fn finish(mut self, driver: Arc<impl Driver<Action = A>>) -> Plan
    where
        A: Send + Sync + 'static,
    {
        let failures = std::mem::take(&mut self.failures);
        for owner in failures.keys() {
            self.keep_recorded(owner);
        }
        let steps = self.steps.into_iter().filter(|s| !failures.contains_key(&s.change.owner));
        let (mut changes, mut receipts, actions): (Vec<_>, Vec<_>, Vec<_>) =
            steps.map(|step| (step.change, step.receipt, step.action)).collect();
        let mut registrations = Vec::new();
        for (change, register) in self.registrations {
            if !failures.contains_key(&change.owner) {
                changes.push(change);
                receipts.push(None);
                registrations.push(register);
            }
        }
        let run = async move || {
            let mut results = driver.apply(actions).await;
            for register in registrations {
                results.push(register().await);
            }
            results
        };
        Plan {
            changes,
            failures,
            warnings: self.warnings,
            inventory: self.inventory,
            receipts,
            run: Box::new(|| Box::pin(run())),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use weir_crds::config::sidecar::Connection;

    use super::*;
    use crate::provision::BrokerError;

    struct Idle;

    impl Driver for Idle {
        type Action = ();

        fn compare(
            &self,
            _: &mut Draft<'_, ()>,
        ) -> impl Future<Output = Result<(), BrokerError>> + Send {
            std::future::ready(Ok(()))
        }

        fn apply(&self, _: Vec<()>) -> impl Future<Output = Vec<Result<(), Failure>>> + Send {
            std::future::ready(Vec::new())
        }
    }

    #[test]
    fn a_newer_inventory_is_refused_untouched() {
        let broker = desired::Broker {
            id: Id::new("shop", "main"),
            admin: Connection::Embedded,
            topics: BTreeMap::new(),
            clients: BTreeMap::new(),
            faulty: BTreeSet::new(),
        };
        let entry = Owned {
            broker: "shop/main".into(),
            kind: "Quota".into(),
            name: "shop_app_1".into(),
            detail: String::new(),
        };
        let owner = Owner::subscription(&Id::new("shop", "app"));
        let recorded = Inventory::from([(owner.clone(), BTreeSet::from([entry]))]);
        let paused = BTreeSet::new();
        let mut draft = Draft::new(Goal { desired: &broker, recorded: &recorded, paused: &paused });
        draft.step(&owner, Verb::Delete, "delete user shop_app_1".into(), ());

        let plan = draft.finish(Arc::new(Idle));
        assert!(plan.failures[&owner].to_string().contains("upgrade Weir"));
        assert_eq!((plan.changes.len(), plan.inventory), (0, recorded));
    }
}
