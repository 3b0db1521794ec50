//! Confirmed producing to RabbitMQ and to Mosquitto.

use serde_json::Value;
use weir_e2e::{
    Broker, Project, Server,
    api::route,
    queues::{ADMIN, QueueBroker, RabbitMq},
    scratch,
};

use crate::{baseline, load::Load, report::Report};

pub(crate) async fn produce(sort: Broker, report: &mut Report) {
    let broker = QueueBroker::start(sort, scratch::host()).await;
    let tenant = broker.tenant();
    let topic = tenant.name("orders");
    let project = Project::new(&match sort {
        // A quorum queue takes the messages.
        Broker::RabbitMq => tenant.loopback(""),
        // A session would keep only some of them, so there is none.
        _ => tenant.manifests(&[
            tenant.topic("orders", "allowUnroutable: true"),
            tenant.subscription("app", "produce: [{topic: orders}]"),
        ]),
    });
    project.run("apply", &[]).await.ok();
    let (work, bare) = match &broker {
        QueueBroker::RabbitMq(rabbit) => {
            ("RabbitMQ, 64 connections", baseline::handler("rabbitmq", &url(rabbit), &topic).await)
        }
        QueueBroker::Mqtt(mosquitto) => {
            mosquitto.add_user(("bare", "bare"), &[&topic]).await;
            let address = mosquitto.listeners[0].to_string();
            ("MQTT, 64 connections", baseline::handler("mqtt", &address, &topic).await)
        }
        QueueBroker::Solace(_) | QueueBroker::Artemis(_) => {
            panic!("only RabbitMQ and Mosquitto are measured")
        }
    };
    let (sidecar, load) = (Server::sidecar(&project, &[]).await, Load::post(64));
    let url = format!("{}{}", sidecar.api.url(), route("orders", "messages"));
    let run = async |url, server| load.checked(url, server, async || arrived(&broker).await).await;
    let weir = ("Weir", async || run(&url, sidecar.process.id()).await);
    report.compare(work, weir, ("bare", async || run(&bare.url, bare.process.id()).await)).await;
}

/// lapin takes a URL that ends in a slash to name no virtual host.
fn url(rabbit: &RabbitMq) -> String {
    rabbit.urls().0 + "%2f"
}

/// The broker's own count.
async fn arrived(broker: &QueueBroker) -> f64 {
    match broker {
        QueueBroker::RabbitMq(rabbit) => {
            let queues = rabbit.get("queues?columns=name").await.unwrap_or(Value::Null);
            let connection =
                lapin::Connection::connect(&url(rabbit), lapin::ConnectionProperties::default())
                    .await
                    .unwrap();
            let channel = connection.create_channel().await.unwrap();
            let passive =
                lapin::options::QueueDeclareOptions { passive: true, ..Default::default() };
            let name = queues[0]["name"].as_str().unwrap().into();
            channel
                .queue_declare(name, passive, lapin::types::FieldTable::default())
                .await
                .unwrap()
                .message_count()
                .into()
        }
        QueueBroker::Mqtt(mosquitto) => {
            let args = "-t $SYS/broker/publish/messages/received -C 1";
            mosquitto.client("mosquitto_sub", ADMIN, args).await.ok().trim().parse().unwrap()
        }
        QueueBroker::Solace(_) | QueueBroker::Artemis(_) => 0.0,
    }
}
