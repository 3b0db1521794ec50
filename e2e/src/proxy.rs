//! Proxies in front of sidecars.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_util::task::AbortOnDropHandle;

use crate::{Api, relay::listen};

/// A running proxy. It stops on drop.
pub struct Proxy {
    /// A client that opens a connection for each request.
    pub api: Api,
    _task: AbortOnDropHandle<()>,
}

async fn accept<F>(handle: impl FnMut(TcpStream) -> F + Send + 'static) -> Proxy
where
    F: Future<Output = std::io::Result<()>> + Send + 'static,
{
    let (address, task) = listen(handle).await;
    Proxy { api: Api::new(address).with_header("connection", "close"), _task: task }
}

async fn pass_on(first: &[u8], mut client: TcpStream, target: SocketAddr) -> std::io::Result<()> {
    let mut server = TcpStream::connect(target).await?;
    server.write_all(first).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}

/// A load balancer with no stickiness: each connection goes to the next of `targets` in turn.
pub async fn round_robin(targets: Vec<SocketAddr>) -> Proxy {
    let mut targets = targets.into_iter().cycle();
    accept(move |client| pass_on(&[], client, targets.next().unwrap())).await
}

/// A web page and a sidecar under one origin.
pub struct Site {
    /// It answers every path that starts with `/page` with the page.
    pub proxy: Proxy,
    requested_pages: Arc<Mutex<Vec<String>>>,
}

impl Site {
    /// The paths under `/page` that have been asked for.
    pub fn requested_pages(&self) -> Vec<String> {
        self.requested_pages.lock().unwrap().clone()
    }
}

/// Serves `page`, and passes all else on to `sidecar`.
pub async fn site(page: String, sidecar: SocketAddr) -> Site {
    let requested_pages: Arc<Mutex<Vec<String>>> = Arc::default();
    let log = Arc::clone(&requested_pages);
    let proxy = accept(move |mut client: TcpStream| {
        let (page, log) = (page.clone(), Arc::clone(&log));
        async move {
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(client.read_u8().await?);
            }
            let head = String::from_utf8_lossy(&head);
            let Some(path) = head.split(' ').nth(1).filter(|path| path.starts_with("/page")) else {
                // Only a connection's first request is looked at, so there must be no second.
                let head = head.replace("Connection: keep-alive", "Connection: close");
                return pass_on(head.as_bytes(), client, sidecar).await;
            };
            log.lock().unwrap().push(path.to_owned());
            let head = "HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nConnection: close\r\n\r\n";
            client.write_all(format!("{head}{page}").as_bytes()).await
        }
    });
    Site { proxy: proxy.await, requested_pages }
}
