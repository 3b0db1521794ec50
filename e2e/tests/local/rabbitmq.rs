//! What is particular to RabbitMQ, as its management API and an ordinary client see it.

mod holding;
mod sharing;
mod versions;

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Broker, Project, Server, Tenant,
    api::texts,
    broker::secret,
    eventually,
    queues::{ADMIN, QueueBroker, RabbitMq},
    scratch,
};

use crate::{
    conformance::{
        assert_drained, publish,
        queues::{apply, login_of, own_name},
        settle,
    },
    problem::assert_problem,
};

async fn setup() -> (&'static RabbitMq, Tenant, Project) {
    (RabbitMq::shared().await, Broker::RabbitMq.tenant().await, Project::new(""))
}

fn with_app(tenant: &Tenant, topic: &str, consume: &str) -> String {
    let app = format!("produce: [{{topic: orders}}], consume: [{{topic: orders, {consume}}}]");
    tenant.manifests(&[tenant.topic("orders", topic), tenant.subscription("app", &app)])
}

async fn bound_keys(rabbit: &RabbitMq, queue: &str) -> Vec<String> {
    let all = rabbit.get(&format!("queues/%2f/{queue}/bindings")).await.unwrap();
    let named = all.as_array().unwrap().iter().filter(|binding| binding["source"] != "");
    let mut keys: Vec<_> = named.map(|b| b["routing_key"].as_str().unwrap().to_owned()).collect();
    keys.sort();
    keys
}

#[tokio::test]
async fn resources_are_created_changed_repaired_and_removed() {
    let (rabbit, t, project) = setup().await;
    let (exchange, queue, user) =
        (t.name("orders"), own_name(&t, "app", "orders"), own_name(&t, "app", "1"));
    let policy = format!("policies/%2f/weir_{queue}");
    apply(&project, &with_app(&t, "retention: 1h", "rabbitmq: {routingKeys: [a.*, b.#]}")).await;
    let found = rabbit.get(&format!("queues/%2f/{queue}")).await.unwrap();
    assert_eq!((&found["type"], &found["durable"]), (&json!("quorum"), &json!(true)));
    assert_eq!(rabbit.get(&policy).await.unwrap()["definition"], json!({"message-ttl": 3_600_000}));

    let foreign = format!("bindings/%2f/e/{exchange}/q/{queue}");
    rabbit.api(Method::POST, &foreign, json!({"routing_key": "foreign"})).await.expect(201);
    let changed = with_app(&t, "", "rabbitmq: {routingKeys: [a.*, c]}");
    apply(&project, &changed).await;
    assert_eq!(bound_keys(rabbit, &queue).await, ["a.*", "c", "foreign"]);
    assert_eq!(rabbit.get(&policy).await, None);

    for path in [format!("exchanges/%2f/{exchange}"), format!("users/{user}")] {
        rabbit.api(Method::DELETE, &path, Value::Null).await.expect(204);
    }
    project.run("plan", &[]).await.exited(0).says("create topic exchange").says("create user");
    apply(&project, &changed).await;
    assert_eq!(bound_keys(rabbit, &queue).await, ["a.*", "c"]);

    apply(&project, &t.manifests(&[])).await;
    assert_eq!(rabbit.get(&format!("queues/%2f/{queue}")).await, None, "it was empty");
    assert_eq!(rabbit.get(&format!("users/{user}")).await, None);
    assert!(rabbit.get(&format!("exchanges/%2f/{exchange}")).await.is_some());
}

#[tokio::test]
async fn what_exists_is_adopted_unless_it_differs() {
    let (rabbit, t, project) = setup().await;
    let (exchange, queue) = (t.name("orders"), t.name("legacy"));
    let declared = json!({"type": "fanout", "durable": true});
    rabbit.api(Method::PUT, &format!("exchanges/%2f/{exchange}"), declared).await.expect(201);
    rabbit
        .api(Method::PUT, &format!("queues/%2f/{queue}"), json!({"durable": true}))
        .await
        .expect(201);
    rabbit.client(ADMIN, &["publish", "", &queue, "old"]).await.ok();

    let fanout = "deletionPolicy: Delete, rabbitmq: {exchangeType: fanout}";
    for (topic, consume, difference) in [
        ("", "", "exists with the type fanout, not topic"),
        (fanout, "rabbitmq: {queueType: Quorum}", "is classic, not quorum"),
        (fanout, "ordering: Key", "lacks x-single-active-consumer"),
    ] {
        project.write(&with_app(&t, topic, &format!("group: {queue}, {consume}")));
        project.run("plan", &[]).await.exited(1).says(difference);
    }
    apply(&project, &with_app(&t, fanout, &format!("group: {queue}"))).await;
    let sidecar = Server::sidecar(&project, &[]).await;
    publish(&sidecar.api, ["new"]).await;
    assert_eq!(texts(&sidecar.api.receive("orders", 2).await), ["old", "new"]);

    // Being stalled takes away no queue, and keeps no grant that is gone.
    let stalled = format!("consume: [{{topic: orders, group: {queue}, ordering: Key}}]");
    project.write(&t.manifests(&[t.topic("orders", fanout), t.subscription("app", &stalled)]));
    project.run("apply", &[]).await.exited(1).says("lacks x-single-active-consumer");
    let granted =
        rabbit.get(&format!("permissions/%2f/{}", own_name(&t, "app", "1"))).await.unwrap();
    let [read, write] = ["read", "write"].map(|right| granted[right].as_str().unwrap());
    assert!(read.contains("legacy|") && !write.contains("orders"), "{granted}");

    apply(&project, &t.manifests(&[])).await;
    assert_eq!(rabbit.get(&format!("exchanges/%2f/{exchange}")).await, None);
    assert!(rabbit.get(&format!("queues/%2f/{queue}")).await.is_some(), "Weir did not make it");
}

#[tokio::test]
async fn an_ordinary_client_reads_and_writes_and_a_sidecar_reaches_only_its_own() {
    let (rabbit, t, project) = setup().await;
    let other = t.subscription("other", "produce: [{topic: secret}], consume: [{topic: secret}]");
    apply(&project, &(t.loopback("") + &t.topic("secret", "") + &other)).await;
    let sidecar = Server::sidecar(&project, &["--service-account", "app"]).await;
    let [user, password] = login_of(&project, "app").await;
    let login = (user.as_str(), password.as_str());

    let api = sidecar.api.with_header("weir-key", "k").with_header("weir-header-trace", "t");
    let sent =
        api.with_header("content-type", "text/csv").produce("orders", "a,b").await.expect(200);
    let read = rabbit.client(login, &["get", &own_name(&t, "app", "orders")]).await.ok();
    let expected = json!({
        "id": sent["id"], "contentType": "text/csv", "persistent": true,
        "headers": {"trace": "t", "weir-key": "k"}, "body": "a,b",
    });
    assert_eq!(serde_json::from_str::<Value>(&read).unwrap(), expected);

    rabbit.client(login, &["publish", &t.name("orders"), "eu.paid", "hello"]).await.ok();
    let message = &sidecar.api.receive("orders", 1).await[0];
    assert_eq!(
        message["headers"],
        json!({"content-type": "text/plain", "origin": "other", "hops": "3"})
    );
    assert_eq!(
        (&message["text"], &message["metadata"]["routingKey"]),
        (&json!("hello"), &json!("eu.paid"))
    );

    let foreign_queue = own_name(&t, "other", "secret");
    for attempt in [
        &["publish", &t.name("secret"), "", "x"][..],
        &["publish", "", &foreign_queue, "x"],
        &["get", &foreign_queue],
    ] {
        rabbit.client(login, attempt).await.exited(1).says("ACCESS_REFUSED");
    }
    eventually("both connections to be listed by name", async || {
        // RabbitMQ may be slow to list them, and a replica that nobody polls closes one.
        sidecar.api.get("/v1/topics/orders/messages?wait=0s").await.expect(200);
        let listed = rabbit.get("connections").await.unwrap();
        let own = listed.as_array().unwrap().iter().filter(|connection| connection["user"] == user);
        let names: String =
            own.map(|c| c["client_properties"]["connection_name"].to_string()).collect();
        let parts = [&format!("weir_default_{}", t.name("app")), "_producer", "_consumer"];
        if parts.iter().all(|part| names.contains(part)) { Ok(()) } else { Err(names) }
    })
    .await;
}

#[tokio::test]
async fn every_type_of_exchange_routes_and_an_unroutable_message_is_refused() {
    let (_, t, _) = setup().await;
    let direct = "rabbitmq: {exchangeType: direct, routingKey: made}";
    assert_drained(&Server::dev(&with_app(&t, direct, "rabbitmq: {queueType: Classic}")).await.api)
        .await;

    let (t, headers) = (Broker::RabbitMq.tenant().await, "rabbitmq: {exchangeType: headers}");
    let consume = "rabbitmq: {headers: {region: eu}}";
    let mut dev = Server::dev(&with_app(&t, headers, consume)).await;
    assert_problem(&dev.api.produce("orders", "nowhere").await, 503, "no queue");
    let regions =
        ["eu", "us", "eu"].map(|region| json!({"headers": {"region": region}, "text": region}));
    let mixed =
        dev.api.post("/v1/topics/orders/batch", &json!({"messages": regions})).await.expect(503);
    let stored = mixed["results"].as_array().unwrap().iter().map(|result| result["id"].is_string());
    assert_eq!(stored.collect::<Vec<_>>(), [true, false, true]);
    assert_eq!(texts(&dev.api.receive("orders", 2).await), ["eu", "eu"]);

    dev.reload(&with_app(&t, &format!("allowUnroutable: true, {headers}"), consume)).await;
    dev.api.produce("orders", "nowhere").await.expect(200);
}

#[tokio::test]
async fn at_none_the_queue_is_transient_and_goes_with_its_consumer() {
    let (rabbit, t, _) = setup().await;
    let mut dev = Server::dev(&t.loopback("qos: None")).await;
    dev.api.poll("orders", 1, Duration::ZERO).await;
    assert_drained(&dev.api).await;
    let path = format!("queues/%2f/{}:transient", own_name(&t, "app", "orders"));
    let queue = eventually("the consumer to be listed", async || {
        rabbit.get(&path).await.filter(|queue| queue["consumer_details"][0].is_object())
    })
    .await;
    assert_eq!((&queue["durable"], &queue["auto_delete"]), (&json!(true), &json!(true)));
    assert_eq!(queue["consumer_details"][0]["ack_required"], false);
    dev.process.kill();
    eventually("the queue to go", async || rabbit.get(&path).await.is_none()).await;
}

#[tokio::test]
async fn a_queue_cannot_be_named_after_an_exchange_to_reach_it() {
    let (_, t, project) = setup().await;
    apply(&project, &t.manifests(&[t.topic("secret", "")])).await;
    project.write(&t.loopback(&format!("group: {}", t.name("secret"))));
    project.run("plan", &[]).await.exited(1).says("would also open the exchange");
}

#[tokio::test]
async fn another_virtual_host_works_managed_and_unmanaged() {
    let (rabbit, mut t, project) = setup().await;
    let (vhost, user) = (t.name("shop"), t.name("shared"));
    let everything = json!({"configure": ".*", "write": ".*", "read": ".*"});
    for (path, body) in [
        (format!("vhosts/{vhost}"), json!({})),
        (format!("users/{user}"), json!({"password": "secret", "tags": "policymaker"})),
        (format!("permissions/{vhost}/{user}"), everything),
    ] {
        rabbit.api(Method::PUT, &path, body).await.expect(201);
    }
    t.broker = t.broker.replace("/%2f", &format!("/{vhost}"));
    apply(&project, &t.loopback("")).await;
    assert_eq!(login_of(&project, "app").await[0], format!("{}@{vhost}", own_name(&t, "app", "1")));
    assert_drained(&Server::sidecar(&project, &[]).await.api).await;

    let broker = t.broker.replace("adminSecretName: admin", "clientSecretName: shared");
    let t = Tenant::new(broker + &secret("shared", &[("username", &user), ("password", "secret")]));
    assert_drained(&Server::dev(&with_app(&t, "retention: 1h", "")).await.api).await;
}

#[tokio::test]
async fn short_strings_that_are_not_text_come_in_base64() {
    let (rabbit, t, _) = setup().await;
    let dev = Server::dev(&t.loopback("")).await;
    rabbit.client(ADMIN, &["binary", &t.name("orders")]).await.ok();
    // The second time it comes from the holding queue.
    for action in ["nack", "ack"] {
        let polled = dev.api.receive("orders", 1).await;
        let (message, headers) = (&polled[0], &polled[0]["headers"]);
        assert_eq!(
            json!([message["text"], message["id"], message["metadata"]["routingKey"]]),
            json!(["binary", "/wE=", "/Q=="])
        );
        assert_eq!(
            json!([headers["correlation-id"], headers["/g=="], headers["plain"]]),
            json!(["/wI=", "name", "text"])
        );
        let more = if action == "nack" { json!({"delay": "100ms"}) } else { json!({}) };
        settle(&dev.api, action, &polled, more).await.expect(204);
    }
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn a_memory_alarm_gives_503_and_consuming_goes_on() {
    let server = QueueBroker::start(Broker::RabbitMq, scratch::host()).await;
    let QueueBroker::RabbitMq(rabbit) = &server else { unreachable!() };
    let dev = Server::dev(&server.tenant().loopback("")).await;
    publish(&dev.api, ["before"]).await;

    rabbit.control(&["set_vm_memory_high_watermark", "0"]).await;
    let refused = eventually("the alarm", async || {
        Some(dev.api.produce("orders", "meanwhile").await).filter(|response| response.status != 200)
    })
    .await;
    assert_problem(&refused, 503, "low on memory");
    assert_problem(&dev.api.produce("orders", "never").await, 503, "takes no messages;");
    let polled = dev.api.receive("orders", 1).await;
    dev.api.ack("orders", &polled).await.expect(204);

    rabbit.control(&["set_vm_memory_high_watermark", "0.9"]).await;
    eventually("its end", async || dev.api.produce("orders", "after").await.status == 200).await;
}
