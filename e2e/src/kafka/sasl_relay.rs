//! A relay in front of a listener for tokens, which shows what clients log in with.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

const SASL_AUTHENTICATE: [u8; 2] = [0, 36];

/// It records each `OAUTHBEARER` login, and can send Kafka another token in its place.
pub struct SaslRelay {
    logins: Arc<Mutex<Vec<Vec<String>>>>,
    _task: AbortOnDropHandle<()>,
}

impl SaslRelay {
    /// Passes connections at `address` on to `target`, with `replacement` as their token.
    pub async fn start(
        address: SocketAddr,
        target: SocketAddr,
        replacement: Option<String>,
    ) -> Self {
        let (listener, logins) = (TcpListener::bind(address).await.unwrap(), Arc::default());
        let seen = Arc::clone(&logins);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (client, _) = listener.accept().await.unwrap();
                connections.spawn(carry(client, target, replacement.clone(), Arc::clone(&seen)));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { logins, _task: AbortOnDropHandle::new(task) }
    }

    /// The logins since the last call, each as `auth=Bearer TOKEN` and then its extensions.
    pub fn take_logins(&self) -> Vec<Vec<String>> {
        std::mem::take(&mut self.logins.lock().unwrap())
    }
}

async fn carry(
    mut client: TcpStream,
    target: SocketAddr,
    replacement: Option<String>,
    logins: Arc<Mutex<Vec<Vec<String>>>>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let requests = async {
        loop {
            let mut request = vec![0; from_client.read_u32().await? as usize];
            from_client.read_exact(&mut request).await?;
            let start = request.windows(4).position(|bytes| bytes == b"n,,\x01");
            if let Some(start) = start.filter(|_| request.starts_with(&SASL_AUTHENTICATE)) {
                let text = String::from_utf8_lossy(&request[start + 4..]).into_owned();
                logins.lock().unwrap().push(
                    text.split('\x01').filter(|it| !it.is_empty()).map(str::to_owned).collect(),
                );
                if let Some(token) = &replacement {
                    // In the versions that librdkafka uses, the login is the last field.
                    request.truncate(start - 4);
                    request.extend(with_length(
                        format!("n,,\x01auth=Bearer {token}\x01\x01").as_bytes(),
                    ));
                }
            }
            to_server.write_all(&with_length(&request)).await?;
        }
    };
    tokio::select! {
        ended = requests => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_client) => ended.map(drop),
    }
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&u32::try_from(bytes.len()).unwrap().to_be_bytes(), bytes].concat()
}
