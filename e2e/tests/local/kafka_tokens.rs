//! Logging in to Kafka with tokens. Kafka's own validator checks those of OAuth, and AWS's signer
//! those of MSK. The services that issue tokens and keys are stand-ins.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use axum::{
    Json, Router,
    extract::Query,
    http::{HeaderMap, StatusCode, header::AUTHORIZATION},
    response::IntoResponse,
    routing::{get, post},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;
use tokio_util::sync::DropGuard;
use weir_e2e::{
    Api, Project, Server, Stopwatch, Tenant,
    api::texts,
    broker::{document, secret},
    eventually,
    kafka::{HostedKafka, SaslRelay},
    process, scratch,
    stand_in::serve,
};

use crate::{conformance::assert_drained, problem::assert_problem};

const SHORT: Duration = Duration::from_secs(16);
const LONG: Duration = Duration::from_hours(1);

type Form = BTreeMap<String, String>;

fn form(body: &str) -> Form {
    Query::try_from_uri(&format!("/?{body}").parse().unwrap()).unwrap().0
}

/// A token endpoint for the client `app` with the secret `app-secret`, or the assertion `projected`.
struct IdentityProvider {
    url: String,
    requests: Arc<Mutex<Vec<Form>>>,
    _serving: DropGuard,
}

impl IdentityProvider {
    /// `subject` names the user of each token, by its number.
    async fn start(address: SocketAddr, lifetime: Duration, subject: fn(usize) -> String) -> Self {
        let (hosted, requests) = (HostedKafka::shared().await, Arc::<Mutex<Vec<Form>>>::default());
        let seen = Arc::clone(&requests);
        let issue = async move |headers: HeaderMap, body: String| {
            let (form, basic) =
                (form(&body), format!("Basic {}", STANDARD.encode("app:app-secret")));
            let is_known = headers.get(AUTHORIZATION).is_some_and(|value| *value == basic)
                || form.get("client_assertion").is_some_and(|token| token == "projected");
            if !is_known {
                return (StatusCode::UNAUTHORIZED, Json(json!({"error": "invalid_client"})));
            }
            let mut seen = seen.lock().unwrap();
            seen.push(form);
            let token = hosted.token(&subject(seen.len()), lifetime);
            (StatusCode::OK, Json(json!({"access_token": token, "expires_in": lifetime.as_secs()})))
        };
        let serving = serve(address, Router::new().route("/token", post(issue))).await;
        Self { url: format!("http://{address}/token"), requests, _serving: serving }
    }

    async fn lasting(lifetime: Duration) -> Self {
        Self::start(scratch::address(), lifetime, |_| "app".to_owned()).await
    }
}

/// `tokens` is the field that says where they come from, and `spec` has the Broker's further fields.
fn tenant(address: SocketAddr, tokens: &str, spec: &str) -> Tenant {
    let kafka = format!("bootstrapServers: ['{address}'], saslMechanism: OAUTHBEARER, {tokens}");
    let client = secret("client", &[("clientId", "app"), ("clientSecret", "app-secret")]);
    Tenant::new(client + &document("Broker", "main", &format!("kafka: {{{kafka}}}, {spec}")))
}

async fn with_client_secret(provider: &IdentityProvider) -> Tenant {
    let oauth = format!("oauth: {{tokenUrl: '{}'}}", provider.url);
    tenant(HostedKafka::shared().await.oauth, &oauth, "clientSecretName: client")
}

/// Produces, polls and acknowledges for `time`. No request may fail, and no message may come twice.
async fn keep_busy(api: &Api, time: Duration, mut each_round: impl FnMut()) {
    let (started, mut round) = (Stopwatch::start(), 0);
    while started.elapsed() < time {
        each_round();
        let bodies: BTreeSet<_> = (0..4).map(|number| format!("{round}-{number}")).collect();
        for answer in
            futures::future::join_all(bodies.iter().map(|body| api.produce("orders", body.clone())))
                .await
        {
            answer.expect(200);
        }
        let received = api.receive("orders", bodies.len()).await;
        assert_eq!(
            BTreeSet::from_iter(texts(&received)),
            bodies.iter().map(String::as_str).collect()
        );
        api.ack("orders", &received).await.expect(204);
        assert!(api.poll("orders", 1, Duration::from_millis(100)).await.is_empty());
        round += 1;
    }
}

#[tokio::test]
async fn client_credentials_carry_their_scopes_and_extensions() {
    let (hosted, provider, address) =
        (HostedKafka::shared().await, IdentityProvider::lasting(LONG).await, scratch::address());
    let relay = SaslRelay::start(address, hosted.oauth, None).await;
    let oauth = format!(
        "oauth: {{tokenUrl: '{}', scopes: [read, write], extensions: {{logicalCluster: lkc-1, identityPoolId: pool-2}}}}",
        provider.url
    );
    let t = tenant(address, &oauth, "clientSecretName: client");
    let dev = Server::dev(&t.loopback("startFrom: Latest")).await;
    assert_drained(&dev.api).await;
    let replayed = dev.api.get("/v1/topics/orders/messages?since=1h&wait=1m").await;
    assert!(replayed.text.contains("marker"), "{replayed:?}");

    let logins = relay.take_logins();
    assert!(logins.len() >= 3, "the provisioner, a producer and a consumer: {logins:?}");
    for login in logins {
        assert_eq!(login[1..], ["identityPoolId=pool-2", "logicalCluster=lkc-1"]);
        assert!(!dev.process.log().contains(login[0].strip_prefix("auth=Bearer ").unwrap()));
    }
    // One for the provisioner, and one for all the Subscription's clients.
    let asked = form("grant_type=client_credentials&scope=read+write");
    assert_eq!(*provider.requests.lock().unwrap(), [asked.clone(), asked]);
}

#[tokio::test]
async fn tokens_are_refreshed_under_load() {
    let provider = IdentityProvider::lasting(SHORT).await;
    let dev = Server::dev(&with_client_secret(&provider).await.loopback("")).await;
    keep_busy(&dev.api, SHORT * 2, || ()).await;
}

/// EKS Pod Identity names each session anew, and Kafka lets no connection change its user.
#[tokio::test]
async fn a_new_user_in_each_token_fails_no_request() {
    let provider =
        IdentityProvider::start(scratch::address(), SHORT, |number| format!("session-{number}"))
            .await;
    let dev = Server::dev(&with_client_secret(&provider).await.loopback("")).await;
    keep_busy(&dev.api, SHORT * 2, || ()).await;
    assert!(dev.process.log().contains("Cannot change principals"));
}

#[tokio::test]
async fn a_projected_token_is_read_again_when_it_is_replaced() {
    let hosted = HostedKafka::shared().await;
    let project =
        Project::new(&tenant(hosted.oauth, "oauth: {projectedToken: true}", "").loopback(""));
    project.run("plan", &[]).await.exited(1).says("WEIR_BROKER_TOKEN_FILE is not set");

    let project = project.with_environment(&[("WEIR_BROKER_TOKEN_FILE", "token")]);
    project.write_file("token", hosted.token("app", LONG).replace('.', ".x"));
    project.run("plan", &[]).await.exited(1).says("authentication failed");
    project.write_file("token", hosted.token("app", LONG) + "\n");
    project.run("apply", &[]).await.ok();

    let sidecar = Server::sidecar(&project, &[]).await;
    keep_busy(&sidecar.api, SHORT * 2, || project.write_file("token", hosted.token("app", SHORT)))
        .await;
}

#[tokio::test]
async fn a_projected_token_is_exchanged_as_a_clients_assertion() {
    let (hosted, provider) = (HostedKafka::shared().await, IdentityProvider::lasting(LONG).await);
    let oauth = format!(
        "oauth: {{projectedToken: true, tokenUrl: '{}', assertionClientId: app}}",
        provider.url
    );
    let project = Project::new(&tenant(hosted.oauth, &oauth, "").loopback(""));
    project.write_file("token", "projected");
    project.with_environment(&[("WEIR_BROKER_TOKEN_FILE", "token")]).run("apply", &[]).await.ok();
    let asked = "grant_type=client_credentials&client_id=app&client_assertion=projected\
        &client_assertion_type=urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    assert_eq!(*provider.requests.lock().unwrap(), [form(asked)]);
}

#[tokio::test]
async fn a_missing_token_is_named_as_the_cause_and_no_other_source_is_tried() {
    let (hosted, address) = (HostedKafka::shared().await, scratch::address());
    let start = || IdentityProvider::start(address, LONG, |_| "app".to_owned());
    let provider = start().await;
    let oauth = format!("oauth: {{projectedToken: true, tokenUrl: '{}'}}", provider.url);
    let manifests = tenant(hosted.oauth, &oauth, "clientSecretName: client").loopback("");
    let project = Project::new(&manifests.replace("app-secret", "wrong-secret"));
    let project = project.with_environment(&[("WEIR_BROKER_TOKEN_FILE", "token")]);
    project.write_file("token", hosted.token("app", LONG));
    let refused = project.run("plan", &[]).await.exited(1);
    refused.says("authentication failed: spec.kafka.oauth.tokenUrl").says("invalid_client");
    assert!(!refused.stderr.contains("wrong-secret"));

    project.write(&manifests);
    project.run("apply", &[]).await.ok();
    drop(provider);
    let sidecar = Server::sidecar(&project, &[]).await;
    assert_problem(&sidecar.api.produce("orders", "a").await, 503, "tokenUrl returned no token");
    assert_problem(&sidecar.api.get("/v1/topics/orders/messages?wait=1m").await, 503, "tokenUrl");
    let _provider = start().await;
    eventually("a token", async || sidecar.api.produce("orders", "a").await.status == 200).await;
}

#[tokio::test]
async fn a_sidecar_stops_using_its_pods_token_even_if_its_new_login_fails() {
    let hosted = HostedKafka::shared().await;
    let oauth =
        format!("oauth: {{projectedToken: true, tokenUrl: 'http://{}/token'}}", scratch::address());
    let mut t = tenant(hosted.oauth, &oauth, "");
    let project =
        Project::new(&t.loopback("")).with_environment(&[("WEIR_BROKER_TOKEN_FILE", "token")]);
    project.write_file("token", hosted.token("app", LONG));
    project.run("apply", &[]).await.ok();
    let sidecar = Server::sidecar(&project, &[]).await;
    sidecar.api.produce("orders", "a").await.expect(200);

    t.broker = tenant(hosted.oauth, &oauth, "clientSecretName: client").broker;
    project.write(&t.loopback(""));
    sidecar.render_again(&[]).await;
    eventually("the token to be given up", async || {
        sidecar.api.produce("orders", "a").await.text.contains("tokenUrl")
    })
    .await;
}

#[tokio::test]
async fn a_pods_token_goes_to_another_namespaces_broker_only_with_consent() {
    let t = tenant(scratch::address(), "oauth: {projectedToken: true}", "");
    let check = async |logins: &str| {
        let guest = document(
            "Subscription",
            "app",
            &format!("produce: [{{topic: default/orders}}], {logins}"),
        );
        let topic = t.topic("orders", "grants: [{namespace: guest, access: [Produce]}]");
        let manifests =
            t.manifests(&[topic, guest.replace("metadata: {", "metadata: {namespace: guest, ")]);
        Project::new(&manifests).run("check", &["--strict"]).await
    };
    check("").await.exited(1).says("spec.brokerLogins").says("workloadIdentity: true");
    check("brokerLogins: [{brokerRef: {name: main, namespace: default}, workloadIdentity: true}]")
        .await
        .ok();
}

const ROLE: &str = "arn:aws:iam::123456789012:role/orders";
/// An id, a secret and a session token for each source. Real ones hold `+`, `/` and `=` too.
const FROM_SECRET: [&str; 2] = ["KEYOFSECRET", "se/cr+et"];
const FROM_STS: [&str; 3] = ["KEYOFSTS", "sts/se+cret", "sts/to+ken=="];
const FROM_AGENT: [&str; 3] = ["KEYOFAGENT", "agent/se+cret", "agent/to+ken=="];

/// STS and the Pod Identity agent, which each take one token.
async fn serve_aws(address: SocketAddr) -> DropGuard {
    let expiry = || humantime::format_rfc3339_seconds(SystemTime::now() + LONG).to_string();
    let sts = async move |body: String| {
        let expected = format!(
            "Action=AssumeRoleWithWebIdentity&Version=2011-06-15&RoleArn={ROLE}&RoleSessionName=weir&WebIdentityToken=for-sts"
        );
        if form(&body) != form(&expected) {
            let refusal = "<ErrorResponse><Error><Code>AccessDenied</Code></Error></ErrorResponse>";
            return (StatusCode::FORBIDDEN, refusal).into_response();
        }
        let [id, key, session] = FROM_STS;
        format!(
            "<AssumeRoleWithWebIdentityResponse xmlns=\"https://sts.amazonaws.com/doc/2011-06-15/\">\
             <AssumeRoleWithWebIdentityResult><Credentials><SessionToken>\n{session}\n</SessionToken>\
             <SecretAccessKey>{key}</SecretAccessKey><Expiration>{}</Expiration><AccessKeyId>{id}</AccessKeyId>\
             </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>",
            expiry()
        )
        .into_response()
    };
    let agent = async move |headers: HeaderMap| {
        let [id, key, session] = FROM_AGENT;
        let keys = json!({"AccessKeyId": id, "SecretAccessKey": key, "Token": session, "Expiration": expiry()});
        (headers[AUTHORIZATION] == "for-agent").then_some(Json(keys)).ok_or(StatusCode::BAD_REQUEST)
    };
    serve(address, Router::new().route("/", post(sts)).route("/v1/credentials", get(agent))).await
}

/// Kafka cannot check these tokens, so a relay takes them for AWS's signer and gives Kafka another.
#[tokio::test]
async fn msk_gets_the_token_that_awss_signer_makes_from_the_named_source_alone() {
    let (hosted, aws) = (HostedKafka::shared().await, scratch::address());
    let (listener, address) = hosted.relayed;
    let relay = SaslRelay::start(address, listener, Some(hosted.token("iam", LONG))).await;
    let _serving = serve_aws(aws).await;
    // Every source is at hand in each case.
    let project = |identity: &str, spec: &str| {
        let t = tenant(address, &format!("awsIam: {{region: eu-west-1, {identity}}}"), spec);
        let keys = secret(
            "keys",
            &[("AWS_ACCESS_KEY_ID", FROM_SECRET[0]), ("secretAccessKey", FROM_SECRET[1])],
        );
        let project = Project::new(&(t.loopback("") + &keys)).with_environment(&[
            ("AWS_ACCESS_KEY_ID", "KEYOFENVIRONMENT"),
            ("AWS_SECRET_ACCESS_KEY", "unused"),
            ("AWS_ENDPOINT_URL_STS", &format!("http://{aws}")),
            ("AWS_ROLE_ARN", ROLE),
            ("AWS_ROLE_SESSION_NAME", ""),
            ("AWS_WEB_IDENTITY_TOKEN_FILE", "sts-token"),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &format!("http://{aws}/v1/credentials")),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "agent-token"),
        ]);
        project.write_file("sts-token", "for-sts");
        project.write_file("agent-token", "for-agent\n");
        project
    };
    for (project, keys) in [
        (
            project(
                "",
                "clientSecretName: keys, clientSecretKeys: {accessKeyId: AWS_ACCESS_KEY_ID}",
            ),
            &FROM_SECRET[..],
        ),
        (project("identity: WebIdentity", ""), &FROM_STS),
        (project("identity: PodIdentity", ""), &FROM_AGENT),
    ] {
        let mut dev = Server::dev_in(&project).await;
        assert_drained(&dev.api).await;
        dev.process.terminate().await;
        let logins: BTreeSet<_> = relay.take_logins().into_iter().flatten().collect();
        assert!(!logins.is_empty());
        for login in logins {
            let mut signer = process::python("msk_token.py");
            signer.args([login.strip_prefix("auth=Bearer ").unwrap(), "eu-west-1"]).args(keys);
            process::run(signer, "").await.ok();
        }
    }

    let refused = project("identity: WebIdentity", "");
    refused.write_file("sts-token", "another");
    refused
        .run("plan", &[])
        .await
        .exited(1)
        .says("STS gave no keys")
        .says("AccessDenied")
        .says(ROLE);
    assert_eq!(relay.take_logins().len(), 0);
}
