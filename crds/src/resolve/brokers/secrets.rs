//! Reads logins and certificates for brokers from Secrets.

use super::kafka;
use crate::{
    Fault, Id, Resources,
    config::sidecar::{AwsKeys, Connection, KafkaTokens, Login, Tls, TlsIdentity},
    resources::{BrokerSpec, BrokerTls, CertificateKeys, LoginKeys},
};

/// What a client logs in with.
#[derive(Clone)]
pub(super) enum Credentials {
    User(Login),
    Tokens(Box<KafkaTokens>),
}

impl Credentials {
    pub(super) fn user(&self) -> Option<Login> {
        match self {
            Self::User(login) => Some(login.clone()),
            Self::Tokens(_) => None,
        }
    }

    pub(super) fn added_to(self, mut connection: Connection) -> Connection {
        let login = self.user();
        if let (Self::Tokens(tokens), Connection::Kafka(kafka)) = (self, &mut connection) {
            kafka.tokens = Some(tokens);
        }
        connection.with_login(login)
    }
}

/// The Secrets of one namespace.
pub(super) struct Secrets<'a> {
    pub(super) resources: &'a Resources,
    pub(super) namespace: &'a str,
}

impl Secrets<'_> {
    fn secret<'a>(&'a self, name: &str, field: &'a str) -> Secret<'a> {
        Secret { resources: self.resources, id: Id::new(self.namespace, name), field }
    }

    /// The credentials for `broker` in the Secret that `field` names, if it names one.
    pub(super) fn credentials(
        &self,
        broker: &BrokerSpec,
        (name, keys): (Option<&str>, Option<&LoginKeys>),
        field: &str,
    ) -> Result<Option<Credentials>, Fault> {
        let Some(name) = name else { return Ok(None) };
        let keys = keys.cloned().unwrap_or_default();
        let secret = LoginSecret { secret: self.secret(name, field), keys };
        match broker.kafka.as_ref().map_or(Ok(None), |spec| kafka::tokens_of(spec, &secret))? {
            None => Ok(Some(Credentials::User(secret.user()?))),
            tokens => Ok(tokens),
        }
    }

    pub(super) fn tls(&self, tls: &BrokerTls) -> Result<Tls, Fault> {
        const FIELD: &str = "spec.tls.secretName";
        let keys = tls.secret_keys.clone().unwrap_or_default();
        let ca_key = keys.ca.as_deref().unwrap_or("ca.crt");
        let separate =
            tls.ca_secret_name.as_ref().map(|name| self.secret(name, "spec.tls.caSecretName"));
        let mut ca = separate.map(|secret| secret.certificates(ca_key)).transpose()?;
        let Some(name) = &tls.secret_name else { return Ok(Tls { ca, identity: None }) };
        let secret = self.secret(name, FIELD);
        let is_mutual = ca.is_some()
            || keys.client != CertificateKeys::default()
            || secret.has("tls.crt")
            || secret.has("tls.key");
        if ca.is_none() && (!is_mutual || keys.ca.is_some() || secret.has(ca_key)) {
            ca = Some(secret.certificates(ca_key)?);
        }
        let identity = is_mutual.then(|| self.identity(name, &keys.client, FIELD)).transpose()?;
        Ok(Tls { ca, identity })
    }

    pub(super) fn identity(
        &self,
        name: &str,
        keys: &CertificateKeys,
        field: &str,
    ) -> Result<TlsIdentity, Fault> {
        let secret = self.secret(name, field);
        let private_key = keys.private_key.as_deref().unwrap_or("tls.key");
        Ok(TlsIdentity {
            certificate: secret.certificates(keys.certificate.as_deref().unwrap_or("tls.crt"))?,
            key: self.resources.secret_private_key(&secret.id, private_key, field)?.into(),
        })
    }
}

/// A Secret, and the field that names it.
struct Secret<'a> {
    resources: &'a Resources,
    id: Id,
    field: &'a str,
}

impl Secret<'_> {
    /// An empty value counts as none: cert-manager writes such a `ca.crt` for some issuers.
    fn has(&self, key: &str) -> bool {
        self.line(key).is_ok()
    }

    fn line(&self, key: &str) -> Result<String, Fault> {
        self.resources.secret_line(&self.id, key, self.field)
    }

    fn certificates(&self, key: &str) -> Result<String, Fault> {
        self.resources.secret_pem(&self.id, key, self.field)
    }
}

/// A Secret with a login, in any of its forms.
pub(super) struct LoginSecret<'a> {
    secret: Secret<'a>,
    keys: LoginKeys,
}

impl LoginSecret<'_> {
    pub(super) fn field(&self) -> &str {
        self.secret.field
    }

    fn value(&self, mapped: Option<&String>, usual: &str) -> Result<String, Fault> {
        self.secret.line(mapped.map_or(usual, String::as_str))
    }

    fn user(&self) -> Result<Login, Fault> {
        let mapped = self.keys.username.as_ref();
        let in_jaas = || self.jaas_username().filter(|_| mapped.is_none());
        Ok(Login {
            username: self.value(mapped, "username").or_else(|fault| in_jaas().ok_or(fault))?,
            password: self.value(self.keys.password.as_ref(), "password")?.into(),
        })
    }

    /// The Secret of a Strimzi user has the user's name only inside its settings for Java clients.
    fn jaas_username(&self) -> Option<String> {
        let jaas = self.secret.line("sasl.jaas.config").ok()?;
        Some(jaas.split_once(" username=\"")?.1.split_once('"')?.0.to_owned())
    }

    pub(super) fn oauth_client(&self) -> Result<Login, Fault> {
        Ok(Login {
            username: self.value(self.keys.client_id.as_ref(), "clientId")?,
            password: self.value(self.keys.client_secret.as_ref(), "clientSecret")?.into(),
        })
    }

    pub(super) fn aws_keys(&self) -> Result<AwsKeys, Fault> {
        let LoginKeys { access_key_id, secret_access_key, session_token, .. } = &self.keys;
        let token = self.value(session_token.as_ref(), "sessionToken");
        Ok(AwsKeys {
            access_key_id: self.value(access_key_id.as_ref(), "accessKeyId")?,
            secret_access_key: self.value(secret_access_key.as_ref(), "secretAccessKey")?.into(),
            session_token: if session_token.is_some() { Some(token?) } else { token.ok() }
                .map(Into::into),
        })
    }
}
