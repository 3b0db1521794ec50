//! All dialects on one port and one topic.

use serde_json::{Value, json};
use weir_e2e::{Broker, Server, api::texts};

use crate::{
    axual, cdap, dmaap,
    gateway::{resource, with},
    gravitee,
};

on_logs!(what_each_writes_is_read_in_every_other);

const DIALECTS: [&str; 6] = ["Weir", "Gravitee", "KrakenD", "Axual", "DMaaP", "CDAP"];
const STREAM: &str = "/stream/default/orders";

async fn what_each_writes_is_read_in_every_other(broker: Broker) {
    let t = broker.tenant().await;
    let mut resources = vec![t.topic("orders", "kafka: {partitions: 1}")];
    for dialect in DIALECTS {
        let name = dialect.to_lowercase();
        let route = |verb: &str| json!({"path": format!("/{name}"), "timeout": "1m", verb: {"topic": "orders"}});
        let routes = match dialect {
            "KrakenD" => json!({"routes": [route("produce"), route("consume")]}),
            "Gravitee" => json!({"routes": gravitee::both_ways("/gravitee", "orders")}),
            _ => json!({}),
        };
        let own = t.name(&name);
        let spec = json!({"dialect": dialect, "subscriptions": [own], "anonymous": own});
        resources.push(resource("ApiEndpoint", &name, &with(spec, &routes)));
        resources
            .push(t.subscription(&name, "produce: [{topic: orders}], consume: [{topic: orders}]"));
    }
    let dev = Server::dev(&t.manifests(&resources)).await;
    let (api, count) = (&dev.exposed, DIALECTS.len());

    // KrakenD answers with data and not with bytes, so each message is JSON.
    let records = DIALECTS.map(|dialect| json!({"from": dialect, "says": "a \"b\" <c>\n"}));
    let sent = records.each_ref().map(Value::to_string);
    api.produce("orders", sent[0].clone()).await.expect(200);
    gravitee::publish(api, "/gravitee", &sent[1]).await;
    let by_krakend = api.request(reqwest::Method::POST, "/krakend").body(sent[2].clone());
    weir_e2e::Response::of(by_krakend).await.expect(200);
    axual::publish(api, STREAM, &sent[3]).await;
    dmaap::publish(api, "orders", &sent[4]).await;
    cdap::publish(api, "orders", &sent[5]).await;

    assert_eq!(texts(&api.receive("orders", count).await), sent);
    assert_eq!(gravitee::read(api, "/gravitee", count).await, sent);
    for record in records {
        assert_eq!(api.get("/krakend").await.expect(200), record);
    }
    assert_eq!(axual::read(api, STREAM, count).await, sent);
    assert_eq!(dmaap::read(api, "orders", "group", count).await, sent);
    assert_eq!(cdap::read(api, "orders", count).await, sent);
}
