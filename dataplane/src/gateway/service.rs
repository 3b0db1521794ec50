//! Calling an HTTP backend.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use axum::{
    body::{Body, HttpBody},
    extract::Request,
    response::Response,
};
use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use http_body_util::BodyExt;
use weir_crds::resources::{Backend, Route};

use super::{
    Failure, GatewayOptions,
    call::Call,
    failure::ErrorResponse,
    forward::{Forward, remove_hop_by_hop},
    template::Scope,
    transport::Transport,
    url::UrlPattern,
};
use crate::{
    http::{body, budget::Reservation, dialect::http_method},
    runtime::{error::ErrorKind, reload_cache::ReloadCache},
};

/// How much of an error response's body is kept.
const MAX_REFUSAL_BYTES: usize = 64 << 10;

pub(super) struct Service {
    hosts: Vec<Uri>,
    turn: AtomicUsize,
    pattern: UrlPattern,
    method: Method,
    takes_body: bool,
    forward: Forward,
    options: &'static GatewayOptions,
    transport: Arc<Transport>,
}

/// A request without its body.
#[derive(Clone)]
struct Head {
    method: Method,
    uri: Uri,
    headers: HeaderMap,
}

impl Service {
    pub(super) fn new(
        route: &Route,
        spec: &Backend,
        forward: Forward,
        options: &'static GatewayOptions,
        cache: &mut ReloadCache,
    ) -> Result<Self, String> {
        let hosts = spec
            .hosts
            .iter()
            .map(|host| host.parse().map_err(|_| format!("{host:?} is not a host")));
        let method = http_method(spec.method.unwrap_or(route.method()));
        Ok(Self {
            hosts: hosts.collect::<Result<_, _>>()?,
            turn: AtomicUsize::new(0),
            pattern: UrlPattern::new(spec.url_pattern.as_deref(), route)?,
            takes_body: method != Method::GET || route.backends.len() == 1,
            method,
            forward,
            options,
            transport: cache.get(&spec.ca, || Transport::new(spec.ca.clone())),
        })
    }

    /// Neither body is read here.
    pub(super) async fn pass(&self, scope: Scope<'_>, body: Body) -> Result<Response, Failure> {
        let is_empty = body.is_end_stream();
        let head = self.head(&scope, !is_empty)?;
        let mut response = self.send(head, body, is_empty.then(Bytes::new)).await?;
        remove_hop_by_hop(response.headers_mut());
        *response.version_mut() = http::Version::default();
        Ok(response)
    }

    /// The whole body of a successful response. It counts against the body budget.
    pub(super) async fn fetch(&self, call: Call<'_>) -> Result<(Bytes, Reservation), Failure> {
        let body = if self.takes_body { call.body.clone() } else { Bytes::new() };
        let mut head = self.head(&call.scope, !body.is_empty())?;
        head.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let uri = head.uri.clone();
        let (answer, body) = self.send(head, body.clone().into(), Some(body)).await?.into_parts();
        if (self.options.is_success)(answer.status) {
            return read(&answer.headers, body, body::max_bytes()).await;
        }
        let body = read(&answer.headers, body, MAX_REFUSAL_BYTES).await;
        Err(Failure::Status(Box::new(ErrorResponse {
            status: answer.status,
            content_type: answer.headers.get(header::CONTENT_TYPE).cloned(),
            body: body.map(|(bytes, _)| bytes).unwrap_or_default(),
            call: format!("[{} {}]: {uri}", self.method, self.pattern.text),
            is_passed: false,
        })))
    }

    fn head(&self, scope: &Scope<'_>, has_body: bool) -> Result<Head, Failure> {
        let unfit =
            || ErrorKind::BadInput.because("the backend's URL would be too long; send less");
        let target = self.pattern.fill(scope, &self.forward.query(scope.head.uri.query()))?;
        let turn = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(self.hosts.len());
        let mut uri =
            turn.and_then(|turn| self.hosts.get(turn)).cloned().unwrap_or_default().into_parts();
        uri.path_and_query = Some(target.try_into().map_err(|_| unfit())?);
        let mut headers = self.forward.headers(&scope.head.headers, has_body);
        self.forward.add_forwarding_headers(scope, &mut headers);
        if !has_body && self.method != Method::GET && self.method != Method::DELETE {
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        Ok(Head {
            method: self.method.clone(),
            uri: Uri::from_parts(uri).map_err(|_| unfit())?,
            headers,
        })
    }

    /// `again` is the body, if it can be sent a second time.
    async fn send(
        &self,
        mut head: Head,
        mut body: Body,
        mut again: Option<Bytes>,
    ) -> Result<Response, Failure> {
        if self.options.max_redirects == 0 {
            return self.transport.send(head.with(body)).await;
        }
        for _ in 0..self.options.max_redirects {
            let response = self.transport.send(head.clone().with(body)).await?;
            match response.status() {
                _ if !response.headers().contains_key(header::LOCATION) => return Ok(response),
                StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND | StatusCode::SEE_OTHER => {
                    (head.method, again) = (Method::GET, Some(Bytes::new()));
                    head.headers.remove(header::CONTENT_TYPE);
                }
                StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT
                    if again.is_some() => {}
                _ => return Ok(response),
            }
            head.follow(response.headers())
                .ok_or_else(|| Failure::of_backend("it redirects to an invalid URL"))?;
            body = again.clone().unwrap_or_default().into();
        }
        Err(Failure::of_backend("it redirects too often"))
    }
}

impl Head {
    fn with(self, body: Body) -> Request {
        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut()) = (self.method, self.uri);
        *request.headers_mut() = self.headers;
        request
    }

    /// Follows the redirect in `answer`. Credentials are not sent to another origin.
    fn follow(&mut self, answer: &HeaderMap) -> Option<()> {
        let from = reqwest::Url::parse(&self.uri.to_string()).ok()?;
        let to = from.join(answer.get(header::LOCATION)?.to_str().ok()?).ok()?;
        if to.origin() != from.origin() {
            self.headers.remove(header::AUTHORIZATION);
            self.headers.remove(header::COOKIE);
        }
        self.uri = to.as_str().parse().ok()?;
        Some(())
    }
}

async fn read(
    headers: &HeaderMap,
    mut body: Body,
    limit: usize,
) -> Result<(Bytes, Reservation), Failure> {
    let too_large = || Failure::of_backend(format_args!("its response is over {limit} bytes"));
    let (mut bytes, mut held) = (BytesMut::new(), Reservation::default());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Failure::of_backend("its response was cut off"))?;
        let Ok(piece) = frame.into_data() else { continue };
        if bytes.len() + piece.len() > limit {
            return Err(too_large());
        }
        held.grow(piece.len())?;
        bytes.extend_from_slice(&piece);
    }
    if bytes.is_empty()
        || headers
            .get(header::CONTENT_ENCODING)
            .is_none_or(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"gzip"))
    {
        return Ok((bytes.freeze(), held));
    }
    let plain = body::inflate(bytes.freeze(), limit).await.ok();
    let plain =
        plain.ok_or_else(|| Failure::of_backend("its response is not gzip, as it claims"))?;
    if plain.len() > limit {
        return Err(too_large());
    }
    drop(held);
    let held = Reservation::new(plain.len())?;
    Ok((plain.into(), held))
}
