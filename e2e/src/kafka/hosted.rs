//! A real Kafka that is set up as hosted services are.

use std::{
    fmt::Write as _,
    net::SocketAddr,
    time::{Duration, UNIX_EPOCH},
};

use serde_json::json;
use tokio::sync::OnceCell;

use super::{KEY_SET_URL, Kafka, Options, listeners};
use crate::{scratch, tokens::Issuer};

const ISSUER: &str = "weir-tests";

/// It is open to clients without ACLs, as Amazon MSK is, and closes a connection over a request of
/// more than 1,046,528 bytes, as Event Hubs does. Two more listeners take tokens, which Kafka's own
/// validator checks, and end each session when its token expires.
pub struct HostedKafka {
    /// The node.
    pub kafka: Kafka,
    /// The first listener for tokens.
    pub oauth: SocketAddr,
    /// The second, and the address that it sends its clients to. One test may put a relay there.
    pub relayed: (SocketAddr, SocketAddr),
    issuer: Issuer,
}

impl HostedKafka {
    /// The one that all tests of this process share.
    pub async fn shared() -> &'static Self {
        static SHARED: OnceCell<HostedKafka> = OnceCell::const_new();
        SHARED.get_or_init(Self::start).await
    }

    async fn start() -> Self {
        let issuer = Issuer::new("ES256").await;
        let [oauth, behind, relay] = [(); 3].map(|()| scratch::address());
        let mut all = listeners(scratch::host());
        all.extend([("OAUTH", oauth), ("RELAYED", behind)]);
        let mut properties = format!(
            "allow.everyone.if.no.acl.found=true\nsocket.request.max.bytes=1046528\n\
             advertised.listeners=PLAIN://{},SASL://{},OAUTH://{oauth},RELAYED://{relay}\n\
             listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAIN:PLAINTEXT,TLS:SSL,MTLS:SSL,\
             SASL:SASL_PLAINTEXT,SASLTLS:SASL_SSL,OAUTH:SASL_PLAINTEXT,RELAYED:SASL_PLAINTEXT\n\
             sasl.oauthbearer.jwks.endpoint.url={KEY_SET_URL}\nsasl.oauthbearer.clock.skew.seconds=0\n\
             sasl.oauthbearer.expected.audience=kafka\nsasl.oauthbearer.expected.issuer={ISSUER}\n",
            all["PLAIN"], all["SASL"]
        );
        let package = "org.apache.kafka.common.security.oauthbearer";
        for listener in ["oauth", "relayed"] {
            for line in [
                "sasl.enabled.mechanisms=OAUTHBEARER".to_owned(),
                "oauthbearer.connections.max.reauth.ms=3600000".to_owned(),
                format!("oauthbearer.sasl.jaas.config={package}.OAuthBearerLoginModule required;"),
                format!(
                    "oauthbearer.sasl.server.callback.handler.class={package}.OAuthBearerValidatorCallbackHandler"
                ),
            ] {
                writeln!(properties, "listener.name.{listener}.{line}").unwrap();
            }
        }
        let key_set = json!({"keys": [issuer.key]}).to_string();
        let kafka =
            Kafka::start_on(all, Options { properties, key_set, ..Options::default() }).await;
        Self { kafka, oauth, relayed: (behind, relay), issuer }
    }

    /// A token that it takes as the user `subject`, for about `lifetime`.
    pub fn token(&self, subject: &str, lifetime: Duration) -> String {
        let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
        let expires = now + lifetime.as_secs();
        self.issuer.token(
            &json!({"iss": ISSUER, "aud": "kafka", "sub": subject, "iat": now, "exp": expires}),
        )
    }
}
