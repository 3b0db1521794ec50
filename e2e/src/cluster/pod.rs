//! Pods whose application is the test: a port of theirs leads to the sidecar's loopback port.

use std::net::SocketAddr;

use serde_json::{Value, json};

use super::{Kube, Namespace};
use crate::{Api, eventually, process};

pub(super) const BUSYBOX: &str = "localhost/busybox:test";
const RELAY_PORT: u16 = 8080;

/// A labelled pod template. The name is that of its service account and its Deployment too.
pub struct App {
    name: String,
    /// The template, to change at will.
    pub template: Value,
}

impl App {
    /// An application that relays the test's requests, and ends when it is told to.
    pub fn new(name: &str) -> Self {
        Self::running(name, &format!("trap exit TERM; {} & wait", Self::relay()))
    }

    /// The shell command that relays the test's requests.
    pub fn relay() -> String {
        format!("nc -ll -p {RELAY_PORT} -e nc 127.0.0.1 7420")
    }

    /// An application that runs a shell script.
    pub fn running(name: &str, script: &str) -> Self {
        let container = json!({
            "name": "app",
            "image": BUSYBOX,
            "command": ["sh", "-c", script],
            "resources": {"requests": {"cpu": "1m"}, "limits": {"memory": "32Mi"}},
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": 1000,
                "allowPrivilegeEscalation": false,
                "capabilities": {"drop": ["ALL"]},
                "seccompProfile": {"type": "RuntimeDefault"},
            },
        });
        let template = json!({
            "metadata": {"labels": {"app": name, "weir.dev/inject": "true"}},
            "spec": {"serviceAccountName": name, "containers": [container], "terminationGracePeriodSeconds": 120},
        });
        Self { name: name.to_owned(), template }
    }

    /// Creates a Deployment, and waits until so many `replicas` answer.
    pub async fn deploy(&self, namespace: &Namespace, replicas: usize) -> Vec<Pod> {
        self.create_account(namespace).await;
        let selector = json!({"matchLabels": {"app": self.name}});
        let spec = json!({"replicas": replicas, "selector": selector, "template": self.template});
        let deployment = json!({"metadata": {"name": self.name}, "spec": spec});
        namespace.kube.create(&namespace.path("deployments"), &deployment).await.unwrap();
        self.running_in(namespace, replicas).await
    }

    /// Waits until so many `replicas` answer, and no more.
    pub async fn running_in(&self, namespace: &Namespace, replicas: usize) -> Vec<Pod> {
        let pods = eventually(&format!("{replicas} pods of {}", self.name), async || {
            let pods = Pod::serving(&namespace.kube, &namespace.path("pods"), &self.name).await;
            (pods.len() == replicas).then_some(pods)
        })
        .await;
        for pod in &pods {
            eventually("the relay to listen", async || pod.api.status("/v1/topics").await).await;
        }
        pods
    }

    /// [`App::deploy`], with one replica.
    pub async fn start(&self, namespace: &Namespace) -> Pod {
        self.deploy(namespace, 1).await.remove(0)
    }

    /// Creates a bare pod of the application's name, and gives it as stored or the reason for its
    /// refusal. `query` may be `?dryRun=All`.
    pub async fn create_pod(&self, namespace: &Namespace, query: &str) -> Result<Value, String> {
        self.create_account(namespace).await;
        let mut pod = self.template.clone();
        pod["metadata"]["name"] = json!(self.name);
        namespace.kube.create(&namespace.path(&format!("pods{query}")), &pod).await
    }

    async fn create_account(&self, namespace: &Namespace) {
        let account = json!({"metadata": {"name": self.name}});
        if let Err(error) =
            namespace.kube.create(&namespace.path("serviceaccounts"), &account).await
        {
            assert!(error.contains("already exists"), "{error}");
        }
    }
}

/// A running pod.
pub struct Pod {
    /// Its name.
    pub name: String,
    /// A client of its sidecar's port 7420.
    pub api: Api,
    /// A client of its sidecar's port 7422.
    pub admin: Api,
    /// As it was when it became ready.
    pub object: Value,
    path: String,
    kube: Kube,
}

impl Pod {
    /// The pods of `app` that are ready and not being deleted.
    pub(super) async fn serving(kube: &Kube, pods_path: &str, app: &str) -> Vec<Self> {
        let mut pods = kube.list(&format!("{pods_path}?labelSelector=app={app}")).await;
        pods.retain(|pod| {
            pod["status"]["containerStatuses"][0]["ready"] == true
                && pod["metadata"]["deletionTimestamp"].is_null()
        });
        let pods = pods.into_iter().map(|object| {
            let name = object["metadata"]["name"].as_str().unwrap().to_owned();
            let api = Api::new(address(&object, RELAY_PORT)).with_header("host", "127.0.0.1:7420");
            let (admin, path) = (Api::new(address(&object, 7422)), format!("{pods_path}/{name}"));
            Self { name, api, admin, object, path, kube: kube.clone() }
        });
        pods.collect()
    }

    /// What a container has printed.
    pub async fn log(&self, container: &str) -> String {
        self.kube.text(&format!("{}/log?container={container}", self.path)).await
    }

    /// The sidecar's entry in the pod's status.
    pub async fn sidecar_status(&self) -> Value {
        self.kube.get(&self.path).await.unwrap()["status"]["initContainerStatuses"][0].take()
    }

    /// Waits until a produce to `topic` gets `status`.
    pub async fn produce_gets(&self, topic: &str, status: u16) {
        eventually(&format!("a produce to {topic} to get {status}"), async || {
            let response = self.api.produce(topic, "probe").await;
            if response.status == status { Ok(()) } else { Err(response) }
        })
        .await;
    }

    /// Waits until the sidecar itself rejects a produce to `topic`.
    pub async fn produce_is_refused(&self, topic: &str) {
        eventually(&format!("{topic} to leave the sidecar's list"), async || {
            let listed = self.api.get("/v1/topics").await.text;
            if listed.contains(topic) { Err(listed) } else { Ok(()) }
        })
        .await;
        let response = self.api.produce(topic, "probe").await;
        assert!(matches!(response.status, 401 | 403), "{response:?}");
    }

    /// A token of the pod's service account for `audience`, as the kubelet would get it.
    pub async fn token(&self, audience: &str) -> String {
        let (metadata, spec) = (&self.object["metadata"], &self.object["spec"]);
        let pod =
            json!({"apiVersion": "v1", "kind": "Pod", "name": self.name, "uid": metadata["uid"]});
        let request = json!({"spec": {"audiences": [audience], "boundObjectRef": pod}});
        let [namespace, account] =
            [&metadata["namespace"], &spec["serviceAccountName"]].map(|v| v.as_str().unwrap());
        let path = format!("/api/v1/namespaces/{namespace}/serviceaccounts/{account}/token");
        let answer = self.kube.create(&path, &request).await.unwrap();
        answer["status"]["token"].as_str().unwrap().to_owned()
    }

    /// `kill -9` for the container that `status` describes.
    pub async fn kill(status: &Value) {
        let id = status["containerID"].as_str().unwrap().trim_start_matches("containerd://");
        let mut ctr = process::command("ctr");
        ctr.args(["--namespace", "k8s.io", "tasks", "kill", "--signal", "KILL", id]);
        process::run(ctr, "").await.ok();
    }
}

pub(super) fn address(pod: &Value, port: u16) -> SocketAddr {
    SocketAddr::new(pod["status"]["podIP"].as_str().unwrap().parse().unwrap(), port)
}
