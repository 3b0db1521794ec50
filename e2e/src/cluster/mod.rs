//! Weir installed by its chart in the cluster that `e2e/testbed/cluster/run` provides.
//!
//! Tests share one cluster, one installation and one Kafka, and each has namespaces of its own. One
//! that disturbs the operator takes [`Cluster::exclusive`], and the next test puts things right.

pub mod audit;
mod image;
mod kube;
mod namespace;
mod pod;
mod traffic;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use serde_json::{Value, json};
use tokio::sync::{Mutex, OnceCell, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use self::{
    image::curl_image,
    kube::{Kube, helm, kubectl},
    namespace::{Namespace, condition},
    pod::{App, Pod},
    traffic::Traffic,
};
use crate::{Kafka, eventually, kafka::Options};

/// The operator's namespace.
pub const HOME: &str = "weir-system";

/// The address at which pods reach the tests and their brokers.
pub const NODE: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 244, 0, 1));

/// Drift is left alone for long, so that no timer covers up for a missed change. With its usual request
/// for CPU, a debug build beside a busy pod is too slow to log in to a broker in time.
const TEST_VALUES: &str = "operator.driftInterval=1h,operator.rotationGrace=10s,\
                           operator.certificateLifetime=30s,sidecar.resources.requests.cpu=50m";

/// Whether Weir is installed with the usual values.
static USUAL: RwLock<bool> = RwLock::const_new(false);
static INSTALL_LOCK: Mutex<()> = Mutex::const_new(());

/// A test's right to use the cluster.
pub struct Cluster {
    /// The API server.
    pub kube: Kube,
    turn: Turn,
}

enum Turn {
    Shared { _guard: RwLockReadGuard<'static, bool> },
    Exclusive { _guard: RwLockWriteGuard<'static, bool> },
}

impl Cluster {
    /// The cluster, with Weir running in it, for a test that leaves the operator alone.
    pub async fn shared() -> Self {
        let kube = Kube::new();
        // One at a time, or several would queue up to install, each behind the tests of the last.
        let _installing = INSTALL_LOCK.lock().await;
        let mut guard = USUAL.read().await;
        if !*guard {
            drop(guard);
            let mut usual = USUAL.write().await;
            install(&kube, TEST_VALUES).await;
            *usual = true;
            guard = usual.downgrade();
        }
        Self { kube, turn: Turn::Shared { _guard: guard } }
    }

    /// The cluster for one test alone, with Weir installed as by [`Cluster::upgrade`].
    pub async fn exclusive(values: &str) -> Self {
        let mut guard = USUAL.write().await;
        *guard = false;
        let cluster = Self { kube: Kube::new(), turn: Turn::Exclusive { _guard: guard } };
        cluster.upgrade(values).await;
        cluster
    }

    /// Installs or upgrades the chart with the tests' values and `values`, as for `--set`.
    pub async fn upgrade(&self, values: &str) {
        assert!(matches!(self.turn, Turn::Exclusive { .. }), "other tests share the operator");
        install(&self.kube, &format!("{TEST_VALUES},{values}")).await;
    }

    /// The Kafka that all tests share.
    pub async fn kafka(&self) -> &'static Kafka {
        static KAFKA: OnceCell<Kafka> = OnceCell::const_new();
        KAFKA.get_or_init(async || Self::own_kafka(Options::default()).await).await
    }

    /// A Kafka that pods can reach, for the caller alone.
    pub async fn own_kafka(options: Options) -> Kafka {
        Kafka::start_with(Options { host: Some(NODE), ..options }).await
    }

    /// A new namespace. Its pods and Weir's resources are deleted on drop.
    pub async fn namespace(&self) -> Namespace {
        Namespace::create(self.kube.clone()).await
    }

    /// The operator's pods.
    pub async fn operators(&self) -> Vec<Value> {
        operators(&self.kube).await
    }

    /// The name of the pod that holds the Lease, if one does.
    pub async fn leader(&self) -> Option<String> {
        let path = format!("/apis/coordination.k8s.io/v1/namespaces/{HOME}/leases/weir-operator");
        Some(self.kube.get(&path).await?["spec"]["holderIdentity"].as_str()?.to_owned())
    }

    /// Asks the operator at `address` for a configuration stream, as a sidecar does.
    pub async fn open_stream(&self, address: SocketAddr, token: &str) -> reqwest::Response {
        let request = self.request(address, reqwest::Method::GET, "/v1/config?version=1").await;
        request.bearer_auth(token).send().await.unwrap()
    }

    /// What the operator at `address` answers to a sidecar's `request`.
    pub async fn ask(&self, address: SocketAddr, token: &str, request: &Value) -> Value {
        let post = self.request(address, reqwest::Method::POST, "/v1/requests").await;
        crate::Response::of(post.bearer_auth(token).json(request)).await.expect(200)
    }

    async fn request(
        &self,
        address: SocketAddr,
        method: reqwest::Method,
        path: &str,
    ) -> reqwest::RequestBuilder {
        let host = format!("weir-operator.{HOME}.svc");
        let keys = self.kube.get(&format!("/api/v1/namespaces/{HOME}/secrets/weir-keys")).await;
        let ca_certificate = kube::decode(&keys.unwrap()["data"]["ca.crt"]);
        let client = kube::trusting(&ca_certificate).resolve(&host, address).tls_info(true);
        client.build().unwrap().request(method, format!("https://{host}:{}{path}", address.port()))
    }

    /// The configuration that the operator at `address` gives for `token`, or the status of its
    /// refusal.
    pub async fn configuration(&self, address: SocketAddr, token: &str) -> Result<Value, u16> {
        let mut response = self.open_stream(address, token).await;
        if response.status() != 200 {
            return Err(response.status().as_u16());
        }
        let mut line = Vec::new();
        while !line.contains(&b'\n') {
            line.extend(response.chunk().await.unwrap().unwrap());
        }
        Ok(serde_json::from_slice(line.split(|byte| *byte == b'\n').next().unwrap()).unwrap())
    }

    /// Where each replica of the operator serves streams.
    pub async fn replicas(&self) -> Vec<SocketAddr> {
        self.operators().await.iter().map(|pod| pod::address(pod, 7443)).collect()
    }
}

/// The path of `name` in the repository.
pub fn in_repository(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

async fn operators(kube: &Kube) -> Vec<Value> {
    kube.list(&format!("/api/v1/namespaces/{HOME}/pods")).await
}

/// Loads the image, and gives the chart as users get it.
async fn package() -> PathBuf {
    image::load().await;
    let (chart, folder) = (in_repository("charts/weir"), crate::scratch::folder().keep());
    helm(&format!("package {} --destination {}", chart.display(), folder.display())).await.ok();
    folder.join(concat!("weir-", env!("CARGO_PKG_VERSION"), ".tgz"))
}

async fn install(kube: &Kube, values: &str) {
    static PACKAGE: OnceCell<PathBuf> = OnceCell::const_new();
    let chart = PACKAGE.get_or_init(package).await;
    let values = format!("image.repository=localhost/weir,image.tag=test,{values}");
    let release = format!("weir {} --namespace {HOME} --create-namespace", chart.display());
    let options =
        format!("--wait --timeout 100s --reset-values --set {}", values.trim_end_matches(','));
    helm(&format!("upgrade --install {release} {options}")).await.ok();

    let pods = eventually("the replaced operators to end", async || {
        let pods = operators(kube).await;
        pods.iter().all(|pod| pod["metadata"]["deletionTimestamp"].is_null()).then_some(pods)
    })
    .await;
    if pods.is_empty() {
        return;
    }
    // The node learns of a Service's endpoints a moment after they are ready.
    let probe = json!({
        "metadata": {"name": "probe", "labels": {"weir.dev/inject": "true"}},
        "spec": {"containers": [{"name": "app", "image": pod::BUSYBOX}]},
    });
    eventually("the API server to reach the webhook", async || {
        kube.create("/api/v1/namespaces/default/pods?dryRun=All", &probe).await
    })
    .await;
}
