//! Derives the passwords and keys that Weir gives a Subscription.
//!
//! Brokers and callers store these, so the rules here can never change.

use std::fmt;

use super::{names::prefix, sidecar::Login};
use crate::{Id, Sensitive};

/// The secret from which every generated password and key is derived.
///
/// Because they are derived, nothing is stored per Subscription, and every replica of the operator
/// computes the same values.
#[derive(Clone)]
pub struct RootKey([u8; 32]);

impl RootKey {
    /// A key derived from `secret`, which should be at least 32 random bytes.
    pub fn new(secret: &[u8]) -> Self {
        Self(blake3::derive_key("weir.dev root key 1", secret))
    }

    /// The `number`th user of a Subscription. Its password differs on each broker, so that the
    /// owner of one learns nothing about the others.
    pub(crate) fn login(&self, subscription: &Id, uid: &str, broker: &Id, number: i32) -> Login {
        Login {
            username: format!("{}{number}", prefix(subscription)),
            password: self.derive(format_args!("password {subscription} {uid} {broker} {number}")),
        }
    }

    pub(crate) fn receipt_key(&self, subscription: &Id, uid: &str) -> Sensitive {
        self.derive(format_args!("receipts {subscription} {uid}"))
    }

    /// The id and secret of an API key that was created over REST. The secret has the same length
    /// as the Message Router's.
    pub(crate) fn signing_key(&self, subscription: &Id, key_id: &str) -> Login {
        let secret = self.derive(format_args!("signatures {subscription} {key_id}"));
        Login { username: key_id.to_owned(), password: secret.expose()[..24].to_owned().into() }
    }

    fn derive(&self, purpose: fmt::Arguments<'_>) -> Sensitive {
        blake3::keyed_hash(&self.0, purpose.to_string().as_bytes()).to_hex().to_string().into()
    }
}

impl fmt::Debug for RootKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RootKey(<hidden>)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_of_no_use_elsewhere() {
        let (key, id) = (RootKey::new(b"one"), Id::new("shop", "billing"));
        let (main, other) = (Id::new("shop", "main"), Id::new("shop", "other"));
        let login = key.login(&id, "uid", &main, 1);
        assert_eq!(login, key.login(&id, "uid", &main, 1));
        assert_eq!(login.username, "shop_billing_1");
        for different in [
            key.login(&id, "uid", &other, 1),
            key.login(&id, "uid", &main, 2),
            key.login(&id, "recreated", &main, 1),
            RootKey::new(b"two").login(&id, "uid", &main, 1),
        ] {
            assert_ne!(login.password, different.password);
        }
    }
}
