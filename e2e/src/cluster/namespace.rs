//! A Kubernetes namespace for one test.

use std::process::Command;

use serde_json::{Value, json};

use super::{HOME, Kube, kubectl};
use crate::{broker::document, eventually, process::Output, scratch};

/// A namespace that enforces the restricted pod security profile. An object in it is written as its
/// plural and name, such as `topics/orders`.
pub struct Namespace {
    /// Its name, which is unique on brokers too.
    pub name: String,
    pub(super) kube: Kube,
}

impl Namespace {
    pub(super) async fn create(kube: Kube) -> Self {
        let name = scratch::unique_name();
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let namespace = json!({"metadata": {"name": name, "labels": labels}});
        kube.create("/api/v1/namespaces", &namespace).await.unwrap();
        Self { name, kube }
    }

    /// The API path of `object`, or of a whole collection. That of `""` is the namespace's own.
    pub fn path(&self, object: &str) -> String {
        let group = match object.split(['/', '?']).next().unwrap() {
            "brokers" | "topics" | "subscriptions" | "apiendpoints" => "apis/weir.dev",
            "deployments" => "apis/apps",
            "jobs" => "apis/batch",
            _ => "api",
        };
        format!("/{group}/v1/namespaces/{}/{object}", self.name).trim_end_matches('/').to_owned()
    }

    /// Runs `kubectl` here.
    pub async fn kubectl(&self, args: &str) -> Output {
        kubectl(&format!("--namespace {} {args}", self.name), "").await
    }

    /// `kubectl apply`, which must succeed.
    pub async fn apply(&self, manifests: &str) {
        kubectl(&format!("--namespace {} apply -f -", self.name), manifests).await.ok();
    }

    /// The name on the broker of a Topic from [`Namespace::topic`].
    pub fn on_broker(&self, topic: &str) -> String {
        format!("{}.{topic}", self.name)
    }

    /// A Topic on the Broker `main`. `spec` has its further fields in YAML's flow style.
    pub fn topic(&self, name: &str, spec: &str) -> String {
        let own = format!("brokerRef: {{name: main}}, topicName: {}", self.on_broker(name));
        document("Topic", name, &format!("{own}, {spec}"))
    }

    /// A Subscription for the service account of the same name.
    pub fn subscription(name: &str, spec: &str) -> String {
        document("Subscription", name, &format!("serviceAccountName: {name}, {spec}"))
    }

    /// Applies `broker`, the Topic `orders` with the further fields `topic`, and the Subscription
    /// `app` that produces and consumes it. Waits until they are ready.
    pub async fn loopback(&self, broker: &str, topic: &str) {
        let spec = "produce: [{topic: orders}], consume: [{topic: orders, ackTimeout: 20s}]";
        let app = Self::subscription("app", spec);
        self.apply(&format!("{broker}{}{app}", self.topic("orders", topic))).await;
        for object in ["brokers/main", "topics/orders", "subscriptions/app"] {
            self.ready(object).await;
        }
    }

    /// The object, which must exist.
    pub async fn get(&self, object: &str) -> Value {
        self.kube.get(&self.path(object)).await.unwrap_or_else(|| panic!("{object} is missing"))
    }

    /// Applies a merge patch, which must succeed.
    pub async fn patch(&self, object: &str, patch: Value) {
        self.kube.patch(&self.path(object), &patch).await.unwrap();
    }

    /// Sets an annotation, or removes it.
    pub async fn annotate(&self, object: &str, name: &str, value: Option<&str>) {
        self.patch(object, json!({"metadata": {"annotations": {name: value}}})).await;
    }

    /// Asks for the deletion of `object`, and does not wait for it.
    pub async fn delete(&self, object: &str) {
        self.kube.delete(&self.path(object)).await;
    }

    /// Waits until `object` no longer exists.
    pub async fn gone(&self, object: &str) {
        eventually(&format!("{object} of {} to go", self.name), async || {
            self.kube.get(&self.path(object)).await.map_or(Ok(()), Err)
        })
        .await;
    }

    /// Waits until `holds` is true of `object`, and gives it.
    pub async fn until(&self, object: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("{object} {what}"), async || {
            let found = self.get(object).await;
            if holds(&found) { Ok(found) } else { Err(found["status"].to_string()) }
        })
        .await
    }

    /// Waits until the present generation of `object` is ready, and gives it.
    pub async fn ready(&self, object: &str) -> Value {
        self.until(object, "to be ready", is_ready).await
    }

    /// How many objects of a collection are not ready.
    pub async fn unready(&self, collection: &str) -> usize {
        self.kube.list(&self.path(collection)).await.iter().filter(|o| !is_ready(o)).count()
    }

    /// Waits until `object` has the condition `type_` for `reason`, and gives its message.
    pub async fn reports(&self, object: &str, type_: &str, reason: &str) -> String {
        let has = |found: &Value| condition(found, type_).is_some_and(|c| c["reason"] == reason);
        let found = self.until(object, &format!("to be {type_} for {reason}"), has).await;
        assert_ne!(condition(&found, "Ready").unwrap()["status"], "True");
        condition(&found, type_).unwrap()["message"].as_str().unwrap().to_owned()
    }

    /// Waits for an Event about the object called `name`, and gives its message.
    pub async fn event(&self, name: &str, reason: &str) -> String {
        let path = format!("events?fieldSelector=involvedObject.name={name},reason={reason}");
        eventually(&format!("an Event {reason} about {name}"), async || {
            Some(self.kube.list(&self.path(&path)).await.pop()?["message"].as_str()?.to_owned())
        })
        .await
    }
}

/// The condition `type_` of `object`, if it describes the present generation.
pub fn condition<'a>(object: &'a Value, type_: &str) -> Option<&'a Value> {
    let mut conditions = object["status"]["conditions"].as_array()?.iter();
    let generation = &object["metadata"]["generation"];
    conditions.find(|c| c["type"] == type_ && c["observedGeneration"] == *generation)
}

fn is_ready(object: &Value) -> bool {
    condition(object, "Ready").is_some_and(|ready| ready["status"] == "True")
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let run = |namespace: &str, args: &str| {
            let mut kubectl = Command::new("kubectl");
            let output = kubectl.args(["--namespace", namespace]).args(args.split(' ')).output();
            String::from_utf8_lossy(&output.unwrap().stdout).into_owned()
        };
        if std::thread::panicking() {
            let logs = "logs --all-containers --prefix --tail=30 --max-log-requests=20 --selector";
            eprintln!("---- the namespace {} ----", self.name);
            eprintln!("{}", run(&self.name, "get weir,pods,events"));
            eprintln!("{}", run(&self.name, &format!("{logs} app")));
            eprintln!("{}", run(HOME, &format!("{logs} app.kubernetes.io/name")));
        }
        // Only what would go on working. To delete the namespace takes a hundred requests or more.
        let discard = async {
            let kube = Kube::new();
            for collection in
                "apiendpoints deployments jobs pods subscriptions topics brokers".split(' ')
            {
                kube.discard(&self.path(collection)).await;
            }
        };
        let runtime =
            || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::scope(|scope| drop(scope.spawn(|| runtime().block_on(discard))));
    }
}
