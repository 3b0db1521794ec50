//! Shared helpers for brokers that are provisioned one write at a time.

use std::collections::BTreeSet;

use weir_crds::{
    Fault, Reason,
    config::{desired, sidecar::Login},
};
use weir_dataplane::runtime::net::NetError;

use super::{
    BrokerError, Draft, Failure, Owner, Verb,
    inventory::{QUEUE, USER, fingerprint},
    plan::Step,
};

/// A write, and the resource that it is for.
#[derive(Debug)]
pub(super) struct Write<A> {
    owner: Owner,
    action: A,
}

/// Why a call did not succeed.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum CallError {
    /// The broker is unusable for now, so every call would fail.
    #[error(transparent)]
    Broker(#[from] BrokerError),
    /// The broker rejected this call.
    #[error("{0}")]
    Refused(String),
}

impl From<NetError> for CallError {
    fn from(error: NetError) -> Self {
        match error {
            NetError::Refused(_) => Self::Refused(error.to_string()),
            NetError::Unreachable(_) | NetError::Tls(_) => Self::Broker(error.into()),
        }
    }
}

impl From<CallError> for BrokerError {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Broker(error) => error,
            CallError::Refused(cause) => Self::Unreachable(cause),
        }
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        Self::Retry(error.to_string())
    }
}

pub(super) fn stalled(field: &str, message: String) -> Failure {
    Failure::Stalled(Fault::new(Reason::Unsupported, field, message))
}

/// Makes the writes in order. A resource's writes end at its first failure, so that nothing is
/// removed before its replacement exists.
pub(super) async fn apply_in_order<A, F: Future<Output = Result<(), CallError>>>(
    writes: Vec<Write<A>>,
    execute: impl Fn(A) -> F,
) -> Vec<Result<(), Failure>> {
    let (mut failed, mut outage) = (BTreeSet::new(), None::<CallError>);
    let mut results = Vec::with_capacity(writes.len());
    for Write { owner, action } in writes {
        let result = match &outage {
            Some(outage) => Err(outage.clone()),
            None if failed.contains(&owner) => {
                Err(CallError::Refused("it was not tried".to_owned()))
            }
            None => execute(action).await,
        };
        if let Err(error) = &result {
            outage = matches!(error, CallError::Broker(_)).then(|| error.clone());
            failed.insert(owner);
        }
        results.push(result.map_err(Failure::from));
    }
    results
}

impl<'a, A> Draft<'a, Write<A>> {
    /// The queues that are recorded for `owner`, and that no Subscription asks for any more.
    pub(super) fn abandoned_queues(&self, owner: &Owner) -> Vec<&'a str> {
        let clients = &self.desired().clients;
        let is_in = |client: &desired::Client, name| client.queues().any(|q| q.group == name);
        let recorded = self.recorded(owner, QUEUE).map(|entry| entry.name.as_str());
        // The owner is checked first, which avoids searching the others for nearly every queue.
        let candidates = || clients.get(&owner.id).into_iter().chain(clients.values());
        recorded.filter(|name| !candidates().any(|client| is_in(client, *name))).collect()
    }

    /// Whether `owner` has a fault. An entry may then be missing only for that reason, and its
    /// queue must keep collecting messages.
    pub(super) fn is_faulty(&self, owner: &Owner) -> bool {
        self.desired().faulty.contains(&owner.id)
    }

    /// Fails with `stall`, unless steps were added since there were `steps`. Those then go first.
    /// Either way the inventory stays as it was.
    pub(super) fn stall_after(
        &mut self,
        owner: &Owner,
        steps: usize,
        stall: Failure,
    ) -> Result<(), Failure> {
        self.keep_recorded(owner);
        if self.steps.len() == steps { Err(stall) } else { Ok(()) }
    }

    pub(super) fn write(
        &mut self,
        owner: &Owner,
        verb: Verb,
        summary: String,
        action: impl Into<A>,
    ) -> &mut Step<Write<A>> {
        self.step(owner, verb, summary, Write { owner: owner.clone(), action: action.into() })
    }

    /// Lists again the recorded entries of `kinds` that are named after `queue`.
    pub(super) fn keep_entries(&mut self, owner: &Owner, queue: &str, kinds: &[&'static str]) {
        for kind in kinds {
            for entry in self.recorded(owner, kind).filter(|entry| entry.name == queue) {
                self.own(owner, kind, queue, &entry.detail);
            }
        }
    }

    pub(super) fn delete_queue(
        &mut self,
        owner: &Owner,
        queue: &str,
        with_messages: bool,
        action: impl Into<A>,
    ) {
        let state = if with_messages { " with all its messages" } else { ", which is empty" };
        let step = self.write(owner, Verb::Delete, format!("delete queue {queue}{state}"), action);
        step.change.destructive = with_messages;
    }

    /// Whether `owner` has users on the broker, or should have.
    pub(super) fn has_users(&self, owner: &Owner, client: &desired::Client) -> bool {
        !client.logins.is_empty() || self.recorded(owner, USER).next().is_some()
    }

    /// Creates the user of `login` or sets its password, unless it `exists` with that password.
    pub(super) fn put_user(
        &mut self,
        owner: &Owner,
        login: &Login,
        exists: bool,
        action: impl Into<A>,
    ) {
        let user = &login.username;
        if let (true, Err(failure)) = (exists, self.check_adoption(owner, USER, user)) {
            return self.fail(owner, failure);
        }
        let recorded = self.recorded(owner, USER).find(|entry| entry.name == *user);
        let (known, wanted) = (recorded.map_or("", |entry| &entry.detail), fingerprint(login));
        self.own(owner, USER, user, known);
        let (verb, summary) = match exists {
            true if known == wanted => return,
            true => (Verb::Update, format!("set the password of user {user}")),
            false => (Verb::Create, format!("create user {user}")),
        };
        let receipt = self.entry(USER, user, &wanted);
        self.write(owner, verb, summary, action).receipt = Some(receipt);
    }

    /// Removes the recorded users that `client` no longer has. `removal` gives the write for one
    /// that exists.
    pub(super) fn remove_users(
        &mut self,
        owner: &Owner,
        client: &desired::Client,
        removal: impl Fn(&str) -> Option<A>,
    ) {
        for entry in self.recorded(owner, USER) {
            let is_wanted = client.logins.iter().any(|login| login.username == entry.name);
            if let Some(action) = removal(&entry.name).filter(|_| !is_wanted) {
                self.own(owner, USER, &entry.name, &entry.detail);
                self.write(owner, Verb::Delete, format!("delete user {}", entry.name), action);
            }
        }
    }
}

/// The path of the field `name` of a `consume` entry. The entry's index is not known here.
pub(super) fn consume_field(name: &str) -> String {
    format!("spec.consume[*].{name}")
}
