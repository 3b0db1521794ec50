//! Makes `jsonwebtoken` verify signatures with ring.
//!
//! TLS links ring already. The crate's own providers would add a second cryptography library.

use jsonwebtoken::{
    Algorithm, DecodingKey, DecodingKeyKind,
    crypto::{CryptoProvider, JwtVerifier, KeyUtils},
    errors::{self, ErrorKind},
    signature::{Error, Verifier},
};
use ring::{
    hmac,
    signature::{self, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm},
};

static PROVIDER: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::InvalidAlgorithm.into()),
    verifier_factory: |algorithm, key| verifier(*algorithm, key),
    // These derive keys from private ones, which a verifier never does.
    key_utils: KeyUtils::new_unimplemented(),
};

/// Must be called before a token is decoded. Further calls have no effect.
pub(super) fn install() {
    let _ = PROVIDER.install_default();
}

/// Fails unless `key` is of the type that `algorithm` needs, so that a token cannot have a public
/// key used as an HMAC secret.
fn verifier(algorithm: Algorithm, key: &DecodingKey) -> errors::Result<Box<dyn JwtVerifier>> {
    if !key.family().algorithms().contains(&algorithm) {
        return Err(ErrorKind::InvalidAlgorithm.into());
    }
    Ok(Box::new(RingVerifier { algorithm, key: key.clone() }))
}

struct RingVerifier {
    algorithm: Algorithm,
    key: DecodingKey,
}

impl JwtVerifier for RingVerifier {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}

impl Verifier<Vec<u8>> for RingVerifier {
    fn verify(&self, message: &[u8], tag: &Vec<u8>) -> Result<(), Error> {
        let bytes = self.key.try_get_as_bytes().ok();
        let mac = |digest| hmac::verify(&hmac::Key::new(digest, bytes?), message, tag).ok();
        let point = |curve: &'static dyn VerificationAlgorithm| {
            UnparsedPublicKey::new(curve, bytes?).verify(message, tag).ok()
        };
        let rsa = |scheme| {
            let DecodingKeyKind::RsaModulusExponent { n, e } = self.key.kind() else { return None };
            RsaPublicKeyComponents { n, e }.verify(scheme, message, tag).ok()
        };
        let verified = match self.algorithm {
            Algorithm::HS256 => mac(hmac::HMAC_SHA256),
            Algorithm::HS384 => mac(hmac::HMAC_SHA384),
            Algorithm::HS512 => mac(hmac::HMAC_SHA512),
            Algorithm::RS256 => rsa(&signature::RSA_PKCS1_2048_8192_SHA256),
            Algorithm::RS384 => rsa(&signature::RSA_PKCS1_2048_8192_SHA384),
            Algorithm::RS512 => rsa(&signature::RSA_PKCS1_2048_8192_SHA512),
            Algorithm::PS256 => rsa(&signature::RSA_PSS_2048_8192_SHA256),
            Algorithm::PS384 => rsa(&signature::RSA_PSS_2048_8192_SHA384),
            Algorithm::PS512 => rsa(&signature::RSA_PSS_2048_8192_SHA512),
            Algorithm::ES256 => point(&signature::ECDSA_P256_SHA256_FIXED),
            Algorithm::ES384 => point(&signature::ECDSA_P384_SHA384_FIXED),
            Algorithm::EdDSA => point(&signature::ED25519),
            _ => None,
        };
        verified.ok_or_else(Error::new)
    }
}
