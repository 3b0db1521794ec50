//! The data path's promises, written once and run on every broker that can keep them.
//!
//! A case is an `async fn` that takes a [`Broker`]. One of the macros below makes a test of it for
//! each broker, named `conformance::FILE::CASE::BROKER`.

macro_rules! on_brokers {
    ($brokers:tt $($case:ident),+ $(,)?) => { $(on_brokers!(@case $case $brokers);)+ };
    (@case $case:ident [$($name:ident: $broker:ident),+]) => {
        mod $case {
            $(on_brokers!(@test $case $name $broker);)+
        }
    };
    (@test $case:ident artemis Artemis) => {
        #[tokio::test]
        #[ignore = "a busy Artemis sometimes stops answering a connection; see docs/brokers/mqtt.md"]
        async fn artemis() {
            super::$case(weir_e2e::Broker::Artemis).await;
        }
    };
    (@test $case:ident $name:ident $broker:ident) => {
        #[tokio::test]
        async fn $name() {
            super::$case(weir_e2e::Broker::$broker).await;
        }
    };
}

/// Defines `$name!` for the brokers of a list, and a test that they are exactly those which
/// `$rule` picks from the table of capabilities.
macro_rules! brokers_where {
    ($d:tt $name:ident, $rule:expr, [$($test:ident: $broker:ident),+]) => {
        macro_rules! $name {
            ($d($d cases:tt)+) => { on_brokers!([$($test: $broker),+] $d($d cases)+); };
        }

        #[test]
        fn $name() {
            let picked: Vec<_> = BrokerType::ALL.into_iter().filter(|broker| $rule(*broker)).collect();
            let mut listed = vec![$(Broker::$broker.declared()),+];
            listed.dedup();
            assert_eq!(picked, listed);
        }
    };
}

brokers_where!($ on_every_broker, |_| true,
    [embedded: Embedded, kafka: Kafka, rabbitmq: RabbitMq, mqtt: Mqtt, artemis: Artemis, solace: Solace]);
brokers_where!($ on_logs, |broker: BrokerType| broker.can(Capability::Replay),
    [embedded: Embedded, kafka: Kafka]);
brokers_where!($ on_queues, |broker: BrokerType| !broker.can(Capability::Replay),
    [rabbitmq: RabbitMq, mqtt: Mqtt, artemis: Artemis, solace: Solace]);
brokers_where!($ on_servers, |broker: BrokerType| broker.can(Capability::Replicas),
    [kafka: Kafka, rabbitmq: RabbitMq, mqtt: Mqtt, artemis: Artemis, solace: Solace]);
brokers_where!($ on_unlimited_waiting, BrokerType::stores_all_waiting,
    [embedded: Embedded, rabbitmq: RabbitMq, mqtt: Mqtt, artemis: Artemis, solace: Solace]);
brokers_where!($ on_topic_levels, |broker: BrokerType| broker.can(Capability::TopicLevels),
    [mqtt: Mqtt, artemis: Artemis, solace: Solace]);

mod addressing;
pub(crate) mod dead_letters;
pub(crate) mod demand;
mod guests;
mod leases;
mod logins;
mod messages;
mod observing;
mod positions;
mod pushing;
pub(crate) mod queues;
mod redrive;
mod replicas;
pub(crate) mod schemas;
mod selecting;
mod streams;
mod waiting;

use std::time::Duration;

use serde_json::{Value, json};
use weir_crds::{BrokerType, Capability};
use weir_e2e::{
    Api, Broker, Response, Server,
    api::{receipts, route},
};

/// `weir dev` with the Topic `orders`, consumed with the further fields `consume`.
pub(crate) async fn loopback(broker: Broker, consume: &str) -> Server {
    Server::dev(&broker.tenant().await.loopback(consume)).await
}

/// Publishes `texts` to `orders` as one batch.
pub(crate) async fn publish<T: ToString>(api: &Api, texts: impl IntoIterator<Item = T>) {
    let messages: Vec<_> =
        texts.into_iter().map(|text| json!({"text": text.to_string()})).collect();
    api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
}

/// Calls `action` on messages of `orders`, with the fields of `more` beside the receipts.
pub(crate) async fn settle(api: &Api, action: &str, messages: &[Value], more: Value) -> Response {
    let mut body = receipts(messages);
    body.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
    api.post(&route("orders", action), &body).await
}

/// Shows that `orders` has nothing more to give: a message published now is the next to come.
pub(crate) async fn assert_drained(api: &Api) {
    publish(api, ["marker"]).await;
    let next = api.receive("orders", 1).await;
    assert_eq!(next[0]["text"], "marker");
    if next[0]["receipt"].is_string() {
        api.ack("orders", &next).await.expect(204);
    }
    assert_eq!(api.poll("orders", 100, Duration::ZERO).await, [] as [Value; 0]);
}
