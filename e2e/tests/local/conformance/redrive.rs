//! A dead letter goes back to the entry that failed it, or stays where it is.

use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Server, Tenant,
    api::texts,
    process::Output,
    queues::{ADMIN, QueueBroker},
    weir,
};

use super::{queues::login_of, settle};

on_every_broker!(a_dead_letter_can_go_back_to_only_the_subscription_that_failed_it);
on_queues!(a_dead_letter_keeps_its_address_and_stays_if_that_leads_nowhere);

/// `app` fails messages of `orders`, `audit` reads them too, and `ops` sends dead letters back.
fn manifests(tenant: &Tenant, app: &str, audit: &str) -> String {
    let app =
        format!("consume: [{{topic: orders, deadLetterTopic: dead, maxDeliveries: 1, {app}}}]");
    tenant.manifests(&[
        tenant.topic("orders", ""),
        tenant.topic("dead", ""),
        tenant.subscription("app", &app),
        tenant.subscription("audit", &format!("consume: [{{topic: orders, {audit}}}]")),
        tenant.subscription("ops", "produce: [{topic: orders}], consume: [{topic: dead}]"),
    ])
}

async fn redrive(dev: &Server, flags: &str) -> Output {
    let command = format!("redrive dead --count 1 --url {} {flags}", dev.api.url());
    weir(&command.split_whitespace().collect::<Vec<_>>(), "").await
}

/// Takes one message of `orders`, and settles it with `action`.
async fn take(api: &Api, action: &str) -> Value {
    let mut polled = api.receive("orders", 1).await;
    settle(api, action, &polled, json!({})).await.expect(204);
    polled.remove(0)
}

async fn a_dead_letter_can_go_back_to_only_the_subscription_that_failed_it(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&manifests(&tenant, "", "")).await;
    let [app, audit] =
        ["app", "audit"].map(|it| dev.api.with_header("weir-subscription", &tenant.name(it)));
    dev.api.produce("orders", "failed once").await.expect(200);
    take(&audit, "ack").await;
    take(&app, "nack").await;
    dev.process.logged("was dead-lettered", 1).await;

    redrive(&dev, "--only-failed --idle 1m").await.exited(0).says("sent 1 message back");
    let again = take(&app, "ack").await;
    assert_eq!((&again["text"], &again["headers"]), (&json!("failed once"), &json!({})));
    dev.api.produce("orders", "next").await.expect(200);
    assert_eq!(texts(&[take(&audit, "ack").await]), ["next"]);
}

async fn a_dead_letter_keeps_its_address_and_stays_if_that_leads_nowhere(broker: Broker) {
    let tenant = broker.tenant().await;
    let topic = tenant.name("orders");
    let address = |last: &str| match broker {
        Broker::RabbitMq => format!("order.{last}"),
        _ => format!("{topic}/{last}"),
    };
    let (field, any) = match broker {
        Broker::RabbitMq => ("rabbitmq: {routingKeys", "#"),
        Broker::Mqtt | Broker::Artemis => ("mqtt: {topicFilters", "#"),
        _ => ("solace: {topicSubscriptions", ">"),
    };
    let reading = |last: &str| format!("{field}: ['{}']}}", address(last));
    let mut dev = Server::dev(&manifests(&tenant, &reading("paid"), &reading(any))).await;
    let (app, paid) =
        (dev.api.with_header("weir-subscription", &tenant.name("app")), address("paid"));
    let [user, password] = login_of(&dev.project, "ops").await;
    let published = match QueueBroker::shared(broker).await {
        QueueBroker::RabbitMq(it) => it.client(ADMIN, &["publish", &topic, &paid, "x"]).await,
        QueueBroker::Solace(it) => it.client((&user, &password), &["publish", &paid, "x"]).await,
        QueueBroker::Artemis(it) => {
            it.client("mosquitto_pub", &format!("-q 1 -t {paid} -m x")).await
        }
        QueueBroker::Mqtt(it) => {
            it.client("mosquitto_pub", (&user, &password), &format!("-q 1 -t {paid} -m x")).await
        }
    };
    published.ok();
    let first = take(&app, "nack").await;
    dev.process.logged("was dead-lettered", 1).await;
    redrive(&dev, "--idle 1m").await.exited(0).says("sent 1 message back");
    assert_eq!(take(&app, "nack").await["metadata"], first["metadata"]);

    // The broker would still confirm it, since `audit` takes everything.
    dev.reload(&manifests(&tenant, &reading("sent"), &reading(any))).await;
    redrive(&dev, "--idle 5s").await.exited(1).says("sent 0 messages").says("would not reach");
    redrive(&dev, &format!("--idle 1m --address {}", address("sent"))).await.ok();
    assert_eq!(take(&app, "ack").await["text"], "x");
}
