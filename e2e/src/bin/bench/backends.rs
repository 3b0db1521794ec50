//! Routes that call HTTP backends, against nginx. The backend is another nginx.

use std::net::SocketAddr;

use serde_json::{Value, json};
use weir_e2e::{
    Api, Project, Server,
    broker::document,
    eventually,
    process::{self, Process},
    scratch,
};

use crate::{load::Load, report::Report};

const ROUTES: usize = 500;

struct Nginx {
    process: Process,
    address: SocketAddr,
    _folder: Project,
}

impl Nginx {
    /// One process, with `upstreams` in its `http` block and `locations` in its server.
    async fn start(upstreams: &str, locations: &str) -> Self {
        let (folder, address) = (Project::new(""), scratch::address());
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|p| format!("{p}_temp_path .;"));
        let server = format!("server {{ listen {address}; {locations} }}");
        let http = format!(
            "access_log off; keepalive_requests 1000000000; {} {upstreams} {server}",
            paths.concat()
        );
        let main =
            "daemon off; master_process off; pid nginx.pid; events { worker_connections 4096; }";
        folder.write_file("nginx.conf", format!("{main} http {{ {http} }}"));
        let mut command = process::command("/usr/sbin/nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path(""));
        let process = Process::spawn(command);
        eventually("nginx to listen", async || tokio::net::TcpStream::connect(address).await).await;
        Self { process, address, _folder: folder }
    }

    /// How many requests it has answered.
    async fn answered(&self) -> f64 {
        let status = Api::new(self.address).get("/status").await.text;
        status.lines().nth(2).unwrap().split_whitespace().nth(2).unwrap().parse().unwrap()
    }
}

/// Half a KiB of JSON.
fn answer(name: &str) -> String {
    let fields = (0..16).map(|n| (format!("{name}{n:02}"), json!("x".repeat(23))));
    let body = Value::Object(fields.collect());
    format!("location = /{name} {{ default_type application/json; return 200 '{body}'; }}")
}

/// A sidecar with `count` routes that pass on to `backend`, and one that merges.
async fn sidecar(backend: &Nginx, count: usize) -> Server {
    let to = |path| json!({"hosts": [format!("http://{}", backend.address)], "urlPattern": path});
    let pass =
        |n| json!({"path": format!("/pass{n}"), "outputEncoding": "no-op", "backends": [to("/a")]});
    let merge = json!({"path": "/merge", "backends": [to("/a"), to("/b")]});
    let routes: Vec<_> = (1..count).map(pass).chain([merge]).collect();
    let endpoint = document(
        "ApiEndpoint",
        "shop",
        &format!("subscriptions: [app], routes: {}", json!(routes)),
    );
    let project =
        Project::new(&(document("Subscription", "app", "serviceAccountName: app") + &endpoint));
    project.run("apply", &[]).await.ok();
    Server::sidecar(&project, &[]).await
}

pub(crate) async fn call(report: &mut Report) {
    let backend =
        Nginx::start("", &(answer("a") + &answer("b") + "location /status { stub_status; }")).await;
    let upstream = format!(
        "upstream backend {{ server {}; keepalive 256; keepalive_requests 1000000000; }}",
        backend.address
    );
    let pass = "location / { proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection ''; }";
    let proxy = Nginx::start(&upstream, pass).await;
    let run = async |load: Load, url: &str, server| {
        load.checked(url, server, async || backend.answered().await).await
    };
    let nginx = async || {
        run(Load::get(64), &format!("http://{}/a", proxy.address), proxy.process.id()).await
    };

    for (work, path) in [
        ("A no-op backend, 64 connections", "/pass1"),
        ("Merging two backends, 64 connections", "/merge"),
    ] {
        let sidecar = sidecar(&backend, 2).await;
        let url = format!("{}{path}", sidecar.api.url());
        let weir = async || run(Load::get(64), &url, sidecar.process.id()).await;
        report.compare(work, ("Weir", weir), ("nginx, passing on", nginx)).await;
    }

    let across = async |sidecar: &Server, count| {
        let load = Load::get(64).spread((1..count).map(|n| format!("/pass{n}")));
        run(load, sidecar.api.url(), sidecar.process.id()).await
    };
    let (few, many) = (sidecar(&backend, ROUTES / 10).await, sidecar(&backend, ROUTES).await);
    let few = ("50", async || across(&few, ROUTES / 10).await);
    report.compare("Weir, by routes", few, ("500", async || across(&many, ROUTES).await)).await;
}
