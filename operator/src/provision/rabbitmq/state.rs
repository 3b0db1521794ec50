//! Reads the current state of a RabbitMQ virtual host.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::OnceLock,
};

use fancy_regex::Regex;
use serde::Deserialize;
use serde_json::Value;
use weir_crds::resources::Binding;

use super::{Draft, RabbitMq};
use crate::provision::{rest::escape, sequential::CallError};

#[derive(Deserialize)]
pub(super) struct Exchange {
    name: String,
    #[serde(rename = "type")]
    pub(super) kind: String,
    pub(super) durable: bool,
    pub(super) auto_delete: bool,
    pub(super) internal: bool,
}

#[derive(Deserialize)]
pub(super) struct Queue {
    name: String,
    #[serde(default)]
    pub(super) durable: bool,
    #[serde(default)]
    pub(super) auto_delete: bool,
    #[serde(default, rename = "type")]
    pub(super) kind: String,
    #[serde(default)]
    pub(super) arguments: Value,
}

#[derive(Deserialize)]
struct ListedBinding {
    source: String,
    destination: String,
    destination_type: String,
    routing_key: String,
    arguments: Value,
    properties_key: String,
}

#[derive(Deserialize)]
pub(super) struct Policy {
    pub(super) name: String,
    pub(super) pattern: String,
    pub(super) definition: Value,
    #[serde(default)]
    pub(super) priority: i64,
    #[serde(default, rename = "apply-to")]
    apply_to: String,
    /// It is compiled when first needed. RabbitMQ's patterns may look ahead.
    #[serde(skip)]
    compiled: OnceLock<Option<Regex>>,
}

impl Policy {
    fn matches(&self, queue: &str) -> bool {
        let pattern = self.compiled.get_or_init(|| Regex::new(&self.pattern).ok());
        pattern.as_ref().is_some_and(|pattern| pattern.is_match(queue).unwrap_or(false))
    }
}

#[derive(Deserialize)]
struct User {
    name: String,
}

#[derive(Debug, PartialEq, Eq, Deserialize, serde::Serialize)]
pub(super) struct Permissions {
    pub(super) configure: String,
    pub(super) write: String,
    pub(super) read: String,
}

#[derive(Deserialize)]
struct Grant {
    user: String,
    #[serde(flatten)]
    permissions: Permissions,
}

/// The users, with their permissions in the virtual host.
pub(super) struct Users {
    pub(super) names: BTreeSet<String>,
    pub(super) permissions: BTreeMap<String, Permissions>,
}

pub(super) struct State {
    pub(super) exchanges: BTreeMap<String, Exchange>,
    pub(super) queues: BTreeMap<String, Queue>,
    /// Each queue's bindings, with the key that deletes each.
    bindings: BTreeMap<String, Vec<(Binding, String)>>,
    /// For each exchange, the exchanges that it is bound to.
    sources: BTreeMap<String, Vec<String>>,
    pub(super) policies: BTreeMap<String, Policy>,
    /// The operator policies that set `delivery-limit`.
    delivery_limits: Vec<Policy>,
    /// `None` where access is unmanaged, since Weir may then lack the right to list them.
    pub(super) users: Option<Result<Users, CallError>>,
}

impl State {
    pub(super) async fn read(rabbit: &RabbitMq, draft: &Draft<'_>) -> Result<Self, CallError> {
        let all = |collection| format!("{}?disable_stats=true", rabbit.path(collection, &[]));
        let (exchanges, queues, listed, policies, imposed) = tokio::try_join!(
            rabbit.list::<Exchange>(all("exchanges")),
            rabbit
                .list::<Queue>(all("queues") + "&columns=name,type,durable,auto_delete,arguments"),
            rabbit.list::<ListedBinding>(all("bindings")),
            rabbit.list::<Policy>(all("policies")),
            // A proxy or a user's tags may hide these, which must not stop the rest.
            async { Ok(rabbit.list::<Policy>(all("operator-policies")).await.unwrap_or_default()) },
        )?;
        let mut bindings: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let mut sources: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for found in listed {
            if found.destination_type != "queue" {
                sources.entry(found.destination).or_default().push(found.source);
                continue;
            }
            let arguments = found.arguments.as_object().into_iter().flatten();
            let text = |value: &Value| value.as_str().map_or(value.to_string(), str::to_owned);
            let arguments = arguments.map(|(name, value)| (name.clone(), text(value))).collect();
            let binding = Binding { exchange: found.source, key: found.routing_key, arguments };
            bindings.entry(found.destination).or_default().push((binding, found.properties_key));
        }
        let has_users =
            draft.clients().iter().any(|(owner, client)| draft.has_users(owner, client));
        let limiting =
            imposed.into_iter().filter(|found| found.definition["delivery-limit"].is_u64());
        Ok(Self {
            delivery_limits: limiting.collect(),
            exchanges: exchanges.into_iter().map(|found| (found.name.clone(), found)).collect(),
            queues: queues.into_iter().map(|found| (found.name.clone(), found)).collect(),
            bindings,
            sources,
            policies: policies.into_iter().map(|found| (found.name.clone(), found)).collect(),
            users: if has_users { Some(Users::read(rabbit).await) } else { None },
        })
    }

    /// The name of an operator policy that limits the deliveries of `queue`.
    pub(super) fn delivery_limit_on(&self, queue: &str) -> Option<&str> {
        self.delivery_limits.iter().find(|it| it.matches(queue)).map(|it| it.name.as_str())
    }

    /// The policy that would apply to `queue` if there were none of Weir's.
    pub(super) fn foreign_policy_on(&self, queue: &str) -> Option<&Policy> {
        let own_kind = format!("{}_queues", self.queues.get(queue)?.kind);
        let applying = self.policies.values().filter(|policy| {
            !policy.name.starts_with("weir_")
                && ["all", "queues", &own_kind].contains(&&*policy.apply_to)
                && policy.matches(queue)
        });
        applying.max_by_key(|policy| policy.priority)
    }

    pub(super) fn bindings_of(&self, queue: &str) -> impl Iterator<Item = &Binding> {
        self.bindings.get(queue).into_iter().flatten().map(|(binding, _)| binding)
    }

    /// Whether `to` is the exchange `from`, or gets its messages through other bindings.
    pub(super) fn leads_to(&self, from: &str, to: &str) -> bool {
        let (mut seen, mut next) = (BTreeSet::from([to]), vec![to]);
        while let Some(exchange) = next.pop() {
            let sources = self.sources.get(exchange).into_iter().flatten().map(String::as_str);
            next.extend(sources.filter(|source| seen.insert(source)));
        }
        seen.contains(from)
    }

    /// The key that deletes `binding` from `queue`, if it is there.
    pub(super) fn binding_key(&self, queue: &str, binding: &Binding) -> Option<&str> {
        let mut all = self.bindings.get(queue)?.iter();
        all.find(|(found, _)| found == binding).map(|(_, key)| key.as_str())
    }
}

impl Users {
    async fn read(rabbit: &RabbitMq) -> Result<Self, CallError> {
        let grants = format!("vhosts/{}/permissions", escape(&rabbit.settings.vhost));
        let (users, grants) = tokio::try_join!(
            rabbit.list::<User>("users?columns=name".to_owned()),
            rabbit.list::<Grant>(grants)
        )?;
        Ok(Self {
            names: users.into_iter().map(|user| user.name).collect(),
            permissions: grants.into_iter().map(|grant| (grant.user, grant.permissions)).collect(),
        })
    }
}
