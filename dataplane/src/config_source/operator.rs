//! Follows the operator's configuration stream, and sends requests to the operator.

use std::{convert::Infallible, io, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use futures::{StreamExt, TryStreamExt};
use http::{HeaderValue, Request, header::AUTHORIZATION};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, timeout},
};
use tokio_util::{
    codec::{FramedRead, LinesCodec},
    io::StreamReader,
};
use weir_crds::config::sidecar::{self, Denial, HEARTBEAT, REQUEST_PATH, STREAM_PATH, VERSION};
use weir_dataplane::Sidecar;

use super::parse;

const MAX_CONFIG_BYTES: usize = 16 << 20;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(3);
const LOG_INTERVAL: Duration = Duration::from_secs(30);

/// The flags that the operator sets when it injects the sidecar.
#[derive(clap::Args)]
#[command(next_help_heading = "In a cluster")]
pub(crate) struct OperatorArgs {
    /// The operator's configuration server
    #[arg(long = "operator-url", env = "WEIR_OPERATOR_URL", value_name = "URL")]
    #[arg(requires_all = ["ca", "token_file"])]
    url: Option<String>,
    /// The CA certificates that sign the operator's certificate, as PEM text
    #[arg(
        long = "operator-ca",
        env = "WEIR_OPERATOR_CA",
        value_name = "PEM",
        allow_hyphen_values = true
    )]
    #[arg(hide_env_values = true)]
    ca: Option<String>,
    /// The service account token to present
    #[arg(long, env = "WEIR_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Where to cache the last good configuration, for a restart while the operator is unreachable
    #[arg(long, env = "WEIR_CACHE_FILE", value_name = "FILE")]
    cache_file: Option<PathBuf>,
}

struct Link {
    client: Client<HttpsConnector<HttpConnector>, String>,
    url: String,
    token_file: PathBuf,
    cache_file: Option<PathBuf>,
}

impl OperatorArgs {
    /// Serves what the operator sends, and reconnects without limit.
    pub(crate) async fn follow(self, sidecar: &Sidecar) -> anyhow::Result<Infallible> {
        let Self { url: Some(url), ca: Some(ca), token_file: Some(token_file), cache_file } = self
        else {
            bail!("give --operator-url, --operator-ca and --token-file together");
        };
        let url = url.trim_end_matches('/').to_owned();
        let link = Arc::new(Link { client: client(&ca)?, url, token_file, cache_file });
        sidecar.attach(Arc::clone(&link) as _);
        link.restore(sidecar).await;

        let (mut pause, mut logged) = (FIRST_PAUSE, None::<Instant>);
        loop {
            let began = Instant::now();
            let Err(error) = link.listen(sidecar).await;
            if began.elapsed() > ANSWER_TIMEOUT + MAX_PAUSE {
                pause = FIRST_PAUSE;
            }
            if logged.is_none_or(|at| at.elapsed() > LOG_INTERVAL) {
                tracing::warn!("waiting for the operator at {}: {error:#}", link.url);
                logged = Some(Instant::now());
            }
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }
}

#[async_trait::async_trait]
impl weir_dataplane::Operator for Link {
    async fn ask(&self, request: sidecar::Request) -> Result<(), Denial> {
        let asking = async {
            let post = Request::post(format!("{}{REQUEST_PATH}", self.url));
            let post = post.header(http::header::CONTENT_TYPE, "application/json");
            let answer = self.call(post, serde_json::to_string(&request)?).await?;
            anyhow::Ok(serde_json::from_slice(&read_short(answer).await?)?)
        };
        let unreachable =
            |error| Denial::Later(format!("the operator is unreachable ({error:#}); retry"));
        asking.await.map_err(unreachable)?
    }
}

impl Link {
    /// Returns the body of a successful response.
    async fn call(
        &self,
        request: http::request::Builder,
        body: String,
    ) -> anyhow::Result<Incoming> {
        // The kubelet renews the token, so it is read for each call.
        let token = tokio::fs::read_to_string(&self.token_file).await;
        let token = token.with_context(|| format!("cannot read {}", self.token_file.display()))?;
        let mut bearer = HeaderValue::try_from(format!("Bearer {}", token.trim()))?;
        bearer.set_sensitive(true);
        let request = request.header(AUTHORIZATION, bearer).body(body)?;
        let response = timeout(ANSWER_TIMEOUT, self.client.request(request)).await??;
        let status = response.status();
        if !status.is_success() {
            let body = read_short(response.into_body()).await?;
            bail!("it answered {status}: {}", String::from_utf8_lossy(&body).trim());
        }
        Ok(response.into_body())
    }

    async fn restore(&self, sidecar: &Sidecar) {
        let Some(path) = &self.cache_file else { return };
        let Ok(text) = tokio::fs::read(path).await else { return };
        match parse(&text) {
            Ok(config) => {
                sidecar.configure(&config);
                tracing::info!("serving the last good configuration");
            }
            Err(error) => tracing::warn!("{} is ignored: {error:#}", path.display()),
        }
    }

    async fn listen(&self, sidecar: &Sidecar) -> anyhow::Result<Infallible> {
        let request = Request::get(format!("{}{STREAM_PATH}?version={VERSION}", self.url));
        let stream = self.call(request, String::new()).await?.into_data_stream();
        let bytes = StreamReader::new(stream.map_err(io::Error::other));
        let mut lines = FramedRead::new(bytes, LinesCodec::new_with_max_length(MAX_CONFIG_BYTES));
        loop {
            let line = timeout(3 * HEARTBEAT.get(), lines.next()).await;
            let line =
                line.context("it stopped sending heartbeats")?.context("it ended the stream")??;
            if line.is_empty() {
                sidecar.confirm();
                continue;
            }
            let config = parse(line.as_bytes())?;
            if let Err(error) = self.keep(&line).await {
                tracing::warn!("cannot cache the configuration for a restart: {error}");
            }
            sidecar.configure(&config);
            tracing::info!(subscriptions = config.subscriptions.len(), "configured");
        }
    }

    async fn keep(&self, config: &str) -> io::Result<()> {
        let Some(path) = &self.cache_file else { return Ok(()) };
        let draft = path.with_added_extension("new");
        let mut options = tokio::fs::OpenOptions::new();
        let mut file =
            options.write(true).create(true).truncate(true).mode(0o600).open(&draft).await?;
        file.write_all(config.as_bytes()).await?;
        file.flush().await?;
        tokio::fs::rename(draft, path).await
    }
}

async fn read_short(body: Incoming) -> anyhow::Result<bytes::Bytes> {
    let body = timeout(ANSWER_TIMEOUT, Limited::new(body, 16 << 10).collect()).await?;
    Ok(body.map_err(|error| anyhow!(error))?.to_bytes())
}

fn client(ca: &str) -> anyhow::Result<Client<HttpsConnector<HttpConnector>, String>> {
    let mut roots = rustls::RootCertStore::empty();
    let (added, _) =
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(ca.as_bytes()).flatten());
    if added == 0 {
        bail!("--operator-ca holds no certificate; give it PEM text");
    }
    #[expect(deprecated, reason = "it uses the provider that `process::init` has chosen")]
    let tls = rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_connect_timeout(Some(MAX_PAUSE));
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_only().enable_http1();
    // Each connection is a new one, so that it may reach another replica.
    Ok(Client::builder(TokioExecutor::new())
        .pool_max_idle_per_host(0)
        .build(connector.wrap_connector(tcp)))
}
