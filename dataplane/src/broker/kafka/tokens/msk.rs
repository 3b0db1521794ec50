//! Amazon MSK's token: a URL that is presigned with AWS Signature Version 4, in base64.

use std::{
    collections::BTreeMap,
    fmt::Write as _,
    time::{Duration, SystemTime},
};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::{digest, hmac};
use weir_crds::config::sidecar::AwsKeys;

use super::Token;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const LIFETIME: Duration = Duration::from_mins(15);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(super) fn token(region: &str, keys: &AwsKeys, now: SystemTime) -> Token {
    let time = jiff::Timestamp::try_from(now).unwrap_or_default();
    let (day, time) = (time.strftime("%Y%m%d"), time.strftime("%Y%m%dT%H%M%SZ").to_string());
    let scope = format!("{day}/{region}/kafka-cluster/aws4_request");
    let host = format!("kafka.{region}.amazonaws.com");

    // The signature covers them in the order of their names.
    let mut parameters = BTreeMap::from([
        ("Action", "kafka-cluster:Connect".to_owned()),
        ("X-Amz-Algorithm", ALGORITHM.to_owned()),
        ("X-Amz-Credential", format!("{}/{scope}", keys.access_key_id)),
        ("X-Amz-Date", time.clone()),
        ("X-Amz-Expires", LIFETIME.as_secs().to_string()),
        ("X-Amz-SignedHeaders", "host".to_owned()),
    ]);
    let session = keys.session_token.as_ref();
    parameters.extend(session.map(|token| ("X-Amz-Security-Token", token.expose().to_owned())));
    let query = parameters
        .iter()
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, RESERVED)));
    let query = query.collect::<Vec<_>>().join("&");

    let request = format!("GET\n/\n{query}\nhost:{host}\n\nhost\n{}", sha256(""));
    let signed = format!("{ALGORITHM}\n{time}\n{scope}\n{}", sha256(&request));
    // Each part of the scope derives the key for the next, and the last key signs.
    let secret = format!("AWS4{}", keys.secret_access_key.expose()).into_bytes();
    let signature = scope.split('/').chain([signed.as_str()]).fold(secret, |key, text| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
    });

    let url = format!(
        "https://{host}/?{query}&X-Amz-Signature={}&User-Agent=weir%2F{}",
        hex(&signature),
        env!("CARGO_PKG_VERSION")
    );
    let value = URL_SAFE_NO_PAD.encode(url).into();
    Token { value, expires: now + LIFETIME, extensions: BTreeMap::new() }
}

fn sha256(text: &str) -> String {
    hex(digest::digest(&digest::SHA256, text.as_bytes()).as_ref())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}
