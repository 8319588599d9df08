//! Clients that send exactly what a test says: one through hyper, and one byte by byte.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Empty, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ClientConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::either::Either;

use super::{Value, patiently};

type Error = Box<dyn std::error::Error>;

/// One request on a connection of its own. Await it for the whole reply.
pub struct Call {
    address: String,
    target: String,
    request: Request<UnsyncBoxBody<Bytes, Infallible>>,
    http2: bool,
    tls: Option<ClientConfig>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub trailers: HeaderMap,
    pub body: Bytes,
    /// The body, or null if it is not JSON.
    pub json: Value,
}

impl Call {
    pub fn new(address: &str, method: &str, target: &str) -> Self {
        let request = Request::builder().method(method).body(Empty::new().boxed_unsync()).unwrap();
        Self { address: address.into(), target: target.into(), request, http2: false, tls: None }
    }

    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.request.headers_mut().append(
            http::HeaderName::try_from(name).unwrap(),
            HeaderValue::from_bytes(value.as_ref()).unwrap(),
        );
        self
    }

    pub fn headers(self, headers: &[(&str, &str)]) -> Self {
        headers.iter().fold(self, |call, (name, value)| call.header(name, value))
    }

    /// Has the app answer with this header.
    pub fn reply(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.header(&format!("reply-{name}"), value)
    }

    pub fn reference(self, reference: &str) -> Self {
        self.header("reftoken-ref-token", reference)
    }

    pub fn cookie(self, reference: &str) -> Self {
        self.header("cookie", format!("reftoken={reference}"))
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = Full::new(body.into()).boxed_unsync();
        self
    }

    pub fn form(self, pairs: &[(&str, &str)]) -> Self {
        self.header("content-type", "application/x-www-form-urlencoded")
            .body(form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
    }

    pub fn frames(mut self, frames: impl Stream<Item = Frame<Bytes>> + Send + 'static) -> Self {
        *self.request.body_mut() = StreamBody::new(frames.map(Ok)).boxed_unsync();
        self
    }

    /// A short body and then these trailers.
    pub fn trailers(self, trailers: &[(&str, &str)]) -> Self {
        let names = trailers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        let map =
            trailers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        self.header("trailer", names).frames(stream::iter([Frame::data("body".into()), Frame::trailers(map)]))
    }

    pub fn http2(self, http2: bool) -> Self {
        Self { http2, ..self }
    }

    pub fn tls(self, config: ClientConfig) -> Self {
        Self { tls: Some(config), ..self }
    }

    /// The response with its body still to come.
    pub async fn open(self) -> Result<Response<Incoming>, Error> {
        let Self { address, target, mut request, http2, tls } = self;
        let tcp = TcpStream::connect(&address).await?;
        tcp.set_nodelay(true)?;
        let stream = TokioIo::new(match tls {
            Some(mut config) => {
                config.alpn_protocols = vec![if http2 { "h2" } else { "http/1.1" }.into()];
                Either::Left(
                    tokio_rustls::TlsConnector::from(Arc::new(config))
                        .connect("localhost".try_into()?, tcp)
                        .await?,
                )
            }
            None => Either::Right(tcp),
        });
        if http2 {
            *request.uri_mut() = format!("http://{address}{target}").parse()?;
            let (mut sender, connection) = http2::Builder::new(TokioExecutor::new())
                .max_header_list_size(1 << 20)
                .handshake(stream)
                .await?;
            tokio::spawn(connection);
            return Ok(patiently(sender.send_request(request)).await?);
        }
        *request.uri_mut() = target.parse()?;
        request.headers_mut().entry("host").or_insert(address.parse()?);
        let (mut sender, connection) = http1::Builder::new().max_headers(2000).handshake(stream).await?;
        tokio::spawn(connection);
        Ok(patiently(sender.send_request(request)).await?)
    }

    pub async fn try_send(self) -> Result<Reply, Error> {
        let (head, body) = self.open().await?.into_parts();
        let collected = patiently(body.collect()).await?;
        let (trailers, body) = (collected.trailers().cloned().unwrap_or_default(), collected.to_bytes());
        Ok(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            trailers,
            json: serde_json::from_slice(&body).unwrap_or_default(),
            body,
        })
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = Pin<Box<dyn Future<Output = Reply>>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.unwrap() })
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// A header as the app received it.
    #[track_caller]
    pub fn saw(&self, name: &str) -> Option<&str> {
        assert!(self.json["headers"].is_object(), "the app did not answer: {self:?}");
        self.json["headers"][name].as_str()
    }

    #[track_caller]
    pub fn real_token(&self) -> Option<&str> {
        self.saw("reftoken-real-token")
    }

    /// The status, and the gateway's code or OAuth error if there is one.
    pub fn outcome(&self) -> (u16, &str) {
        let on_page = || str::from_utf8(&self.body).ok()?.split_once("<code>")?.1.split('<').next();
        (
            self.status,
            self.json["code"].as_str().or(self.json["error"].as_str()).or_else(on_page).unwrap_or_default(),
        )
    }

    #[track_caller]
    pub fn field(&self, name: &str) -> &str {
        self.json[name].as_str().unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn reference(&self) -> String {
        self.header("reftoken-ref-token").unwrap_or_else(|| panic!("no login in {self:?}")).into()
    }

    /// The value of the first cookie that is set.
    pub fn cookie(&self) -> String {
        self.header("set-cookie").unwrap().split(['=', ';']).nth(1).unwrap().into()
    }
}

pub struct Raw(pub TcpStream);

impl Raw {
    pub async fn send(address: &str, text: &str) -> Self {
        let mut raw = Self(TcpStream::connect(address).await.unwrap());
        raw.write(text).await;
        raw
    }

    /// An open WebSocket to the app's echo, and the head of its 101.
    pub async fn websocket(address: &str, headers: &str) -> (Self, String) {
        let head = format!(
            "GET /socket HTTP/1.1\r\nHost: app\r\nConnection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n{headers}\r\n"
        );
        let mut raw = Self::send(address, &head).await;
        let head = raw.until("\r\n\r\n").await;
        (raw, head)
    }

    pub async fn write(&mut self, text: &str) {
        self.0.write_all(text.as_bytes()).await.unwrap();
    }

    pub async fn until(&mut self, end: &str) -> String {
        let mut bytes = Vec::new();
        while !bytes.ends_with(end.as_bytes()) {
            let byte = patiently(self.0.read_u8()).await;
            bytes.push(
                byte.unwrap_or_else(|error| panic!("{error} after {:?}", String::from_utf8_lossy(&bytes))),
            );
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// All that comes until the other side closes or resets.
    pub async fn rest(mut self) -> String {
        let mut bytes = Vec::new();
        let _ = patiently(self.0.read_to_end(&mut bytes)).await;
        String::from_utf8_lossy(&bytes).into_owned()
    }
}
