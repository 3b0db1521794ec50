//! A replica whose way to the API server fails. It runs beside the cluster, behind a relay.

use std::net::SocketAddr;

use serde_json::json;
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::{TcpListener, TcpStream},
    sync::watch,
};
use weir_e2e::{
    Api, Project,
    broker::document,
    cluster::{App, Cluster, HOME},
    eventually,
    process::{self, Process},
    scratch,
};

#[derive(Clone, Copy, PartialEq)]
enum Weather {
    Fair,
    /// Open connections fall silent for good, as behind a load balancer that has forgotten them.
    Forgetful,
    /// Watches ask for a version that the API server no longer has.
    Stale,
    /// Every connection is closed.
    Down,
}

async fn relay(listener: TcpListener, upstream: SocketAddr, weather: watch::Receiver<Weather>) {
    loop {
        let (client, _) = listener.accept().await.unwrap();
        let mut weather = weather.clone();
        if *weather.borrow_and_update() != Weather::Down {
            let server = TcpStream::connect(upstream).await.unwrap();
            tokio::spawn(async move { carry(client, server, weather).await.ok() });
        }
    }
}

async fn carry(
    mut client: TcpStream,
    mut server: TcpStream,
    mut weather: watch::Receiver<Weather>,
) -> std::io::Result<()> {
    let (mut request, mut response) = (vec![0; 65536], vec![0; 65536]);
    loop {
        tokio::select! {
            read = client.read(&mut request) => {
                let mut text = String::from_utf8_lossy(&request[..read?]).into_owned();
                if text.is_empty() {
                    return Ok(());
                }
                if *weather.borrow() == Weather::Stale && text.contains("watch=true") {
                    text = text.replace("&resourceVersion=", "&resourceVersion=1&was=");
                }
                server.write_all(text.as_bytes()).await?;
            }
            read = server.read(&mut response) => match read? {
                0 => return Ok(()),
                length => client.write_all(&response[..length]).await?,
            },
            Ok(()) = weather.changed() => {
                let now = *weather.borrow();
                match now {
                    Weather::Down => return Ok(()),
                    Weather::Forgetful => std::future::pending().await,
                    Weather::Fair | Weather::Stale => {}
                }
            }
        }
    }
}

/// A replica of the operator, and the weather on its way to the API server.
struct Outsider {
    process: Process,
    weather: watch::Sender<Weather>,
    listen: SocketAddr,
    admin: Api,
    _proxy: Process,
    _folder: Project,
}

impl Outsider {
    /// Starts one that keeps its Lease and keys in `home`, and serves `served`.
    async fn start(home: &str, served: &str) -> Self {
        let [upstream, front, listen, admin] = [(); 4].map(|()| scratch::address());
        // kubectl takes off TLS, so that the relay can read the requests.
        let mut proxy = process::command("kubectl");
        proxy.args(["proxy", "--accept-hosts=^127\\.", &format!("--address={}", upstream.ip())]);
        proxy.arg(format!("--port={}", upstream.port()));
        let mut proxy = Process::spawn(proxy);
        proxy.logged("Starting to serve", 1).await;
        let (weather, forecast) = watch::channel(Weather::Fair);
        tokio::spawn(relay(TcpListener::bind(front).await.unwrap(), upstream, forecast));

        let folder = Project::new("");
        let kubeconfig = json!({
            "clusters": [{"name": "c", "cluster": {"server": format!("http://{front}")}}],
            "contexts": [{"name": "c", "context": {"cluster": "c"}}],
            "current-context": "c",
        });
        folder.write_file("kubeconfig", kubeconfig.to_string());
        let mut command = process::command(process::binary("weir"));
        command.env("KUBECONFIG", folder.path("kubeconfig"));
        command.args(["operator", "--namespace", home, "--watch-namespaces", served]);
        command.args(["--replica", &scratch::unique_name(), "--watch-timeout=3s"]);
        command.args([format!("--listen={listen}"), format!("--admin={admin}")]);
        command.arg(r#"--sidecar={"image": "none"}"#);
        let (process, admin) = (Process::spawn(command), Api::new(admin));
        let outsider = Self { process, weather, listen, admin, _proxy: proxy, _folder: folder };
        outsider.health_is(200).await;
        outsider
    }

    async fn health_is(&self, status: u16) {
        for path in ["/healthz", "/readyz"] {
            let look = async || self.admin.status(path).await == Some(status);
            eventually(&format!("{path} to answer {status}"), look).await;
        }
    }
}

#[tokio::test]
async fn a_replica_catches_up_after_any_failure_of_its_watches_and_is_unhealthy_while_they_fail() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    let token = App::new("app").start(&shop).await.token("weir.dev").await;
    eventually("a leader, so that the outsider only follows", async || cluster.leader().await)
        .await;
    let mut outsider = Outsider::start(HOME, &shop.name).await;
    let listen = outsider.listen;
    let declare = async |name: &str| {
        shop.apply(&document("Subscription", name, "serviceAccountName: app")).await;
    };
    let learns = async |name: &str| {
        eventually(&format!("the replica to learn of {name}"), async || {
            let given = cluster.configuration(listen, &token).await;
            if format!("{given:?}").contains(name) { Ok(()) } else { Err(given) }
        })
        .await;
    };

    outsider.weather.send_replace(Weather::Forgetful);
    declare("after-silence").await;
    learns("after-silence").await;

    outsider.weather.send_replace(Weather::Stale);
    outsider.process.logged("too old resource version", 1).await;
    outsider.weather.send_replace(Weather::Fair);
    declare("after-expiry").await;
    learns("after-expiry").await;

    outsider.weather.send_replace(Weather::Down);
    outsider.health_is(503).await;
    assert_eq!(cluster.configuration(listen, &token).await, Err(503));
    declare("after-outage").await;
    outsider.weather.send_replace(Weather::Fair);
    outsider.health_is(200).await;
    learns("after-outage").await;
    assert!(outsider.process.terminate().await.success());
}

#[tokio::test]
async fn a_leader_that_is_cut_off_stops_before_another_takes_over() {
    const LEADS: &str = "this replica leads";
    let cluster = Cluster::shared().await;
    let home = cluster.namespace().await;
    let mut first = Outsider::start(&home.name, &home.name).await;
    first.process.logged(LEADS, 1).await;
    let mut second = Outsider::start(&home.name, &home.name).await;
    assert!(!second.process.log().contains(LEADS));

    first.weather.send_replace(Weather::Down);
    second.process.logged(LEADS, 1).await;
    assert!(first.process.log().contains("stops leading"));

    first.weather.send_replace(Weather::Fair);
    assert!(second.process.terminate().await.success());
    first.process.logged(LEADS, 2).await;
}
