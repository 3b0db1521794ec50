//! Topics, ACLs and keys that callers create over REST, as resources that every replica agrees on.

use std::time::SystemTime;

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::Method;
use ring::hmac;
use serde_json::{Value, json};
use weir_e2e::{
    Api, Response,
    broker::document,
    cluster::{App, Cluster, Namespace},
    eventually,
};

use crate::{assert_says, loopback};

/// An endpoint in the pods of `app`. Its name is the namespace's, since that starts the names of its
/// topics on the shared Kafka.
async fn offer(shop: &Namespace, suffix: &str, more: &str) -> String {
    let name = format!("{}-{suffix}", shop.name);
    let spec = format!(
        "podSelector: {{matchLabels: {{app: app}}}}, subscriptions: [app], \
         provisioning: {{brokerRef: {{name: main}}}}, {more}"
    );
    shop.apply(&document("ApiEndpoint", &name, &spec)).await;
    shop.ready(&format!("apiendpoints/{name}")).await;
    name
}

async fn call(api: &Api, method: Method, path: &str) -> Response {
    Response::of(api.request(method, path)).await
}

/// Another replica learns of a change a moment after the one that made it.
async fn get_until(api: &Api, path: &str, status: u16) -> Value {
    eventually(&format!("{path} to answer {status}"), async || {
        let response = api.get(path).await;
        if response.status == status { Ok(response.expect(status)) } else { Err(response) }
    })
    .await
}

async fn next_event(api: &Api, topic: &str) -> Value {
    let path = format!("/events/{topic}/g/1?timeout=5000&limit=1");
    eventually("an event", async || api.get(&path).await.expect(200).get(0).cloned()).await
}

#[tokio::test]
async fn a_topic_created_on_one_replica_works_on_another_and_outlives_both() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    let router = offer(&shop, "mr", "dialect: DMaaP").await;
    let service = offer(&shop, "tms", "dialect: CDAP").await;
    let (app, audit) = (App::new("app"), "/v1/namespaces/system/topics/audit");
    let pods = app.deploy(&shop, 2).await;
    let publish = async |api: &Api, text: &str| {
        api.post(&format!("{audit}/publish"), &json!({"messages": [text]})).await.expect(200);
    };

    pods[0].api.post("/topics/create", &json!({"topicName": "org.meters"})).await.expect(200);
    call(&pods[0].api, Method::PUT, audit).await.expect(200);
    publish(&pods[0].api, "first").await;
    let names = [format!("{router}.org.meters"), format!("{service}.system.audit")];
    assert_says(&shop.kubectl("get topics").await.ok(), &[&names[0], &names[1]]);
    assert_eq!(call(&pods[1].api, Method::PUT, audit).await.status, 409);
    get_until(&pods[1].api, "/topics/org.meters", 200).await;
    assert_eq!(pods[1].api.get("/events/org.meters/g/1?timeout=0").await.expect(200), json!([]));
    pods[0].api.post("/events/org.meters", &json!({"n": 1})).await.expect(200);
    assert_eq!(next_event(&pods[1].api, "org.meters").await, r#"{"n":1}"#);

    shop.kubectl("delete pods --selector app=app").await.ok();
    let pods = app.running_in(&shop, 2).await;
    pods[1].api.post("/events/org.meters", &json!({"n": 2})).await.expect(200);
    assert_eq!(next_event(&pods[0].api, "org.meters").await, r#"{"n":2}"#);
    let poll = async |api: &Api| api.post(&format!("{audit}/poll"), &json!({})).await.expect(200);
    assert_eq!(poll(&pods[1].api).await[0]["payload"], "first");

    let properties = pods[0].api.request(Method::PUT, &format!("{audit}/properties"));
    Response::of(properties.json(&json!({"ttl": 3600}))).await.expect(200);
    assert_eq!(shop.get(&format!("topics/{}", names[1])).await["spec"]["retention"], "1h");
    call(&pods[0].api, Method::DELETE, audit).await.expect(200);
    call(&pods[1].api, Method::PUT, audit).await.expect(200);
    eventually("the second generation", async || {
        pods[1].api.get(audit).await.text.contains(r#""generation":"2""#)
    })
    .await;
    assert_eq!(poll(&pods[1].api).await, json!([]));
    shop.gone(&format!("topics/{}", names[1])).await;

    // A resource that the endpoint did not make is neither replaced nor deleted.
    let taken = format!("{router}.taken");
    shop.apply(&document("Topic", &taken, "brokerRef: {name: main}")).await;
    pods[0].api.post("/topics/create", &json!({"topicName": "taken"})).await.expect(401);
    call(&pods[0].api, Method::DELETE, "/topics/orders").await.expect(401);
    assert!(shop.get(&format!("topics/{taken}")).await["spec"]["origin"].is_null());
}

#[tokio::test]
async fn a_key_is_a_subscription_and_an_acl_is_in_its_topic() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    let pod = App::new("app").start(&shop).await;
    let router = offer(&shop, "mr", "dialect: DMaaP, exposure: Cluster, anonymous: app").await;
    let anybody = Api::new(
        format!("{}:7421", pod.object["status"]["podIP"].as_str().unwrap()).parse().unwrap(),
    );
    get_until(&anybody, "/apiKeys", 200).await;

    let key = anybody.post("/apiKeys/create", &json!({})).await.expect(200);
    let [id, secret] = ["key", "secret"].map(|name| key[name].as_str().unwrap());
    let date = humantime::format_rfc3339(SystemTime::now()).to_string();
    let secret = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    let auth = format!("{id}:{}", STANDARD.encode(hmac::sign(&secret, date.as_bytes())));
    let owner = anybody.with_header("x-cambriaauth", &auth).with_header("x-cambriadate", &date);
    owner.post("/topics/create", &json!({"topicName": "own"})).await.expect(200);
    owner.post("/events/own", &json!({})).await.expect(200);
    anybody.post("/events/own", &json!({})).await.expect(401);
    assert_eq!(call(&owner, Method::PUT, "/topics/own/producers/app").await.status, 200);
    anybody.post("/events/own", &json!({})).await.expect(200);

    let subscription = format!("{router}.key-{}", id.to_lowercase());
    let origin = shop.get(&format!("topics/{router}.own")).await["spec"]["origin"].take();
    assert_eq!((&origin["owner"], &origin["producers"]), (&json!(subscription), &json!(["app"])));

    // The operator does not take a sidecar's word for an endpoint, a caller or an owner.
    let (operator, token) = (cluster.replicas().await[0], pod.token("weir.dev").await);
    let elsewhere = "dialect: DMaaP, podSelector: {matchLabels: {app: other}}, subscriptions: [app], \
                     provisioning: {brokerRef: {name: main}}";
    shop.apply(&document("ApiEndpoint", "elsewhere", elsewhere)).await;
    shop.ready("apiendpoints/elsewhere").await;
    for (endpoint, caller, cause) in [
        ("elsewhere", "app", "not served here"),
        (&router, "stranger", "not a caller"),
        (&router, "app", "only its owner"),
    ] {
        let [endpoint, caller] =
            [endpoint, caller].map(|name| json!({"namespace": shop.name, "name": name}));
        let change = json!({"deleteTopic": {"name": "own"}});
        let request =
            json!({"provision": {"endpoint": endpoint, "caller": caller, "change": change}});
        let answer = cluster.ask(operator, &token, &request).await;
        assert_says(&answer["Err"]["forbidden"].to_string(), &[cause]);
    }

    shop.delete(&format!("subscriptions/{subscription}")).await;
    get_until(&owner, "/topics", 401).await;
}
