//! JSON Web Key Sets, inline or fetched from a URL.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};
use weir_crds::{HumanDuration, config::sidecar::Endpoint, resources::Jwt};

use crate::runtime::{
    error::{ErrorKind, Result},
    http_client,
    reload_cache::ReloadCache,
};

const DEFAULT_REFRESH: Duration = Duration::from_mins(15);
/// The minimum time between two fetches, however many unknown key ids arrive.
const FETCH_PAUSE: Duration = Duration::from_secs(2);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SET_BYTES: usize = 1 << 20;

pub(super) enum KeySet {
    Given(Arc<[Key]>),
    Fetched(Remote),
}

pub(super) struct Remote {
    url: String,
    ca: Option<String>,
    refresh: Duration,
    known: ArcSwapOption<(Arc<[Key]>, Instant)>,
    /// When the last fetch ended. The lock is held during a fetch.
    tried: Mutex<Option<Instant>>,
}

impl KeySet {
    pub(super) fn of(spec: &Jwt, endpoint: &Endpoint, cache: &mut ReloadCache) -> Arc<Self> {
        if let Some(url) = &spec.jwks_url {
            return cache.get((url, &spec.jwks_ca, spec.jwks_refresh), || {
                Self::Fetched(Remote {
                    url: url.clone(),
                    ca: spec.jwks_ca.clone(),
                    refresh: spec.jwks_refresh.map_or(DEFAULT_REFRESH, HumanDuration::get),
                    known: None.into(),
                    tried: None.into(),
                })
            });
        }
        let secret = || endpoint.exposed.as_ref()?.key_sets.get(spec.jwks_secret_name.as_ref()?);
        let text = spec.jwks.as_ref().map(Value::to_string);
        let text = text.as_deref().or_else(|| Some(secret()?.expose())).unwrap_or_default();
        cache.get(text, || {
            Self::Given(read(text.as_bytes()).unwrap_or_else(|cause| {
                tracing::error!(endpoint = %endpoint.id, "no token will be valid: {cause}");
                Arc::default()
            }))
        })
    }

    /// The keys for a token with the key id `id`. While their URL is unreachable, the cached keys
    /// are used.
    pub(super) async fn current(&self, id: Option<&str>) -> Result<Arc<[Key]>> {
        let remote = match self {
            Self::Given(keys) => return Ok(Arc::clone(keys)),
            Self::Fetched(remote) => remote,
        };
        let known = remote.known.load_full();
        let fitting = known.filter(|known| known.0.iter().any(|key| key.matches_id(id)));
        match fitting {
            Some(known) if known.1.elapsed() < remote.refresh => {}
            // One caller refreshes the keys, and the others use the cached ones.
            Some(_) => {
                if let Ok(mut tried) = remote.tried.try_lock() {
                    remote.update(&mut tried).await;
                }
            }
            None => remote.update(&mut *remote.tried.lock().await).await,
        }
        remote.known.load_full().map(|known| Arc::clone(&known.0)).ok_or_else(|| {
            ErrorKind::Unavailable.because("the keys for tokens cannot be fetched; retry later")
        })
    }
}

impl Remote {
    async fn update(&self, tried: &mut Option<Instant>) {
        if tried.is_some_and(|at| at.elapsed() < FETCH_PAUSE) {
            return;
        }
        // Also set before the fetch, so that callers who disconnect cannot trigger repeated
        // fetches.
        *tried = Some(Instant::now());
        match self.fetch().await {
            Ok(keys) => self.known.store(Some(Arc::new((keys, Instant::now())))),
            Err(cause) => {
                tracing::warn!("cannot fetch the keys for tokens: {cause}; check jwksUrl");
            }
        }
        *tried = Some(Instant::now());
    }

    async fn fetch(&self) -> Result<Arc<[Key]>, String> {
        let (url, ca) = (self.url.clone(), self.ca.clone());
        let client = tokio::task::spawn_blocking(move || http_client::client(&url, ca.as_deref()));
        let client = client.await.map_err(|error| error.to_string())??;
        let response = client.get(&self.url).timeout(FETCH_TIMEOUT).send().await;
        let response = response
            .and_then(reqwest::Response::error_for_status)
            .map_err(http_client::describe)?;
        read(&http_client::read(response, MAX_SET_BYTES).await?)
    }
}

fn read(set: &[u8]) -> Result<Arc<[Key]>, String> {
    let set: Value = serde_json::from_slice(set).map_err(|_| "the key set is not JSON")?;
    let keys = set["keys"].as_array().ok_or("the key set has no list called keys")?;
    Ok(keys.iter().filter_map(Key::read).collect())
}

pub(super) struct Key {
    id: Option<String>,
    /// The only algorithm that it may be used with, if its JWK names one.
    algorithm: Option<Algorithm>,
    pub(super) material: DecodingKey,
}

impl Key {
    /// Returns `None` for a key that is not for signatures, or whose type is not supported.
    ///
    /// Unlike `DecodingKey::from_jwk`, it accepts the base64 padding and the sign bytes that some
    /// issuers write.
    fn read(jwk: &Value) -> Option<Self> {
        let text = |name: &str| Some(jwk[name].as_str()?.trim_end_matches('='));
        let bytes = |name| URL_SAFE_NO_PAD.decode(text(name)?).ok();
        let number = |name| -> Option<Vec<u8>> {
            Some(bytes(name)?.into_iter().skip_while(|byte| *byte == 0).collect())
        };
        let material = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
            ("oct", _) => DecodingKey::from_secret(&bytes("k")?).ok()?,
            ("RSA", _) => DecodingKey::from_rsa_raw_components(&number("n")?, &number("e")?),
            ("EC", Some("P-256" | "P-384")) => {
                DecodingKey::from_ec_components(text("x")?, text("y")?).ok()?
            }
            ("OKP", Some("Ed25519")) => DecodingKey::from_ed_components(text("x")?).ok()?,
            _ => return None,
        };
        let algorithm = serde_json::from_value(jwk["alg"].clone()).ok()?;
        let id = jwk["kid"].as_str().map(str::to_owned);
        let is_for_signatures = jwk.get("use").is_none_or(|purpose| purpose == "sig");
        is_for_signatures.then_some(Self { id, algorithm, material })
    }

    pub(super) fn matches_id(&self, id: Option<&str>) -> bool {
        self.id.as_deref().zip(id).is_none_or(|(own, named)| own == named)
    }

    pub(super) fn allows(&self, algorithm: Algorithm) -> bool {
        self.algorithm.is_none_or(|own| own == algorithm)
    }
}
