//! The flags of `weir operator`.

use std::{net::SocketAddr, time::Duration};

use k8s_openapi::api::core::v1::Container;
use weir_crds::Id;

use super::admission::inject::check_token_audience;

/// The flags of `weir operator`. The chart sets them from its values.
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The operator's own namespace, which holds its Service, its Lease and its keys
    #[arg(long, env = "WEIR_NAMESPACE", value_name = "NAME")]
    pub(super) namespace: String,
    /// A name that no other running replica has, such as the pod's
    #[arg(long, env = "WEIR_REPLICA", value_name = "NAME")]
    pub(super) replica: String,
    /// Watch only these namespaces instead of all
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub(super) watch_namespaces: Vec<String>,
    /// The container to inject, as JSON: its image and any resources, securityContext and env
    #[arg(long, env = "WEIR_SIDECAR", value_name = "JSON", value_parser = container)]
    pub(super) sidecar: Box<Container>,
    /// The audience of a projected token that every sidecar gets, for logging in to brokers
    #[arg(long, value_name = "AUDIENCE", value_parser = token_audience)]
    pub(super) sidecar_token_audience: Option<String>,
    /// The Brokers that the operator may log in to with its own pod's identity
    #[arg(long, value_name = "NAMESPACE/NAME", value_delimiter = ',', value_parser = broker)]
    pub(super) identity_brokers: Vec<Id>,
    /// Where to serve the webhooks and the configuration streams, over TLS
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7443")]
    pub(super) listen: SocketAddr,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7422")]
    pub(super) admin: SocketAddr,
    /// About how often each broker is compared with the resources when nothing has changed
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = period)]
    pub(super) drift_interval: Duration,
    /// How long the old password keeps working after sidecars were given the new one
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = period)]
    pub(super) rotation_grace: Duration,
    /// How long a serving certificate is valid. It is renewed halfway
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = period)]
    pub(super) certificate_lifetime: Duration,
    /// How long one watch request lasts. Keep it below the idle limit of any load balancer in front
    /// of the API server. Health checks fail once a watch has been broken for twice as long
    #[arg(long, value_name = "DURATION", default_value = "50s", value_parser = watch_timeout)]
    pub(super) watch_timeout: Duration,
}

fn container(json: &str) -> Result<Box<Container>, String> {
    let container: Container = serde_json::from_str(json).map_err(|error| error.to_string())?;
    if container.image.is_none() {
        return Err(r#"name an image, as in {"image": "weir:0.1.0"}"#.to_owned());
    }
    Ok(Box::new(container))
}

fn token_audience(text: &str) -> Result<String, String> {
    check_token_audience(text).map(|()| text.to_owned())
}

fn broker(text: &str) -> Result<Id, String> {
    let parts =
        text.split_once('/').filter(|(namespace, name)| !namespace.is_empty() && !name.is_empty());
    let (namespace, name) = parts.ok_or("give a namespace and a name, as in kafka/main")?;
    Ok(Id::new(namespace, name))
}

fn period(text: &str) -> Result<Duration, String> {
    duration_up_to(text, Duration::from_hours(365 * 24))
}

fn watch_timeout(text: &str) -> Result<Duration, String> {
    // kube refuses longer ones.
    duration_up_to(text, Duration::from_secs(290))
}

fn duration_up_to(text: &str, longest: Duration) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if !(Duration::from_secs(1)..=longest).contains(&duration) {
        return Err(format!("give 1s to {}", humantime::format_duration(longest)));
    }
    Ok(duration)
}
