//! An issuer of JSON Web Tokens.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use ring::{
    hmac,
    rand::SystemRandom,
    rsa,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair},
};
use serde_json::{Value, json};

use crate::{process, scratch};

type Sign = Box<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>;

/// A new key for one algorithm.
pub struct Issuer {
    /// What verifies its tokens, as a JSON Web Key.
    pub key: Value,
    algorithm: &'static str,
    sign: Sign,
}

impl Issuer {
    /// Makes a key for an `algorithm` such as `ES256`.
    pub async fn new(algorithm: &'static str) -> Self {
        let (mut key, sign) = match algorithm.split_at(2) {
            ("HS", bits) => shared_secret(bits),
            ("ES", bits) => elliptic(bits),
            ("Ed", _) => edwards(),
            _ => modular(algorithm).await,
        };
        key["kid"] = json!(scratch::unique_name());
        Self { key, algorithm, sign }
    }

    /// A signed token.
    pub fn token(&self, claims: &Value) -> String {
        self.token_with(&json!({"alg": self.algorithm, "kid": self.key["kid"]}), claims)
    }

    /// A signed token with any header.
    pub fn token_with(&self, header: &Value, claims: &Value) -> String {
        let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64.encode((self.sign)(signed.as_bytes())))
    }
}

fn shared_secret(bits: &str) -> (Value, Sign) {
    let secret: [u8; 64] = ring::rand::generate(&SystemRandom::new()).unwrap().expose();
    let digest = match bits {
        "256" => hmac::HMAC_SHA256,
        "384" => hmac::HMAC_SHA384,
        _ => hmac::HMAC_SHA512,
    };
    let key = hmac::Key::new(digest, &secret);
    let sign = move |text: &[u8]| hmac::sign(&key, text).as_ref().to_vec();
    (json!({"kty": "oct", "k": BASE64.encode(secret)}), Box::new(sign))
}

fn elliptic(bits: &str) -> (Value, Sign) {
    let curve = match bits {
        "256" => &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
        _ => &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
    };
    let random = SystemRandom::new();
    let private = EcdsaKeyPair::generate_pkcs8(curve, &random).unwrap();
    let pair = EcdsaKeyPair::from_pkcs8(curve, private.as_ref(), &random).unwrap();
    let point = &pair.public_key().as_ref()[1..];
    let (x, y) = point.split_at(point.len() / 2);
    let key = json!({"kty": "EC", "crv": format!("P-{bits}"), "x": BASE64.encode(x), "y": BASE64.encode(y)});
    (key, Box::new(move |text| pair.sign(&random, text).unwrap().as_ref().to_vec()))
}

fn edwards() -> (Value, Sign) {
    let private = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).unwrap();
    let pair = Ed25519KeyPair::from_pkcs8(private.as_ref()).unwrap();
    let key = json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key())});
    (key, Box::new(move |text| pair.sign(text).as_ref().to_vec()))
}

/// ring signs with RSA keys, but makes none.
async fn modular(algorithm: &str) -> (Value, Sign) {
    use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
    let mut openssl = process::command("openssl");
    openssl.args(["genpkey", "-algorithm", "RSA", "-pkeyopt", "rsa_keygen_bits:2048"]);
    let private =
        PrivatePkcs8KeyDer::from_pem_slice(process::run(openssl, "").await.ok().as_bytes());
    let pair = rsa::KeyPair::from_pkcs8(private.unwrap().secret_pkcs8_der()).unwrap();
    let padding: &dyn signature::RsaEncoding = match algorithm {
        "RS256" => &signature::RSA_PKCS1_SHA256,
        "RS384" => &signature::RSA_PKCS1_SHA384,
        "RS512" => &signature::RSA_PKCS1_SHA512,
        "PS256" => &signature::RSA_PSS_SHA256,
        "PS384" => &signature::RSA_PSS_SHA384,
        _ => &signature::RSA_PSS_SHA512,
    };
    let public = rsa::PublicKeyComponents::<Vec<u8>>::from(pair.public());
    let sign = move |text: &[u8]| {
        let mut signature = vec![0; pair.public().modulus_len()];
        pair.sign(padding, &SystemRandom::new(), text, &mut signature).unwrap();
        signature
    };
    (
        json!({"kty": "RSA", "n": BASE64.encode(public.n), "e": BASE64.encode(public.e)}),
        Box::new(sign),
    )
}
