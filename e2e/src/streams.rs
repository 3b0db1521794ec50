//! Clients of server-sent events and of WebSockets.

use futures::{SinkExt, StreamExt};
use reqwest::Method;
use serde_json::Value;
use tokio::net::TcpStream;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, tungstenite::Message};

use crate::{Api, wait::PATIENCE};

/// An open stream of events. Dropping it closes the connection.
pub struct Events {
    response: reqwest::Response,
    unread: Vec<u8>,
}

/// One server-sent event.
#[derive(Debug, Default)]
pub struct Event {
    /// Its `event` field, which is empty for a message.
    pub name: String,
    /// Its `id` field.
    pub id: String,
    /// Its data, as JSON.
    pub data: Value,
}

impl Events {
    /// Asks `path` for a stream.
    pub async fn open(api: &Api, path: &str) -> Self {
        let request = api.request(Method::GET, path).header("Accept", "text/event-stream");
        let response = request.send().await.unwrap().error_for_status().unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self::of(response)
    }

    /// The stream that `response` has begun.
    pub fn of(response: reqwest::Response) -> Self {
        Self { response, unread: Vec::new() }
    }

    /// The lines up to the next empty one, or nothing once the stream has ended.
    pub async fn next_block(&mut self) -> Option<String> {
        loop {
            if let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                return Some(String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap());
            }
            self.unread.extend(self.response.chunk().await.unwrap()?);
        }
    }

    /// The next event that has data.
    pub async fn next(&mut self) -> Event {
        loop {
            let block = self.next_block().await.unwrap_or_else(|| panic!("the stream ended"));
            let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
            if let Some(data) = field("data: ") {
                let text = |name| field(name).unwrap_or_default().to_owned();
                return Event {
                    name: text("event: "),
                    id: text("id: "),
                    data: serde_json::from_str(data).unwrap(),
                };
            }
        }
    }

    /// The data of the next `count` events.
    pub async fn take(&mut self, count: usize) -> Vec<Value> {
        let mut messages = Vec::new();
        for _ in 0..count {
            messages.push(self.next().await.data);
        }
        messages
    }
}

/// A WebSocket that carries JSON. Dropping it closes the connection.
pub struct Socket {
    stream: WebSocketStream<MaybeTlsStream<TcpStream>>,
    /// Frames that were skipped while waiting for one of another type.
    pub unread: Vec<Value>,
}

impl Socket {
    /// Connects to `path`.
    pub async fn open(api: &Api, path: &str) -> Self {
        let url = api.url().replacen("http", "ws", 1) + path;
        Self { stream: tokio_tungstenite::connect_async(url).await.unwrap().0, unread: Vec::new() }
    }

    /// Sends a frame.
    pub async fn send(&mut self, frame: &Value) {
        self.stream.send(Message::text(frame.to_string())).await.unwrap();
    }

    /// The next frame whose `type` is `kind`.
    pub async fn next(&mut self, kind: &str) -> Value {
        let reading = async {
            loop {
                if let Some(index) = self.unread.iter().position(|frame| frame["type"] == kind) {
                    return self.unread.remove(index);
                }
                if let Message::Text(text) = self.stream.next().await.unwrap().unwrap() {
                    self.unread.push(serde_json::from_str(&text).unwrap());
                }
            }
        };
        let frame = tokio::time::timeout(PATIENCE, reading).await;
        frame.unwrap_or_else(|_| panic!("no {kind} came, but {:?}", self.unread))
    }
}
