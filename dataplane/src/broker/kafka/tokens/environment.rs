//! Reads a pod's identity from where its environment says. No resource can name these places.

use std::time::Duration;

use tokio::io::AsyncReadExt as _;

const MAX_TOKEN_BYTES: u64 = 64 << 10;
const READ_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) fn optional(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// `remedy` says how a pod gets the variable.
pub(super) fn required(name: &str, remedy: &str) -> Result<String, String> {
    optional(name).ok_or_else(|| format!("the variable {name} is not set; {remedy}"))
}

/// The token in the file that the variable `name` names. It is read each time, since the kubelet
/// replaces it.
pub(super) async fn token_file(name: &str, remedy: &str) -> Result<String, String> {
    let path = required(name, remedy)?;
    let mut token = String::new();
    let read = async {
        let file = tokio::fs::File::open(&path).await?;
        file.take(MAX_TOKEN_BYTES).read_to_string(&mut token).await
    };
    let result =
        tokio::time::timeout(READ_TIMEOUT, read).await.unwrap_or_else(|late| Err(late.into()));
    result.map_err(|error| format!("cannot read {path} ({error}); check {name}"))?;
    Ok(token.trim().to_owned())
}
