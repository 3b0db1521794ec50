//! Receipts: signed lease ids, which any replica of a Subscription can verify.
//!
//! A receipt is URL-safe base64 of a version byte, a [`Receipt`] as postcard, and a keyed hash of
//! both. Replicas of different releases pass them to each other, so this is a stored format.

use std::net::SocketAddr;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use weir_crds::{Id, Sensitive};

const VERSION: u8 = 1;
const SIGNATURE_BYTES: usize = 16;
/// An upper bound on a receipt's length.
const MAX_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Receipt {
    /// The replica that holds the lease, if others can reach it.
    pub(super) replica: Option<SocketAddr>,
    pub(super) session: u64,
    pub(super) lease: u64,
}

/// Makes and reads the receipts of one Subscription on one Topic.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Signer([u8; 32]);

impl Signer {
    pub(super) fn new(key: &Sensitive, topic: &Id) -> Self {
        let material = format!("{topic} {}", key.expose());
        Self(blake3::derive_key("weir.dev receipts 1", material.as_bytes()))
    }

    pub(super) fn write(&self, receipt: Receipt) -> String {
        let mut bytes = [0; MAX_BYTES];
        let length = postcard::to_slice(&(VERSION, receipt), &mut bytes).map_or(0, |b| b.len());
        let signature = self.sign(&bytes[..length]);
        bytes[length..length + SIGNATURE_BYTES].copy_from_slice(&signature.to_le_bytes());
        URL_SAFE_NO_PAD.encode(&bytes[..length + SIGNATURE_BYTES])
    }

    /// Returns `None` for a text that this signer did not write.
    pub(super) fn read(&self, text: &str) -> Option<Receipt> {
        let mut bytes = [0; MAX_BYTES];
        let length = URL_SAFE_NO_PAD.decode_slice(text, &mut bytes).ok()?;
        let (signed, signature) = bytes[..length].split_last_chunk::<SIGNATURE_BYTES>()?;
        // One wide comparison, so that timing does not reveal how much of a guess was right.
        if self.sign(signed) ^ u128::from_le_bytes(*signature) != 0 {
            return None;
        }
        let (version, receipt): (u8, _) = postcard::from_bytes(signed).ok()?;
        (version == VERSION).then_some(receipt)
    }

    /// Signs the `body` of a request to another replica.
    pub(super) fn sign_request(&self, body: &[u8]) -> String {
        self.hash_request(body).to_hex().to_string()
    }

    pub(super) fn is_request_signed(&self, body: &[u8], signature: &[u8]) -> bool {
        // Comparing hashes takes the same time wherever they differ.
        blake3::Hash::from_hex(signature).is_ok_and(|given| given == self.hash_request(body))
    }

    fn hash_request(&self, body: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(&blake3::derive_key("weir.dev peer requests 1", &self.0), body)
    }

    fn sign(&self, bytes: &[u8]) -> u128 {
        let hash = blake3::keyed_hash(&self.0, bytes);
        hash.as_bytes().first_chunk().copied().map_or(0, u128::from_le_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signer(key: &str, topic: &str) -> Signer {
        Signer::new(&key.to_owned().into(), &Id::new("shop", topic))
    }

    fn longest() -> Receipt {
        let replica = "[ffff::1]:65535".parse().ok();
        Receipt { replica, session: u64::MAX, lease: u64::MAX }
    }

    #[test]
    fn only_the_same_subscription_and_topic_read_a_receipt() {
        let text = signer("one", "orders").write(longest());
        assert_eq!(signer("one", "orders").read(&text), Some(longest()));
        assert_eq!(signer("two", "orders").read(&text), None);
        assert_eq!(signer("one", "refunds").read(&text), None);
    }

    #[test]
    fn the_stored_form_of_a_receipt_does_not_change() {
        let stored =
            "AQEB__8AAAAAAAAAAAAAAAAAAf__A____________wH___________8BkVbzfrg8zMTIq2r3s20fcg";
        assert_eq!(signer("one", "orders").write(longest()), stored);
        assert_eq!(signer("one", "orders").read(stored), Some(longest()));
    }

    #[test]
    fn no_altered_receipt_is_read() {
        let signer = signer("one", "orders");
        let text = signer.write(longest());
        for at in 0..text.len() {
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert_eq!(signer.read(&format!("{}{other}{}", &text[..at], &text[at + 1..])), None);
            assert_eq!(signer.read(&text[..at]), None);
        }
        assert_eq!(signer.read(&text.repeat(9)), None);
    }
}
