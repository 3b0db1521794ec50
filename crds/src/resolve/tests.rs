use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::{Reason, config::sidecar::Connection};

/// Resources that are added one by one, each a second younger than the one before.
#[derive(Default)]
struct Fixture {
    resources: Resources,
    added: u32,
}

impl Fixture {
    /// A managed Kafka Broker `infra/main` that admits every namespace.
    fn with_kafka() -> Self {
        let mut fixture = Self::default();
        let spec = json!({
            "kafka": {"bootstrapServers": ["kafka:9092"]},
            "adminSecretName": "admin",
            "allowedNamespaces": {},
        });
        fixture.add(Kind::Broker, "infra/main", spec);
        let data = [("username", "admin\n"), ("password", "top-secret\n")]
            .map(|(key, value)| (key.to_owned(), value.to_owned().into()));
        fixture.resources.secrets.insert(id("infra/admin"), data.into());
        fixture
    }

    fn add(&mut self, kind: Kind, name: &str, spec: Value) {
        self.added += 1;
        let id = id(name);
        let created = format!("2026-01-01T00:00:{:02}Z", self.added);
        let mut object = json!({
            "apiVersion": "weir.dev/v1",
            "kind": kind,
            "metadata": {"namespace": id.namespace, "name": id.name, "creationTimestamp": created},
        });
        object["spec"] = spec;
        let all = &mut self.resources;
        match kind {
            Kind::Broker => drop(all.brokers.insert(id, parse(object))),
            Kind::Topic => drop(all.topics.insert(id, parse(object))),
            Kind::Subscription => drop(all.subscriptions.insert(id, parse(object))),
            Kind::ApiEndpoint => drop(all.endpoints.insert(id, parse(object))),
        }
    }

    fn topic(&mut self, name: &str, mut spec: Value) {
        spec["brokerRef"] = json!({"name": "main", "namespace": "infra"});
        self.add(Kind::Topic, name, spec);
    }

    fn subscription(&mut self, name: &str, mut spec: Value) {
        spec["serviceAccountName"] = id(name).name.into();
        self.add(Kind::Subscription, name, spec);
    }

    fn resolve(&self) -> Resolution {
        resolve(&self.resources, Host::Cluster, &RootKey::new(b"test"))
    }

    fn faults(&self) -> Vec<(String, Reason, String)> {
        let resolution = self.resolve();
        resolution.faults().map(|(_, id, f)| (id.to_string(), f.reason, f.field.clone())).collect()
    }

    fn config_of(&self, service_account: &str) -> sidecar::Config {
        let labels = [("app".to_owned(), "shop".to_owned())].into();
        self.resolve()
            .sidecar_config(&Workload::Pod { service_account: id(service_account), labels })
    }
}

fn id(name: &str) -> Id {
    Id::parse(name, "default")
}

fn parse<K: serde::de::DeserializeOwned>(object: Value) -> Arc<K> {
    serde_json::from_value(object).unwrap()
}

fn fault(id: &str, reason: Reason, field: &str) -> (String, Reason, String) {
    (id.to_owned(), reason, field.to_owned())
}

#[test]
fn a_sidecar_gets_its_own_user_and_nothing_of_anyone_else() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("shop/orders", json!({}));
    fixture.subscription("shop/billing", json!({"consume": [{"topic": "orders"}]}));
    fixture.subscription("shop/web", json!({"produce": [{"topic": "orders"}]}));
    assert_eq!(fixture.faults(), []);

    let config = fixture.config_of("shop/billing");
    let [billing] = &config.subscriptions[..] else { panic!("{config:?}") };
    assert_eq!(billing.consume[0].source.name, "shop.orders");
    let Connection::Kafka(kafka) = &billing.connections["infra/main"] else { panic!() };
    let logins = fixture.resolve().brokers()[&id("infra/main")].clients[&billing.id].logins.clone();
    assert_eq!(logins, [kafka.login.clone().unwrap()]);

    let text = serde_json::to_string(&config).unwrap();
    assert!(!text.contains("top-secret") && !text.contains("shop_web"), "{text}");
    assert_eq!(fixture.config_of("finance/billing"), sidecar::Config::default());
}

#[test]
fn a_missing_topic_costs_only_its_own_entry() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("shop/orders", json!({}));
    fixture
        .subscription("shop/web", json!({"produce": [{"topic": "ordres"}, {"topic": "orders"}]}));
    assert_eq!(fixture.faults(), [fault("shop/web", Reason::NotFound, "spec.produce[0].topic")]);
    let message = fixture.resolve().faults().next().unwrap().2.message.clone();
    assert!(message.ends_with(r#"Did you mean "orders"?"#), "{message}");
    assert_eq!(fixture.config_of("shop/web").subscriptions[0].produce.len(), 1);
}

#[test]
fn a_missing_admin_secret_stops_provisioning_but_not_serving() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("shop/orders", json!({}));
    fixture.subscription("shop/web", json!({"produce": [{"topic": "orders"}]}));
    let before = fixture.config_of("shop/web");
    fixture.resources.secrets.clear();
    assert_eq!(
        fixture.faults(),
        [fault("infra/main", Reason::SecretNotFound, "spec.adminSecretName")]
    );
    assert!(fixture.resolve().brokers().is_empty());
    assert_eq!(fixture.config_of("shop/web"), before);
}

#[test]
fn another_namespace_needs_a_grant_for_that_access() {
    let mut fixture = Fixture::with_kafka();
    fixture
        .topic("shop/orders", json!({"grants": [{"namespace": "finance", "access": ["Consume"]}]}));
    let both =
        json!({"produce": [{"topic": "shop/orders"}], "consume": [{"topic": "shop/orders"}]});
    fixture.subscription("finance/audit", both);
    fixture.subscription("hr/spy", json!({"consume": [{"topic": "shop/orders"}]}));
    let expected = [
        fault("finance/audit", Reason::NotGranted, "spec.produce[0].topic"),
        fault("hr/spy", Reason::NotGranted, "spec.consume[0].topic"),
    ];
    assert_eq!(fixture.faults(), expected);
    assert_eq!(fixture.config_of("finance/audit").subscriptions[0].consume.len(), 1);
    assert!(fixture.config_of("hr/spy").subscriptions[0].connections.is_empty());
}

#[test]
fn a_broker_admits_only_the_namespaces_that_it_selects() {
    let mut fixture = Fixture::default();
    let kafka = json!({"bootstrapServers": ["kafka:9092"]});
    let selector = json!({"matchLabels": {"team": "shop"}});
    fixture.add(Kind::Broker, "infra/main", json!({"kafka": kafka, "allowedNamespaces": selector}));
    fixture.resources.namespaces.insert("shop".into(), [("team".into(), "shop".into())].into());
    fixture.topic("shop/orders", json!({}));
    fixture.topic("hr/staff", json!({}));
    assert_eq!(fixture.faults(), [fault("hr/staff", Reason::NotGranted, "spec.brokerRef")]);
}

#[test]
fn a_guest_stays_under_its_prefix() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("hr/theirs", json!({"topicName": "shop.orders"}));
    fixture.topic("hr/staff", json!({"topicName": "hr.staff"}));
    fixture.topic("infra/offsets", json!({"topicName": "__consumer_offsets"}));
    fixture.subscription("hr/app", json!({"consume": [{"topic": "staff", "group": "billing"}]}));
    let expected = [
        fault("hr/theirs", Reason::Invalid, "spec.topicName"),
        fault("infra/offsets", Reason::Invalid, "spec.topicName"),
        fault("hr/app", Reason::Invalid, "spec.consume[0].group"),
    ];
    assert_eq!(fixture.faults(), expected);
}

#[test]
fn not_even_the_owner_of_a_broker_can_name_another_namespaces_group() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("infra/logs", json!({}));
    fixture.subscription("shop/billing", json!({}));
    let entry = json!({"topic": "logs", "group": "shop_billing_orders"});
    fixture.subscription("infra/app", json!({"consume": [entry]}));
    assert_eq!(fixture.faults(), [fault("infra/app", Reason::Conflict, "spec.consume[0].group")]);
}

#[test]
fn a_namespace_with_no_way_to_a_broker_takes_no_group_from_its_owner() {
    let mut fixture = Fixture::default();
    fixture.add(Kind::Broker, "infra/main", json!({"kafka": {"bootstrapServers": ["kafka:9092"]}}));
    fixture.topic("infra/logs", json!({}));
    let entry = json!({"topic": "logs", "group": "shop_billing_v1"});
    fixture.subscription("infra/app", json!({"consume": [entry]}));
    fixture.subscription("shop/billing", json!({}));
    assert_eq!(fixture.faults(), []);

    fixture.topic("infra/v1", json!({"grants": [{"namespace": "shop", "access": ["Consume"]}]}));
    assert_eq!(fixture.faults(), [fault("infra/app", Reason::Conflict, "spec.consume[0].group")]);
}

#[test]
fn a_group_is_no_step_in_a_path() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("infra/logs", json!({}));
    fixture.subscription("infra/app", json!({"consume": [{"topic": "logs", "group": ".."}]}));
    assert_eq!(fixture.faults(), [fault("infra/app", Reason::Invalid, "spec.consume[0].group")]);
}

#[test]
fn the_older_topic_keeps_a_name() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("infra/z-older", json!({"topicName": "logs"}));
    fixture.topic("infra/logs", json!({}));
    assert_eq!(fixture.faults(), [fault("infra/logs", Reason::Conflict, "spec.topicName")]);
    let topics = fixture.resolve().brokers()[&id("infra/main")].topics.clone();
    assert_eq!(topics.into_keys().collect::<Vec<_>>(), [id("infra/z-older")]);
}

#[test]
fn the_embedded_log_is_refused_in_a_cluster() {
    let mut fixture = Fixture::default();
    fixture.add(Kind::Broker, "infra/main", json!({"embedded": {}}));
    fixture.topic("infra/logs", json!({}));
    let expected = [
        fault("infra/main", Reason::Unsupported, "spec.embedded"),
        fault("infra/logs", Reason::DependencyNotReady, "spec.brokerRef"),
    ];
    assert_eq!(fixture.faults(), expected);
}

#[test]
fn the_older_endpoint_keeps_a_route_on_pods_that_both_select() {
    let mut fixture = Fixture::with_kafka();
    fixture.topic("shop/orders", json!({}));
    fixture.subscription("shop/web", json!({"produce": [{"topic": "orders"}]}));
    for (name, app, path) in
        [("z", "shop", "/o/{a}"), ("b", "shop", "/o/{b}"), ("c", "other", "/o/{c}")]
    {
        let spec = json!({
            "podSelector": {"matchLabels": {"app": app}},
            "subscriptions": ["web"],
            "routes": [{"path": path, "produce": {"topic": "orders"}}],
        });
        fixture.add(Kind::ApiEndpoint, &format!("shop/{name}"), spec);
    }
    assert_eq!(fixture.faults(), [fault("shop/b", Reason::Conflict, "spec.routes[0].path")]);
    let endpoints = fixture.config_of("shop/web").endpoints;
    let paths: Vec<_> = endpoints.iter().flat_map(|e| &e.routes).map(|route| &route.path).collect();
    assert_eq!(paths, ["/o/{a}"]);
}
