//! JSON Web Tokens.

use std::time::UNIX_EPOCH;

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{Response, Server, backend::Backend, broker::secret, eventually, tokens::Issuer};

use super::{client, get, plain, resource, route, scripted_backend, topics, with};
use crate::problem::assert_problem;

fn exposed(spec: &Value) -> String {
    let base = json!({"subscriptions": ["web", "guest"], "anonymous": "guest"});
    let clients =
        client("web", &json!({"jwt": {"clientId": "web"}})) + &client("guest", &json!({}));
    topics() + &clients + &resource("ApiEndpoint", "shop", &with(base, spec))
}

async fn bearing(dev: &Server, path: &str, token: &str) -> Response {
    get(&dev.exposed, path, &[("authorization", &format!("Bearer {token}"))]).await
}

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs()
}

#[tokio::test]
async fn every_algorithm_is_verified_and_no_forgery_is() {
    let algorithms = [
        "HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256",
        "ES384", "EdDSA",
    ];
    let issuers = futures::future::join_all(algorithms.map(Issuer::new)).await;
    let set = json!({"keys": issuers.iter().map(|issuer| &issuer.key).collect::<Vec<_>>()});
    let manifests = exposed(&json!({"jwt": {"jwksSecretName": "keys"}}))
        + &secret("keys", &[("jwks.json", &set.to_string())]);
    let (dev, claims) = (Server::dev(&manifests).await, json!({"sub": "web"}));
    for issuer in &issuers {
        let token = issuer.token(&claims);
        let listed = bearing(&dev, "/v1/topics", &token).await.expect(200);
        assert_eq!(listed["topics"][0]["subscription"], "default/web");
        let other = issuer.token(&json!({"sub": "web", "admin": true}));
        let spliced =
            format!("{}.{}", other.rsplit_once('.').unwrap().0, token.rsplit_once('.').unwrap().1);
        assert_problem(&bearing(&dev, "/v1/topics", &spliced).await, 401, "not signed");
    }
    // Fields that Weir does not use may have any type.
    let header = json!({"alg": "HS256", "x5c": "not a list", "nonce": 1});
    let unusual = issuers[0].token_with(&header, &json!({"azp": "web", "sub": {"id": 1}}));
    bearing(&dev, "/v1/topics", &unusual).await.expect(200);

    let stranger = Issuer::new("HS256").await;
    let unsigned = stranger.token_with(&json!({"alg": "none"}), &claims);
    for token in [
        format!("{}.", unsigned.rsplit_once('.').unwrap().0),
        stranger.token_with(&json!({"alg": "HS256", "jwk": stranger.key}), &claims),
        issuers[0].token_with(&json!({"alg": "HS256", "kid": issuers[3].key["kid"]}), &claims),
        issuers[0].token_with(&json!({"alg": "HS256", "crit": ["b64"]}), &claims),
    ] {
        assert_problem(&bearing(&dev, "/v1/topics", &token).await, 401, "token");
    }
}

#[tokio::test]
async fn claims_decide_who_is_admitted_and_reach_backends() {
    let (backend, issuer) = (Backend::start().await, Issuer::new("ES256").await);
    let jwt = json!({
        "jwks": {"keys": [issuer.key]}, "issuer": "us", "audiences": ["a", "b"], "leeway": "1h",
        "claimHeaders": {"X-Tenant": "org.tenant"}, "cookie": "token",
    });
    let guarded = |path, own: Value| {
        route(path, &[backend.at("/{JWT.org.tenant}")], &json!({"jwt": own, "inputHeaders": ["*"]}))
    };
    let routes = [
        route("/open", &[backend.at("/")], &json!({"inputHeaders": ["X-Tenant"]})),
        guarded("/any", json!({})),
        guarded("/role", json!({"roles": ["boss", "clerk"], "rolesClaim": "org.roles"})),
        guarded("/all", json!({"scopes": ["read", "write"]})),
        guarded(
            "/one",
            json!({"scopes": ["read", "write"], "scopesMatch": "Any", "scopesClaim": "scp"}),
        ),
        guarded("/rsa", json!({"algorithms": ["RS256"]})),
        guarded("/own", json!({"header": "X-Token", "forwardToken": true, "clientIdClaim": "app"})),
    ];
    let dev = Server::dev(&exposed(&json!({"jwt": jwt, "routes": routes}))).await;
    let valid = json!({"iss": "us", "aud": ["b", "a"], "azp": "web", "sub": "ann", "org": {"tenant": "t 1"}});
    for (path, change, status) in [
        ("/any", json!({"exp": now() - 60, "nbf": now() + 60}), 200),
        ("/any", json!({"exp": now() - 7200}), 401),
        ("/any", json!({"exp": "never"}), 401),
        ("/any", json!({"nbf": now() + 7200}), 401),
        ("/any", json!({"iss": "them"}), 401),
        ("/any", json!({"aud": "a"}), 401),
        ("/open", json!({"azp": "stranger"}), 401),
        ("/any", json!({"org": {}}), 403),
        ("/role", json!({"roles": ["boss"]}), 403),
        ("/role", json!({"org": {"tenant": 1, "roles": ["clerk"]}}), 200),
        ("/all", json!({"scope": "read"}), 403),
        ("/all", json!({"scope": "write other read"}), 200),
        ("/one", json!({"scp": ["reader"]}), 403),
        ("/one", json!({"scp": ["read"]}), 200),
        ("/rsa", json!({}), 401),
    ] {
        let response = bearing(&dev, path, &issuer.token(&with(valid.clone(), &change))).await;
        assert_eq!(response.status, status, "{path} {change} {}", response.text);
    }
    assert_problem(&dev.exposed.get("/any").await, 401, "needs a token");
    let posing = get(&dev.exposed, "/open", &[("x-tenant", "theirs")]).await.expect(200);
    assert_eq!(posing["headers"]["x-tenant"], "");

    let token = issuer.token(&with(valid, &json!({"app": "web"})));
    let cookies = format!("a=1; token={token}");
    let posing = [("cookie", &*cookies), ("x-tenant", "theirs"), ("connection", "X-Tenant")];
    let sent = get(&dev.exposed, "/any", &posing).await.expect(200);
    assert_eq!((&sent["url"], &sent["headers"]["x-tenant"]), (&json!("/t%201"), &json!("t 1")));
    assert_eq!(sent["headers"]["cookie"], "a=1");
    assert_eq!(
        bearing(&dev, "/any", &token).await.expect(200)["headers"]["authorization"],
        Value::Null
    );
    assert_eq!(
        get(&dev.exposed, "/own", &[("x-token", &token)]).await.expect(200)["headers"]["x-token"],
        token
    );
}

#[tokio::test]
async fn fetched_keys_are_kept_and_follow_a_rotation() {
    let (backend, (mut source, entry)) = (Backend::start().await, scripted_backend().await);
    let (old, new) = (Issuer::new("EdDSA").await, Issuer::new("EdDSA").await);
    let spec =
        json!({"jwt": {"jwksUrl": entry["hosts"][0]}, "routes": [plain("/", &[backend.at("/")])]});
    let dev = Server::dev(&exposed(&spec)).await;
    // Calls until the keys are asked for, and gives the status that follows from `keys`.
    let mut fetching = async |issuer: &Issuer, keys: Option<&Issuer>| {
        eventually("the keys to be fetched", async || {
            let token = issuer.token(&json!({"sub": "web"}));
            let mut call = Box::pin(bearing(&dev, "/", &token));
            let fetch =
                tokio::select! { _ = &mut call => return None, fetch = source.next() => fetch };
            match keys {
                Some(keys) => fetch.respond(json!({"keys": [keys.key]}).to_string()),
                None => fetch.answer(500, &[]),
            }
            Some(call.await.status)
        })
        .await
    };
    assert_eq!(fetching(&old, None).await, 503);
    assert_eq!(fetching(&old, Some(&old)).await, 200);
    bearing(&dev, "/", &old.token(&json!({"sub": "web"}))).await.expect(200);
    assert_eq!(fetching(&new, Some(&new)).await, 200);
    assert_eq!(fetching(&old, None).await, 401);
    bearing(&dev, "/", &new.token(&json!({"sub": "web"}))).await.expect(200);
    assert!(source.is_quiet());
}

#[tokio::test]
async fn a_stream_ends_when_its_token_expires() {
    let issuer = Issuer::new("HS256").await;
    let dev = Server::dev(&exposed(&json!({"jwt": {"jwks": {"keys": [issuer.key]}}}))).await;
    let stream = eventually("a stream to open before its token expires", async || {
        let request = dev.exposed.request(Method::GET, "/v1/topics/orders/messages");
        let request = request.bearer_auth(issuer.token(&json!({"sub": "web", "exp": now() + 1})));
        request.header("accept", "text/event-stream").send().await?.error_for_status()
    })
    .await;
    assert!(!stream.text().await.unwrap_err().is_timeout());
}
