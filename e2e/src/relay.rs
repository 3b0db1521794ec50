//! A TCP relay that a test can stall or cut.

use std::{io, net::SocketAddr};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use crate::scratch;

/// What a [`Relay`] does with its connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Passes bytes on.
    Open,
    /// Keeps them open, and holds their bytes back.
    Stalled,
    /// Passes on what clients send and holds the answers back, so that they cannot know what was done.
    Unanswered,
    /// Resets them, new ones too. What was held back is lost.
    Cut,
}

/// Passes TCP connections on to one address. They all end on drop.
pub struct Relay {
    /// Where it listens.
    pub address: SocketAddr,
    flow: watch::Sender<Flow>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    /// An open relay to `target`.
    pub async fn to(target: SocketAddr) -> Self {
        let (flow, watched) = watch::channel(Flow::Open);
        let (address, task) = listen(move |client| carry(client, target, watched.clone())).await;
        Self { address, flow, _task: task }
    }

    /// Takes effect on every connection, open or still to come.
    pub fn set(&self, flow: Flow) {
        self.flow.send_replace(flow);
    }
}

/// Calls `handle` for each connection to a free address. They all end when the task is dropped.
pub(crate) async fn listen<F: Future<Output = io::Result<()>> + Send + 'static>(
    mut handle: impl FnMut(TcpStream) -> F + Send + 'static,
) -> (SocketAddr, AbortOnDropHandle<()>) {
    let address = scratch::address();
    let listener = TcpListener::bind(address).await.unwrap();
    let task = tokio::spawn(async move {
        let mut connections = JoinSet::new();
        loop {
            let (client, _) = listener.accept().await.unwrap();
            if client.set_nodelay(true).is_ok() {
                connections.spawn(handle(client));
            }
            while connections.try_join_next().is_some() {}
        }
    });
    (address, AbortOnDropHandle::new(task))
}

async fn carry(
    mut client: TcpStream,
    target: SocketAddr,
    mut flow: watch::Receiver<Flow>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(target).await?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let requests = pump(from_client, to_server, flow.clone(), &[Flow::Open, Flow::Unanswered]);
    let answers = pump(from_server, to_client, flow.clone(), &[Flow::Open]);
    tokio::select! {
        ended = futures::future::try_join(requests, answers) => return ended.map(drop),
        _ = flow.wait_for(|flow| *flow == Flow::Cut) => {}
    }
    client.set_zero_linger().and(server.set_zero_linger())
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut flow: watch::Receiver<Flow>,
    passing: &[Flow],
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        flow.wait_for(|flow| passing.contains(flow)).await.map_err(io::Error::other)?;
        if length == 0 {
            return to.shutdown().await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}
