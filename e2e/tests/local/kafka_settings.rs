//! The client settings of a Broker on Kafka, and changes that cannot take effect.

use serde_json::{Value, json};
use weir_e2e::{
    Broker, Kafka, Project, Server, Tenant,
    api::{route, texts},
    broker::{document, secret},
    kafka::{HostedKafka, Security},
    weir,
};

use crate::{conformance::assert_drained, problem::assert_problem};

fn with_config(mut t: Tenant, config: &str) -> Tenant {
    t.broker = t.broker.replace("kafka: {", &format!("kafka: {{clientConfig: {{{config}}}, "));
    t
}

#[tokio::test]
async fn the_allowed_settings_work_together_and_messages_are_stored_compressed() {
    let config = "compression.type: zstd, client.rack: zone-a, connections.max.idle.ms: 180000, \
        socket.timeout.ms: 30000, socket.connection.setup.timeout.ms: 20000, request.timeout.ms: 60000, \
        message.max.bytes: 900000, topic.metadata.refresh.interval.ms: 60000, group.protocol: classic, \
        session.timeout.ms: 30000, heartbeat.interval.ms: 2000, partition.assignment.strategy: roundrobin";
    let t = with_config(Broker::Kafka.tenant().await, config);
    let dev = Server::dev(&t.loopback("")).await;
    let body = "tea ".repeat(50_000);
    dev.api.produce("orders", body.clone()).await.expect(200);
    assert_eq!(texts(&dev.api.receive("orders", 1).await), [body]);
    let segment = Kafka::shared().await.first_segment(&t.name("orders"));
    assert!(segment.metadata().unwrap().len() < 2000);
}

#[tokio::test]
async fn no_request_exceeds_the_limit_and_a_message_that_would_fails_alone() {
    let kafka = &HostedKafka::shared().await.kafka;
    let t = with_config(
        kafka.tenant(Security::Plaintext),
        "message.max.bytes: 1000000, compression.type: lz4",
    );
    let dev = Server::dev(&t.loopback("")).await;
    let noise =
        |length| std::iter::repeat_with(fastrand::alphanumeric).take(length).collect::<String>();
    assert_problem(&dev.api.produce("orders", noise(1_100_000)).await, 413, "kafka.clientConfig");

    let bodies = [600_000, 1_100_000, 999_900, 600_000].map(noise);
    let batch = json!({"messages": bodies.each_ref().map(|text| json!({"text": text}))});
    let answer = dev.api.post(&route("orders", "batch"), &batch).await;
    assert!(answer.text.contains("413"), "{answer:?}");
    let received = dev.api.receive("orders", 3).await;
    assert!(texts(&received) == [&bodies[0], &bodies[2], &bodies[3]]);
}

#[tokio::test]
async fn event_hubs_gets_its_limits_unless_the_spec_has_others() {
    let rendered = async |config: &str| {
        let spec = "kafka: {bootstrapServers: ['shop.servicebus.windows.net:9093']}, tls: {}";
        let t = with_config(Tenant::new(document("Broker", "main", spec)), config);
        // Rendering connects to nothing.
        let text = Project::new(&t.loopback("")).run("render", &[]).await.ok();
        serde_json::from_str::<Value>(&text).unwrap()["subscriptions"][0]["connections"]["default/main"]["kafka"].take()
    };
    let usual = rendered("").await;
    assert_eq!(usual["producerConfig"], json!({"message.max.bytes": "1000000"}));
    assert_eq!(usual["clientConfig"], json!({"connections.max.idle.ms": "180000"}));
    assert_eq!(
        rendered("message.max.bytes: 20000000").await["producerConfig"]["message.max.bytes"],
        "20000000"
    );
}

#[tokio::test]
async fn settings_and_logins_that_cannot_work_are_refused_by_name() {
    let oauth = "saslMechanism: OAUTHBEARER, oauth: {tokenUrl: 'https://issuer.invalid/token'";
    let projected = "saslMechanism: OAUTHBEARER, oauth: {projectedToken: true";
    let iam = "saslMechanism: OAUTHBEARER, awsIam: {region: eu-west-1}";
    let own = |login: &str| format!("brokerLogins: [{{brokerRef: {{name: main}}, {login}}}],");
    let config = |config: &str| format!("clientConfig: {{{config}}}");
    let (admin, none) = ("adminSecretName: login", String::new);
    let mut manifests = String::new();
    let cases = [
        (config("acks: 1"), "", none(), "acks cannot be set, since a 2xx means"),
        (config("enable.auto.commit: 'true'"), "", none(), "enable.auto.commit cannot be set"),
        (config("ssl.ca.location: /etc/ca"), "", none(), "ssl.ca.location cannot be set"),
        (config("plugin.library.paths: a"), "", none(), "plugin.library.paths is not one of"),
        (config("compresion.type: lz4"), "", none(), "Did you mean \"compression.type\""),
        (config("session.timeout.ms: 6000"), "", none(), "give 10000 to 300000"),
        (
            config("partition.assignment.strategy: 'range,cooperative-sticky'"),
            "",
            none(),
            "give one of",
        ),
        (
            config("group.protocol: consumer, heartbeat.interval.ms: 500"),
            "",
            none(),
            "is Kafka's to decide",
        ),
        ("saslMechanism: OAUTHBEARER".into(), "", none(), "exactly one of oauth and awsIam"),
        (format!("{oauth}}}"), "", none(), "there is nothing to get a token with"),
        (
            format!("{oauth}, extensions: {{pool_id: a}}}}"),
            admin,
            none(),
            "\"pool_id\" cannot be sent",
        ),
        (format!("{oauth}}}"), admin, none(), "no value for the key \"clientId\""),
        (format!("{projected}, tokenFile: /etc/hostname}}"), "", none(), "tokenFile"),
        (iam.into(), admin, none(), "set accessControl: Unmanaged"),
        (none(), admin, own("secretName: login"), "Weir creates this client's user"),
        (none(), "", own("secretName: missing"), "spec.brokerLogins[0].secretName: Secret"),
        (none(), "", own("workloadIdentity: true"), "has neither kafka.oauth.projectedToken"),
        (none(), "", own("tls: {secretName: login}"), "does not use TLS"),
        (none(), "", own("secretName: login").replace("main", "mian"), "Did you mean \"main\""),
        (none(), "adminSecretKeys: {username: user}", none(), "the Secret that has these keys"),
    ];
    for (index, (kafka, broker, app, _)) in cases.iter().enumerate() {
        let documents = [
            secret("login", &[("username", "a"), ("password", "b")]),
            document(
                "Broker",
                "main",
                &format!("kafka: {{bootstrapServers: ['k:9092'], {kafka}}}, {broker}"),
            ),
            document("Topic", "orders", "brokerRef: {name: main}"),
            document("Subscription", "app", &format!("{app} produce: [{{topic: orders}}]")),
        ];
        manifests += &documents
            .concat()
            .replace("metadata: {", &format!("metadata: {{namespace: n{index}, "));
    }
    let output = weir(&["check", "--strict", "-f", "-"], manifests).await.exited(1);
    for (index, (.., cause)) in cases.iter().enumerate() {
        let is_said = |line: &str| line.contains(&format!(" n{index}/")) && line.contains(cause);
        assert!(
            output.stderr.lines().any(is_said),
            "{cause:?} for n{index} in:\n{}",
            output.stderr
        );
    }
}

#[tokio::test]
async fn an_impossible_change_leaves_the_sidecar_and_its_leases_as_they_were() {
    let t = Broker::Kafka.tenant().await;
    let app = t.subscription(
        "app",
        "produce: [{topic: orders}], consume: [{topic: orders, ackTimeout: 1h}]",
    );
    let manifests = |t: &Tenant, kafka: &str| {
        t.manifests(&[t.topic("orders", &format!("kafka: {{{kafka}}}")), app.clone()])
    };
    let good = manifests(&t, "partitions: 2");
    let mut dev = Server::dev(&good).await;
    dev.api.produce("orders", "leased").await.expect(200);
    let leased = dev.api.receive("orders", 1).await;
    for (bad, cause) in [
        (manifests(&t, "partitions: 1"), "cannot go down to 1"),
        (manifests(&t, "partitions: 2, config: {segment.ms: soon}"), "Kafka refuses it"),
        (manifests(&with_config(t.clone(), "acks: 0"), "partitions: 2"), "acks cannot be set"),
        (good.replace("\"password\"", "\"secret\""), "no value for the key \"password\""),
        (good.replace("admin-secret", "wrong"), "authentication failed"),
    ] {
        let served = dev.process.log().matches("serving, while").count();
        dev.project.write(&bad);
        dev.process.logged(cause, 1).await;
        // What only the broker can refuse does reach the sidecar.
        if !cause.contains("cannot be set") && !cause.contains("no value") {
            dev.process.logged("serving, while", served + 1).await;
        }
        assert_drained(&dev.api).await;
    }
    dev.api.ack("orders", &leased).await.expect(204);
}
