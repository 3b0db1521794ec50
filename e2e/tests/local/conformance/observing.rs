//! Traces and metrics, which must mean the same on every broker.

use serde_json::json;
use weir_e2e::{
    Broker, Project, Server,
    api::route,
    scratch,
    stand_in::App,
    telemetry::{Collector, reaches, sum},
};

use super::{dead_letters::with_dead_letters, publish, settle};
use crate::telemetry::{CALLER, TRACE, traceparent};

on_every_broker!(
    a_trace_runs_from_a_producer_to_a_push_and_a_poll,
    the_metrics_follow_messages_on_their_way,
);

async fn a_trace_runs_from_a_producer_to_a_push_and_a_poll(broker: Broker) {
    let (tenant, address) = (broker.tenant().await, scratch::address());
    let protocol = if broker == Broker::Kafka { "grpc" } else { "http/protobuf" };
    let (collector, mut app) =
        (Collector::start(protocol, scratch::host()).await, App::listen(address).await);
    let pushed = format!("consume: [{{topic: orders, push: {{url: 'http://{address}/'}}}}]");
    let project = Project::new(&(tenant.loopback("") + &tenant.subscription("hook", &pushed)));
    let dev = Server::dev_in(&project.with_environment(&collector.environment())).await;

    let producer =
        dev.api.with_header("traceparent", &traceparent()).with_header("tracestate", "shop=1");
    let stored = producer.produce("orders", "a secret payload").await.expect(200);
    let call = app.next().await;
    let [_, trace, parent, "01"] = call.header("traceparent").split('-').collect::<Vec<_>>()[..]
    else {
        panic!("{call:?}");
    };
    assert_eq!((trace, call.header("tracestate")), (TRACE, "shop=1"));
    let parent = parent.to_owned();
    call.answer(204, &[]);

    let process = collector.span("id", parent).await;
    let send = collector.span("id", process["parent"].clone()).await;
    let request = collector.span("id", send["parent"].clone()).await;
    let topic = tenant.name("orders");
    for (span, kind, name) in [
        (&process, "CONSUMER", format!("process {topic}")),
        (&send, "PRODUCER", format!("send {topic}")),
        (&request, "SERVER", "POST /v1/topics/{topic}/messages".to_owned()),
        (&collector.span("parent", process["id"].clone()).await, "CLIENT", format!("ack {topic}")),
    ] {
        assert_eq!([&span["trace"], &span["kind"], &span["name"]], [TRACE, kind, &name], "{span}");
    }
    assert_eq!(
        (&request["parent"], &request["resource"]["service.name"]),
        (&json!(CALLER), &json!("weir-dev"))
    );
    assert_eq!(request["attributes"]["http.response.status_code"], 200);
    let system =
        format!("{:?}", broker.declared()).to_lowercase().replace("embedded", "weir_embedded");
    let conventional = json!({
        "messaging.system": system, "messaging.destination.name": topic, "messaging.message.id": stored["id"],
        "messaging.operation.name": "send", "messaging.operation.type": "send",
    });
    assert_eq!(send["attributes"], conventional);

    let polled = dev.api.receive("orders", 1).await;
    assert_eq!(
        polled[0]["headers"]["traceparent"],
        format!("00-{TRACE}-{}-01", send["id"].as_str().unwrap())
    );
    let receive = collector.span("name", format!("receive {topic}")).await;
    assert_eq!(receive["links"], json!([send["id"]]));
    assert_eq!(
        collector.span("id", receive["parent"].clone()).await["name"],
        "GET /v1/topics/{topic}/messages"
    );

    let plan = collector.span("name", "plan").await;
    let reconcile = collector.span("id", plan["parent"].clone()).await;
    assert_eq!(reconcile["attributes"], json!({"weir.broker": "default/main"}));
    assert!(!json!(collector.spans()).to_string().contains("secret payload"));
}

async fn the_metrics_follow_messages_on_their_way(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev =
        Server::dev(&with_dead_letters(&tenant, "maxDeliveries: 2, ackTimeout: 1h")).await;
    let orders = [r#"topic="default/orders""#];
    let is = async |name: &str, value| {
        reaches(&dev.admin, &format!("weir_{name}"), &orders, value).await;
    };
    publish(&dev.api, 0..3).await;
    is("messages_produced_total", 3.0).await;
    is("publish_duration_seconds_count", 1.0).await;
    if !matches!(broker, Broker::Mqtt | Broker::Artemis | Broker::Solace) {
        is("consumer_lag_messages", 3.0).await;
    }

    let messages = dev.api.receive("orders", 3).await;
    is("leases", 3.0).await;
    dev.api.ack("orders", &messages[..2]).await.expect(204);
    settle(&dev.api, "nack", &messages[2..], json!({})).await.expect(204);
    settle(&dev.api, "nack", &dev.api.receive("orders", 1).await, json!({})).await.expect(204);
    dev.api.post(&route("orders", "ack"), &json!({"receipts": ["forged"]})).await.expect(409);
    for (name, value) in [
        ("messages_dead_lettered_total", 1.0),
        ("messages_settled_total", 3.0),
        ("messages_delivered_total", 4.0),
        ("messages_redelivered_total", 1.0),
        ("delivery_delay_seconds_count", 3.0),
        ("leases", 0.0),
    ] {
        is(name, value).await;
    }
    reaches(&dev.admin, "weir_http_requests_total", &["/ack", r#"code="409""#], 1.0).await;
    reaches(&dev.admin, "weir_broker_up", &[r#"broker="default/main""#], 1.0).await;
    if broker != Broker::Embedded {
        weir_e2e::eventually("connections to be counted", async || {
            sum(&dev.admin.get("/metrics").await.text, "weir_broker_connections", &[]) >= Some(2.0)
        })
        .await;
    }

    dev.reload(&tenant.manifests(&[tenant.topic("orders", "")])).await;
    reaches(&dev.admin, "weir_messages_produced_total", &orders, None).await;
    reaches(&dev.admin, "weir_leases", &orders, None).await;
}
