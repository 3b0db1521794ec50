//! Where a broker listens.

use std::{fmt, num::NonZeroU16};

use serde::{Deserialize, Serialize};

/// A listener. It prints as `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Server {
    /// A name or an address, without brackets.
    pub host: String,
    /// Its port.
    pub port: u16,
    /// Whether it uses TLS.
    pub secure: bool,
}

/// A URL scheme, with its usual ports. The same with an `s` appended means TLS.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scheme {
    name: &'static str,
    plain_port: u16,
    secure_port: u16,
}

impl Scheme {
    pub(crate) const AMQP: Self = Self { name: "amqp", plain_port: 5672, secure_port: 5671 };
    pub(crate) const MQTT: Self = Self { name: "mqtt", plain_port: 1883, secure_port: 8883 };
    pub(crate) const HTTP: Self = Self { name: "http", plain_port: 80, secure_port: 443 };

    /// The listener that `url` names, and the path after its first slash. The error never repeats
    /// the URL, in which somebody may have put a password.
    pub(crate) fn parse(self, url: &str) -> Result<(Server, &str), String> {
        let name = self.name;
        let malformed =
            || format!("write it as {name}://host:port, or {name}s://host:port for TLS");
        let (scheme, rest) = url.split_once("://").ok_or_else(malformed)?;
        let secure = match scheme.strip_prefix(name) {
            Some("") => false,
            Some("s") => true,
            _ => return Err(malformed()),
        };
        if rest.contains('@') {
            return Err("a URL may hold no login; name a Secret in adminSecretName".to_owned());
        }
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((host, port)) => {
                let port = port.parse::<NonZeroU16>();
                (host, port.map_err(|_| "the port must be from 1 to 65535".to_owned())?.get())
            }
            None => (authority, if secure { self.secure_port } else { self.plain_port }),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']').to_owned();
        let is_host = |c: char| c.is_ascii_alphanumeric() || "._-:".contains(c);
        if host.is_empty() || !host.chars().all(is_host) || path.contains(['?', '#']) {
            return Err(malformed());
        }
        Ok((Server { host, port, secure }, path))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_gives_the_port_and_tls() {
        let parse = |url| {
            let (server, path) = Scheme::AMQP.parse(url).unwrap();
            (server.to_string(), server.secure, path)
        };
        assert_eq!(parse("amqp://rabbit"), ("rabbit:5672".into(), false, ""));
        assert_eq!(parse("amqps://[::1]/%2f"), ("[::1]:5671".into(), true, "%2f"));
        assert_eq!(parse("amqp://[::1]:7/shop"), ("[::1]:7".into(), false, "shop"));
    }

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        for url in ["rabbit", "mqtt://rabbit", "amqp://:1", "amqp://a:0", "amqp://u:hush@rabbit"] {
            assert!(!Scheme::AMQP.parse(url).unwrap_err().contains("hush"));
        }
    }
}
