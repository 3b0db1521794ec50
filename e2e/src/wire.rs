//! HTTP/1.1 byte by byte, for requests that no client library would send.

use std::{io::Write as _, net::SocketAddr};

use flate2::{Compression, write::GzEncoder};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};

use crate::{Response, wait::PATIENCE};

/// An open connection. Dropping it closes that.
pub struct Wire(BufReader<TcpStream>);

impl Wire {
    /// Connects, and sends nothing.
    pub async fn connect(address: SocketAddr) -> Self {
        Self(BufReader::new(TcpStream::connect(address).await.unwrap()))
    }

    /// Connects, and sends the head of a request such as `GET /`.
    pub async fn begin(address: SocketAddr, request: &str, headers: &[&str]) -> Self {
        let mut wire = Self::connect(address).await;
        let headers: String = headers.iter().flat_map(|line| [line, "\r\n"]).collect();
        wire.send(format!("{request} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n")).await;
        wire
    }

    /// Sends `bytes`, as far as the server takes them.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        timeout(PATIENCE, self.0.write_all(bytes.as_ref())).await.unwrap().is_ok()
    }

    /// The next response, with its body if that has a declared length.
    pub async fn response(&mut self) -> Response {
        let status = self.line().await.split(' ').nth(1).map(|code| code.parse().unwrap());
        let mut headers = reqwest::header::HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(':') {
            let name: reqwest::header::HeaderName = name.parse().unwrap();
            headers.append(name, value.trim().parse().unwrap());
        }
        let status = status.unwrap_or_else(|| panic!("the connection ended with no response"));
        let mut response = Response { status, headers, text: String::new() };
        let length = response.header("content-length").map_or(0, |bytes| bytes.parse().unwrap());
        (&mut self.0).take(length).read_to_string(&mut response.text).await.unwrap();
        response
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        timeout(PATIENCE, self.0.read_line(&mut line)).await.unwrap().unwrap();
        line
    }

    /// Waits until the server closes it.
    pub async fn closed(mut self) {
        let _ = timeout(PATIENCE, self.0.read_to_end(&mut Vec::new())).await.unwrap();
    }
}

/// `plain` as a gzip stream.
pub fn gzip(plain: impl AsRef<[u8]>) -> Vec<u8> {
    let mut stream = GzEncoder::new(Vec::new(), Compression::fast());
    stream.write_all(plain.as_ref()).unwrap();
    stream.finish().unwrap()
}
