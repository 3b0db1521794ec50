//! Gets temporary AWS keys for a pod's identity, by the variables that EKS gives its containers.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{
    HeaderValue,
    header::{AUTHORIZATION, CONTENT_TYPE},
};
use quick_xml::{Reader, events::Event};
use reqwest::{Client, RequestBuilder, Url};
use serde::Deserialize;
use tokio::{sync::OnceCell, task::spawn_blocking};
use weir_crds::{Sensitive, config::sidecar::AwsKeys, resources::AwsIdentity};

use super::environment;
use crate::runtime::http_client;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 64 << 10;
const AGENT_ADDRESSES: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(169, 254, 170, 23)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23)),
];

#[derive(Default)]
pub(super) struct TemporaryKeys {
    client: OnceCell<Client>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Issued {
    access_key_id: String,
    secret_access_key: Sensitive,
    token: Sensitive,
    expiration: String,
}

impl TemporaryKeys {
    /// New keys, and when they expire.
    pub(super) async fn fetch(
        &self,
        identity: AwsIdentity,
        region: &str,
    ) -> Result<(AwsKeys, SystemTime), String> {
        let Issued { access_key_id, secret_access_key, token, expiration } = match identity {
            AwsIdentity::WebIdentity => self.ask_sts(region).await?,
            AwsIdentity::PodIdentity => self.ask_agent().await?,
        };
        let expires = expiration.parse::<jiff::Timestamp>();
        let expires = expires.map_err(|_| "AWS gave keys whose Expiration is not a time")?;
        let keys = AwsKeys { access_key_id, secret_access_key, session_token: Some(token) };
        Ok((keys, expires.into()))
    }

    async fn ask_sts(&self, region: &str) -> Result<Issued, String> {
        const REMEDY: &str = "annotate the pod's service account with eks.amazonaws.com/role-arn";
        let role = environment::required("AWS_ROLE_ARN", REMEDY)?;
        let token = environment::token_file("AWS_WEB_IDENTITY_TOKEN_FILE", REMEDY).await?;
        // The session's name is part of the principal, which must not change on a connection.
        let session = environment::optional("AWS_ROLE_SESSION_NAME");
        let url = environment::optional("AWS_ENDPOINT_URL_STS").unwrap_or_else(|| sts_url(region));
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("Action", "AssumeRoleWithWebIdentity")
            .append_pair("Version", "2011-06-15")
            .append_pair("RoleArn", &role)
            .append_pair("RoleSessionName", session.as_deref().unwrap_or("weir"))
            .append_pair("WebIdentityToken", &token)
            .finish();
        let ask = async {
            let request = self.client(&url).await?.post(&url).body(form);
            let body =
                send(request.header(CONTENT_TYPE, "application/x-www-form-urlencoded")).await?;
            let text = |name| element(&body, name).ok_or(format!("its response has no {name}"));
            Ok(Issued {
                access_key_id: text("AccessKeyId")?,
                secret_access_key: text("SecretAccessKey")?.into(),
                token: text("SessionToken")?.into(),
                expiration: text("Expiration")?,
            })
        };
        ask.await.map_err(|cause: String| {
            format!("STS gave no keys: {cause}; check that {role} trusts the pod's service account")
        })
    }

    async fn ask_agent(&self) -> Result<Issued, String> {
        const URL: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
        const REMEDY: &str = "give the pod's service account a Pod Identity association";
        let url = environment::required(URL, REMEDY)?;
        if !is_agent(&url) {
            return Err(format!(
                "{URL} is not the address of the EKS Pod Identity agent; {REMEDY}"
            ));
        }
        let token =
            environment::token_file("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", REMEDY).await?;
        let ask = async {
            let mut token =
                HeaderValue::try_from(token).map_err(|_| "its token is no header value")?;
            token.set_sensitive(true);
            let body =
                send(self.client(&url).await?.get(&url).header(AUTHORIZATION, token)).await?;
            serde_json::from_slice(&body).map_err(|_| "its response has no keys".to_owned())
        };
        ask.await.map_err(|cause| format!("the Pod Identity agent gave no keys: {cause}; {REMEDY}"))
    }

    async fn client(&self, url: &str) -> Result<&Client, String> {
        let url = url.to_owned();
        // Loading the system's CA certificates blocks.
        let create = || async {
            let client = spawn_blocking(move || http_client::client(&url, None)).await;
            client.map_err(|error| error.to_string())?
        };
        self.client.get_or_try_init(create).await
    }
}

fn sts_url(region: &str) -> String {
    let country = if region.starts_with("cn-") { ".cn" } else { "" };
    format!("https://sts.{region}.amazonaws.com{country}/")
}

/// Only the agent or loopback gets the pod's token. This also keeps out a node's metadata service.
fn is_agent(url: &str) -> bool {
    let host = |url: Url| url.host_str()?.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let address = Url::parse(url).ok().and_then(host);
    address.is_some_and(|address| address.is_loopback() || AGENT_ADDRESSES.contains(&address))
}

async fn send(request: RequestBuilder) -> Result<Bytes, String> {
    let response = request.timeout(TIMEOUT).send().await.map_err(http_client::describe)?;
    let status = response.status();
    let body = http_client::read(response, MAX_ANSWER_BYTES).await?;
    if status.is_success() {
        return Ok(body);
    }
    let is_word = |code: &String| code.len() < 64 && code.bytes().all(|b| b.is_ascii_alphabetic());
    Err(match element(&body, "Code").filter(is_word) {
        Some(code) => format!("it answered {status} ({code})"),
        None => format!("it answered {status}"),
    })
}

/// The text of the first XML element called `name`.
fn element(document: &[u8], name: &str) -> Option<String> {
    let mut reader = Reader::from_str(str::from_utf8(document).ok()?);
    loop {
        match reader.read_event().ok()? {
            Event::Start(start) if start.local_name().as_ref() == name => {
                let text = reader.read_text(start.name()).ok()?;
                return Some(quick_xml::escape::unescape(text.trim()).ok()?.into_owned());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_agent_and_loopback_are_asked_for_keys() {
        let url =
            |address| format!("http://{}/v1/credentials", std::net::SocketAddr::new(address, 80));
        assert!(AGENT_ADDRESSES.into_iter().all(|address| is_agent(&url(address))));
        assert!(is_agent("http://127.0.0.1:8080/keys"));
        for other in
            ["http://192.0.2.1/", "http://agent.invalid/", "http://127.0.0.1@agent.invalid", ""]
        {
            assert!(!is_agent(other), "{other}");
        }
    }
}
