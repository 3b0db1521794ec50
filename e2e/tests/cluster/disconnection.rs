//! An operator replica that loses its connection to the API server. It runs beside the cluster,
//! behind a relay.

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
enum Link {
    Healthy,
    /// Open connections go silent permanently, as behind a load balancer that has dropped them.
    Silent,
    /// Watches ask for a version that the API server no longer has.
    Stale,
    /// Every connection is closed.
    Down,
}

async fn relay(listener: TcpListener, upstream: SocketAddr, link: watch::Receiver<Link>) {
    loop {
        let (client, _) = listener.accept().await.unwrap();
        let mut link = link.clone();
        if *link.borrow_and_update() != Link::Down {
            let server = TcpStream::connect(upstream).await.unwrap();
            tokio::spawn(async move { carry(client, server, link).await.ok() });
        }
    }
}

async fn carry(
    mut client: TcpStream,
    mut server: TcpStream,
    mut link: watch::Receiver<Link>,
) -> std::io::Result<()> {
    let (mut request, mut response) = (vec![0; 65536], vec![0; 65536]);
    loop {
        tokio::select! {
            read = client.read(&mut request) => {
                let mut text = String::from_utf8_lossy(&request[..read?]).into_owned();
                if text.is_empty() {
                    return Ok(());
                }
                if *link.borrow() == Link::Stale && text.contains("watch=true") {
                    text = text.replace("&resourceVersion=", "&resourceVersion=1&was=");
                }
                server.write_all(text.as_bytes()).await?;
            }
            read = server.read(&mut response) => match read? {
                0 => return Ok(()),
                length => client.write_all(&response[..length]).await?,
            },
            Ok(()) = link.changed() => {
                let now = *link.borrow();
                match now {
                    Link::Down => return Ok(()),
                    Link::Silent => std::future::pending().await,
                    Link::Healthy | Link::Stale => {}
                }
            }
        }
    }
}

/// A replica of the operator, and the state of its link to the API server.
struct ExternalReplica {
    process: Process,
    link: watch::Sender<Link>,
    listen: SocketAddr,
    admin: Api,
    _proxy: Process,
    _folder: Project,
}

impl ExternalReplica {
    /// Starts one that keeps its Lease and keys in `home`, and serves `served`.
    async fn start(home: &str, served: &str) -> Self {
        let [upstream, front, listen, admin] = [(); 4].map(|()| scratch::address());
        // kubectl takes off TLS, so that the relay can read the requests.
        let mut proxy = process::command("kubectl");
        proxy.args(["proxy", "--accept-hosts=^127\\.", &format!("--address={}", upstream.ip())]);
        proxy.arg(format!("--port={}", upstream.port()));
        let mut proxy = Process::spawn(proxy);
        proxy.logged("Starting to serve", 1).await;
        let (link, link_changes) = watch::channel(Link::Healthy);
        tokio::spawn(relay(TcpListener::bind(front).await.unwrap(), upstream, link_changes));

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
        let external = Self { process, link, listen, admin, _proxy: proxy, _folder: folder };
        external.health_is(200).await;
        external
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
    eventually("a leader, so that the external replica only follows", async || {
        cluster.leader().await
    })
    .await;
    let mut external = ExternalReplica::start(HOME, &shop.name).await;
    let listen = external.listen;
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

    external.link.send_replace(Link::Silent);
    declare("after-silence").await;
    learns("after-silence").await;

    external.link.send_replace(Link::Stale);
    external.process.logged("too old resource version", 1).await;
    external.link.send_replace(Link::Healthy);
    declare("after-expiry").await;
    learns("after-expiry").await;

    external.link.send_replace(Link::Down);
    external.health_is(503).await;
    assert_eq!(cluster.configuration(listen, &token).await, Err(503));
    declare("after-outage").await;
    external.link.send_replace(Link::Healthy);
    external.health_is(200).await;
    learns("after-outage").await;
    assert!(external.process.terminate().await.success());
}

#[tokio::test]
async fn a_leader_that_is_cut_off_stops_before_another_takes_over() {
    const LEADS: &str = "this replica leads";
    let cluster = Cluster::shared().await;
    let home = cluster.namespace().await;
    let mut first = ExternalReplica::start(&home.name, &home.name).await;
    first.process.logged(LEADS, 1).await;
    let mut second = ExternalReplica::start(&home.name, &home.name).await;
    assert!(!second.process.log().contains(LEADS));

    first.link.send_replace(Link::Down);
    second.process.logged(LEADS, 1).await;
    assert!(first.process.log().contains("stops leading"));

    first.link.send_replace(Link::Healthy);
    assert!(second.process.terminate().await.success());
    first.process.logged(LEADS, 2).await;
}
