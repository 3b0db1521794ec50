//! Converts the root of a KrakenD configuration: its defaults, router options and CORS.

use serde_json::Value;
use weir_crds::{
    HumanDuration,
    resources::{ApiEndpointSpec, Dialect, Exposure, KrakendSettings},
};

use super::{
    fields::{Converted, Fields, Note},
    protection,
};

pub(super) struct Service {
    /// All but the callers and the routes.
    pub(super) spec: ApiEndpointSpec,
    /// Whether it has protection that Weir cannot provide, so that no caller is accepted.
    pub(super) is_closed: bool,
    pub(super) hosts: Vec<String>,
    pub(super) timeout: Option<HumanDuration>,
    pub(super) cache_ttl: Option<HumanDuration>,
    pub(super) output_encoding: Option<String>,
}

impl Service {
    /// Returns the entries of `endpoints` too.
    pub(super) fn read(root: Fields<'_>) -> Converted<(Self, Vec<Value>)> {
        root.read(|root| {
            if root.take::<u32>("version")?.is_some_and(|version| version != 3) {
                return Err(root.about("version", "only version 3 is read; migrate the file first"));
            }
            let endpoints = root.take("endpoints")?;
            let endpoints =
                endpoints.ok_or_else(|| root.about("endpoints", "this field is required"))?;
            root.ignore(&["name"]);
            if root.take::<Value>("port")?.is_some() {
                root.note(
                    "port",
                    "Weir serves this on port 7421; `weir dev --expose` names another",
                );
            }

            let mut extra = root.section("extra_config")?;
            let mut spec = extra.section("router")?.read(router)?;
            spec.mid_segment_placeholders = root.or_default("disable_rest")?;
            spec.krakend.get_or_insert_default().debug_endpoint =
                root.or_default("debug_endpoint")?;
            spec.krakend.take_if(|settings| *settings == KrakendSettings::default());
            spec.cors = extra
                .object("security/cors")?
                .map(|cors| cors.read(protection::cors))
                .transpose()?;
            let closed = guards(root, &mut extra).err();
            if let Some(Note { place, message }) = &closed {
                root.note(
                    place,
                    format!("{message}. NOBODY IS ADMITTED until you set anonymous or credentials"),
                );
            }
            let service = Self {
                spec,
                is_closed: closed.is_some(),
                hosts: root.or_default("host")?,
                timeout: root.duration("timeout")?,
                cache_ttl: root.duration("cache_ttl")?,
                output_encoding: root.text("output_encoding")?,
            };
            Ok((service, endpoints))
        })
    }
}

fn router(router: &mut Fields<'_>) -> Converted<ApiEndpointSpec> {
    let mut bodies = router.section("error_body")?;
    let mut switch = |name| Ok(router.or_default::<bool>(name)?.then_some(false));
    let settings = KrakendSettings {
        redirect_trailing_slash: switch("disable_redirect_trailing_slash")?,
        redirect_fixed_path: switch("disable_redirect_fixed_path")?,
        method_not_allowed: switch("disable_handle_method_not_allowed")?,
        return_error_message: router.or_default("return_error_msg")?,
        not_found_body: bodies.take("404")?,
        method_not_allowed_body: bodies.take("405")?,
        debug_endpoint: false,
    };
    router.ignore(&["disable_access_log", "logger_skip_paths", "forwarded_by_client_ip"]);
    let all_networks = || vec!["0.0.0.0/0".to_owned(), "::/0".to_owned()];
    Ok(ApiEndpointSpec {
        exposure: Some(Exposure::Cluster),
        dialect: Dialect::KrakenD,
        trusted_proxies: router.take("trusted_proxies")?.unwrap_or_else(all_networks),
        krakend: Some(settings),
        ..ApiEndpointSpec::default()
    })
}

/// Fails on settings that may restrict access to the whole service.
fn guards(root: &mut Fields<'_>, extra: &mut Fields<'_>) -> Converted<()> {
    extra.section("auth/validator")?.read(|shared| {
        shared.ignore(&["shared_cache_duration"]);
        shared.refuse_the_rest()
    })?;
    extra.section("security/http")?.read(|http| {
        if !http.or_default::<Vec<String>>("allowed_hosts")?.is_empty() {
            return Err(
                http.about("allowed_hosts", "Weir serves any Host; have the ingress check it")
            );
        }
        Ok(())
    })?;
    if let Some(tls) = root.take::<Value>("tls")?.filter(|tls| tls["disabled"] != true) {
        if tls["enable_mtls"] == true {
            return Err(root.about(
                "tls",
                "client certificates need spec.tls, and a Subscription for each subject",
            ));
        }
        root.note(
            "tls",
            "this is not carried over; put the files in a Secret, and name it in spec.tls",
        );
    }
    extra.refuse_the_rest()
}
