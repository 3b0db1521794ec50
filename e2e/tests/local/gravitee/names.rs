//! Gravitee's own names on brokers.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker, Kafka, Project, Server, Tenant,
    broker::document,
    eventually,
    kafka::Tool,
    queues::{Mosquitto, RabbitMq, Solace},
};

use super::{CLIENT, both_ways, endpoint, publish, read, topics};
use crate::{conformance::queues::own_name, gateway::assert_has};

on_every_broker!(groups_and_queues_have_gravitees_names);
on_logs!(a_group_keeps_its_position);

/// A UUID that no other tenant has.
fn uuid(tenant: &Tenant) -> String {
    let number =
        tenant.prefix.bytes().fold(0_u32, |sum, byte| sum.wrapping_mul(131) ^ u32::from(byte));
    format!("{number:08x}-0000-4000-8000-000000000000")
}

fn moved(t: &Tenant, consume: &str) -> String {
    let gravitee = format!("gravitee: {{subscriptionId: {}}}, serviceAccountName", uuid(t));
    topics(t, "", &[("orders", consume)]).replace("serviceAccountName", &gravitee) + &shop(t)
}

fn shop(t: &Tenant) -> String {
    endpoint(t, "shop", &json!({}), &json!({"routes": both_ways("/orders", "orders")}))
}

async fn groups_and_queues_have_gravitees_names(broker: Broker) {
    let t = broker.tenant().await;
    let (id, dev) = (uuid(&t), Server::dev(&moved(&t, "qos: Auto")).await);
    let blue = dev.api.with_header(CLIENT, "my_app");
    blue.get("/orders").await.expect(200);
    publish(&dev.api, "/orders", "first").await;
    for api in [&dev.api, &blue] {
        assert_eq!(read(api, "/orders", 1).await, ["first"]);
    }
    assert_eq!(dev.api.get("/orders").await.header(CLIENT), Some(&*id));

    let identifiers = [id.clone(), format!("my_app-{id}")];
    let queues =
        identifiers.clone().map(|identifier| format!("gravitee%2Fgio-gateway%2F{identifier}"));
    match broker {
        // Its groups show only by their positions, which the next case goes by.
        // Neither has an API that shows its groups.
        Broker::Embedded | Broker::Artemis => {}
        Broker::Kafka => {
            let _member = super::events(&blue, "/orders").await;
            let args = format!("--describe --members --group {}", identifiers[1]);
            assert_has(
                &Kafka::shared().await.tool(Tool::Groups, &args).await,
                &["gio-apim-consumer-"],
            );
        }
        Broker::RabbitMq => {
            let (rabbit, user) = (RabbitMq::shared().await, own_name(&t, "app", "1"));
            for queue in queues {
                assert!(rabbit.get(&format!("queues/%2f/{queue}")).await.is_some(), "{queue}");
            }
            let _member = super::events(&blue, "/orders").await;
            eventually("both connections to be listed", async || {
                let all = rabbit.get("connections").await.unwrap();
                let own = all.as_array().unwrap().iter().filter(|one| one["user"] == user);
                let names: String = own.map(|one| one["client_properties"].to_string()).collect();
                names.contains("\"gio-apim-producer-") && names.contains("\"gio-apim-consumer-")
            })
            .await;
        }
        Broker::Mqtt => {
            let mosquitto = Mosquitto::shared().await;
            let role = mosquitto.secured("roles", &own_name(&t, "app", "1")).unwrap();
            for identifier in identifiers {
                assert_has(&role, &[&format!("$share/{identifier}/{}", t.name("orders"))]);
            }
            assert_has(&mosquitto.process.log(), &["as gio-apim-client-"]);
        }
        Broker::Solace => {
            for queue in queues {
                assert!(
                    Solace::shared().await.get(&format!("queues/{queue}")).await.is_some(),
                    "{queue}"
                );
            }
        }
    }
}

async fn a_group_keeps_its_position(broker: Broker) {
    let t = broker.tenant().await;
    let before = format!("group: my_app-{}", uuid(&t));
    let mut dev = Server::dev(&(topics(&t, "", &[("orders", &before)]) + &shop(&t))).await;
    publish(&dev.api, "/orders", "old").await;
    assert_eq!(read(&dev.api, "/orders", 1).await, ["old"]);
    assert!(dev.process.terminate().await.success());

    dev.project.write(&moved(&t, ""));
    dev.restart().await;
    publish(&dev.api, "/orders", "new").await;
    assert_eq!(read(&dev.api.with_header(CLIENT, "my_app"), "/orders", 1).await, ["new"]);
}

#[tokio::test]
async fn a_queue_keeps_its_backlog() {
    let (t, rabbit) = (Broker::RabbitMq.tenant().await, RabbitMq::shared().await);
    let queue = format!("gravitee/gio-gateway/my_app-{}", uuid(&t));
    let path = format!("queues/%2f/{}", queue.replace('/', "%2F"));
    rabbit.api(Method::PUT, &path, json!({"durable": true})).await.expect(201);
    let message = json!({"routing_key": queue, "payload": "waiting", "payload_encoding": "string", "properties": {}});
    rabbit.api(Method::POST, "exchanges/%2f/amq.default/publish", message).await.expect(200);

    let dev = Server::dev(&moved(&t, "qos: Auto")).await;
    assert_eq!(read(&dev.api.with_header(CLIENT, "my_app"), "/orders", 1).await, ["waiting"]);
}

#[tokio::test]
async fn no_other_subscription_gets_a_name_that_ends_in_the_id() {
    let t = Tenant::new(document("Broker", "main", "embedded: {}, allowedNamespaces: {}"));
    let id = uuid(&t);
    let other = |namespace: &str, spec: &str, entry: &str| {
        let topic = document("Topic", "own", "brokerRef: {name: main, namespace: default}");
        let client =
            document("Subscription", "zed", &format!("consume: [{{topic: own, {entry}}}], {spec}"));
        (topic + &client).replace("metadata: {", &format!("metadata: {{namespace: {namespace}, "))
    };
    let (same, unused) = (
        format!("gravitee: {{subscriptionId: {id}}}"),
        "gravitee: {subscriptionId: ffffffff-0000-4000-8000-000000000000}",
    );
    for (intruder, fault) in [
        (other("guest", unused, ""), "guestPrefix"),
        (other("guest", &same, ""), "guestPrefix"),
        (other("default", &same, ""), "has this id"),
        (other("guest", "", &format!("group: guest.blue-{id}")), "ends in the Gravitee id"),
    ] {
        Project::new(&(moved(&t, "") + &intruder)).run("check", &[]).await.exited(1).says(fault);
    }
    Project::new(&(moved(&t, "") + &other("default", unused, ""))).run("check", &[]).await.ok();
}
