//! A namespace that uses another's Broker cannot take over users or queues there.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker, Kafka, Project, Tenant,
    broker::document,
    kafka::Tool,
    queues::{Mosquitto, RabbitMq, Solace},
};

use super::queues::apply;

// Weir creates no users on Artemis.
on_brokers!([kafka: Kafka, rabbitmq: RabbitMq, mqtt: Mqtt, solace: Solace]
    a_guest_gets_no_user_or_queue_that_has_its_generated_name);

fn with_guest(t: &Tenant, name: &str) -> String {
    let guest = document("Subscription", &t.name(name), "consume: [{topic: default/orders}]");
    let topic = t.topic("orders", "grants: [{namespace: guest, access: [Consume]}]");
    t.manifests(&[topic, guest.replace("metadata: {", "metadata: {namespace: guest, ")])
}

async fn a_guest_gets_no_user_or_queue_that_has_its_generated_name(broker: Broker) {
    let (t, project) = (broker.tenant().await, Project::new(""));
    let user = format!("guest_{}_1", t.name("user"));
    let queue = format!("guest_{}_default_orders", t.name("queue"));
    match broker {
        Broker::RabbitMq => {
            let (rabbit, login) =
                (RabbitMq::shared().await, json!({"password": "theirs", "tags": ""}));
            rabbit.api(Method::PUT, &format!("users/{user}"), login).await.expect(201);
            rabbit
                .api(Method::PUT, &format!("queues/%2f/{queue}"), json!({"durable": true}))
                .await
                .expect(201);
        }
        Broker::Solace => {
            let solace = Solace::shared().await;
            solace
                .semp(Method::POST, "clientUsernames", json!({"clientUsername": user}))
                .await
                .expect(200);
            solace.semp(Method::POST, "queues", json!({"queueName": queue})).await.expect(200);
        }
        Broker::Kafka => {
            let args = format!(
                "--alter --entity-type users --entity-name {user} \
                 --add-config SCRAM-SHA-512=[password=theirs]"
            );
            Kafka::shared().await.tool(Tool::Configs, &args).await;
        }
        _ => Mosquitto::shared().await.add_user((&user, "theirs"), &[]).await,
    }
    // Kafka has no queues, and MQTT none that anybody but Weir would make.
    let has_queues = matches!(broker, Broker::RabbitMq | Broker::Solace);
    let taken = [("user", user), ("queue", queue)];
    for (kind, name) in taken.iter().take(if has_queues { 2 } else { 1 }) {
        project.write(&with_guest(&t, kind));
        project.run("apply", &[]).await.exited(1).says(&format!("the {kind} {name} exists"));
    }
    apply(&project, &with_guest(&t, "free")).await;
}
