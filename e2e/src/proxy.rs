//! A load balancer with no stickiness.

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use crate::{Api, scratch};

/// A running proxy. It stops on drop.
pub struct Proxy {
    /// A client that opens a connection for each request.
    pub api: Api,
    _task: AbortOnDropHandle<()>,
}

/// Passes each connection to the next of `targets` in turn.
pub async fn round_robin(targets: Vec<SocketAddr>) -> Proxy {
    let address = scratch::address();
    let listener = TcpListener::bind(address).await.unwrap();
    let task = tokio::spawn(async move {
        for target in targets.into_iter().cycle() {
            let (mut client, _) = listener.accept().await.unwrap();
            tokio::spawn(async move {
                let mut server = TcpStream::connect(target).await?;
                tokio::io::copy_bidirectional(&mut client, &mut server).await
            });
        }
    });
    Proxy {
        api: Api::new(address).with_header("connection", "close"),
        _task: AbortOnDropHandle::new(task),
    }
}
