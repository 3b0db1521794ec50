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
    cluster::{App, Cluster, HOME, Namespace},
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

#[tokio::test]
async fn a_replica_catches_up_after_any_failure_of_its_watches_and_is_unhealthy_while_they_fail() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    let token = App::new("app").start(&shop).await.token("weir.dev").await;
    eventually("a leader, so that the new replica only follows", async || cluster.leader().await)
        .await;

    // kubectl takes off TLS, so that the relay can read the requests.
    let [upstream, front, listen, admin] = [(); 4].map(|()| scratch::address());
    let mut proxy = process::command("kubectl");
    proxy.args(["proxy", "--disable-filter", &format!("--address={}", upstream.ip())]);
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
    let mut replica = process::command(process::binary("weir"));
    replica.env("KUBECONFIG", folder.path("kubeconfig"));
    replica.args(["operator", "--namespace", HOME, "--replica=outsider", "--watch-timeout=3s"]);
    replica.args([r#"--sidecar={"image": "none"}"#, "--watch-namespaces", &shop.name]);
    replica.args([format!("--listen={listen}"), format!("--admin={admin}")]);
    let (mut replica, admin) = (Process::spawn(replica), Api::new(admin));
    let health = async |status| {
        for path in ["/healthz", "/readyz"] {
            let look = async || admin.status(path).await == Some(status);
            eventually(&format!("{path} to answer {status}"), look).await;
        }
    };
    let declare = async |name: &str| {
        shop.apply(
            &Namespace::subscription("app", "")
                .replace("{name: app}", &format!("{{name: {name}}}")),
        )
        .await;
    };
    let learns = async |name: &str| {
        eventually(&format!("the replica to learn of {name}"), async || {
            let given = cluster.configuration(listen, &token).await;
            if format!("{given:?}").contains(name) { Ok(()) } else { Err(given) }
        })
        .await;
    };
    health(200).await;

    weather.send_replace(Weather::Forgetful);
    declare("after-silence").await;
    learns("after-silence").await;

    weather.send_replace(Weather::Stale);
    replica.logged("too old resource version", 1).await;
    weather.send_replace(Weather::Fair);
    declare("after-expiry").await;
    learns("after-expiry").await;

    weather.send_replace(Weather::Down);
    health(503).await;
    assert_eq!(cluster.configuration(listen, &token).await, Err(503));
    declare("after-outage").await;
    weather.send_replace(Weather::Fair);
    health(200).await;
    learns("after-outage").await;
    assert!(replica.terminate().await.success());
}
