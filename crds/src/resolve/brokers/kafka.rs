//! Resolves the fields that apply on Kafka.

use std::collections::BTreeMap;

use super::secrets::{Credentials, LoginSecret};
use crate::{
    Fault,
    config::sidecar::{
        AwsCredentials, KafkaConnection, KafkaGroup, KafkaTokens, Tls, TopicSettings,
    },
    resources::{
        BrokerSpec, Consume, KafkaBroker, SaslMechanism, TopicSpec,
        brokers::kafka_client_config::{Scope, of_scope},
    },
};

const EVENT_HUBS_DOMAIN: &str = ".servicebus.windows.net:";

pub(super) fn connection(spec: &KafkaBroker, tls: Option<Tls>) -> KafkaConnection {
    let mut connection = KafkaConnection {
        bootstrap_servers: spec.bootstrap_servers.clone(),
        sasl_mechanism: spec.sasl_mechanism,
        login: None,
        tls,
        tokens: None,
        client_config: of_scope(&spec.client_config, Scope::All),
        producer_config: of_scope(&spec.client_config, Scope::Producers),
        allow_everyone_if_no_acl_found: spec.allow_everyone_if_no_acl_found,
    };
    if spec.bootstrap_servers.iter().any(|server| server.contains(EVENT_HUBS_DOMAIN)) {
        // Event Hubs closes a connection over a request of more than 1,046,528 bytes, and drops one
        // that is idle for 4 minutes.
        default(&mut connection.producer_config, "message.max.bytes", "1000000");
        default(&mut connection.client_config, "connections.max.idle.ms", "180000");
    }
    connection
}

fn default(config: &mut BTreeMap<String, String>, name: &str, value: &str) {
    config.entry(name.to_owned()).or_insert_with(|| value.to_owned());
}

/// The tokens that `secret` gives, if Kafka takes tokens.
pub(super) fn tokens_of(
    spec: &KafkaBroker,
    secret: &LoginSecret<'_>,
) -> Result<Option<Credentials>, Fault> {
    let tokens = if let Some(oauth) = &spec.oauth {
        if oauth.token_url.is_none() {
            let message = "a client's id and secret need the Broker's spec.kafka.oauth.tokenUrl";
            return Err(Fault::invalid(secret.field(), message));
        }
        KafkaTokens::OAuth { settings: oauth.clone(), client: Some(secret.oauth_client()?) }
    } else if let Some(iam) = &spec.aws_iam {
        let credentials = AwsCredentials::Keys(secret.aws_keys()?);
        KafkaTokens::AwsIam { region: iam.region.clone(), credentials }
    } else {
        return Ok(None);
    };
    Ok(Some(Credentials::Tokens(tokens.into())))
}

/// The pod's own identity, if the spec names one.
pub(super) fn workload_identity(spec: &KafkaBroker) -> Option<Credentials> {
    let oauth = spec.oauth.as_ref().filter(|oauth| oauth.projected_token);
    let oauth = oauth.map(|oauth| KafkaTokens::OAuth { settings: oauth.clone(), client: None });
    let iam = spec.aws_iam.as_ref().and_then(|iam| {
        let credentials = AwsCredentials::Identity(iam.identity?);
        Some(KafkaTokens::AwsIam { region: iam.region.clone(), credentials })
    });
    oauth.or(iam).map(|tokens| Credentials::Tokens(tokens.into()))
}

/// Whether a client without credentials cannot even try to connect.
pub(super) fn needs_tokens(spec: &BrokerSpec) -> bool {
    spec.kafka.as_ref().is_some_and(|kafka| kafka.sasl_mechanism == SaslMechanism::OAuthBearer)
}

/// Adapts `connection` to a user that Weir created. Kafka can create only SCRAM users.
pub(super) fn use_managed_user(connection: &mut KafkaConnection) {
    if connection.sasl_mechanism != SaslMechanism::ScramSha256 {
        connection.sasl_mechanism = SaslMechanism::ScramSha512;
    }
}

pub(super) fn topic_settings(spec: &TopicSpec) -> TopicSettings {
    let restrict_access = spec.kafka.as_ref().is_some_and(|kafka| kafka.restrict_access);
    TopicSettings { restrict_access, ..TopicSettings::default() }
}

pub(super) fn group(broker: &BrokerSpec, entry: &Consume) -> KafkaGroup {
    let own = entry.kafka.as_ref();
    let config = own.map(|own| &own.client_config).filter(|config| !config.is_empty());
    let config = config.or(broker.kafka.as_ref().map(|kafka| &kafka.client_config));
    KafkaGroup {
        is_shared: entry.group.is_some(),
        restrict_access: own.is_some_and(|own| own.restrict_access),
        member_config: config.map(|it| of_scope(it, Scope::GroupMembers)).unwrap_or_default(),
    }
}
