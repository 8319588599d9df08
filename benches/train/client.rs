//! One connection to the gateway, in either version of HTTP.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{COOKIE, HOST};
use http::request::Builder;
use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

use crate::Result;

#[derive(Clone)]
pub struct Address {
    pub socket: SocketAddr,
    /// `None` for a gateway without TLS.
    pub certificate: Option<CertificateDer<'static>>,
}

pub enum Client {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

impl Client {
    pub async fn connect(address: &Address, is_http2: bool) -> Result<Self> {
        let tcp = TcpStream::connect(address.socket).await?;
        tcp.set_nodelay(true)?;
        let socket = TokioIo::new(match &address.certificate {
            None => Either::Left(tcp),
            Some(certificate) => {
                let mut roots = RootCertStore::empty();
                roots.add(certificate.clone())?;
                let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
                let mut tls = builder
                    .with_safe_default_protocol_versions()?
                    .with_root_certificates(roots)
                    .with_no_client_auth();
                tls.alpn_protocols = vec![if is_http2 { "h2" } else { "http/1.1" }.into()];
                Either::Right(TlsConnector::from(Arc::new(tls)).connect("localhost".try_into()?, tcp).await?)
            }
        });
        if is_http2 {
            let (sender, connection) = http2::handshake(TokioExecutor::new(), socket).await?;
            tokio::spawn(connection);
            return Ok(Self::Http2(sender));
        }
        let (sender, connection) = http1::Builder::new().title_case_headers(true).handshake(socket).await?;
        tokio::spawn(connection);
        Ok(Self::Http1(sender))
    }

    pub fn request(&self, method: &str, target: &str) -> Builder {
        let request = Request::builder().method(method);
        match self {
            Self::Http1(_) => request.uri(target).header(HOST, "shop.example"),
            Self::Http2(_) => request.uri(format!("https://shop.example{target}")),
        }
    }

    /// Over HTTP/2, browsers send each cookie as a field of its own.
    pub fn add_cookies(&self, request: Builder, cookies: &[&str]) -> Builder {
        match self {
            Self::Http1(_) => request.header(COOKIE, cookies.join("; ")),
            Self::Http2(_) => cookies.iter().fold(request, |request, cookie| request.header(COOKIE, *cookie)),
        }
    }

    /// Any other status than `expected` is an error, since it would train the wrong code.
    pub async fn send(&mut self, request: Builder, body: Bytes, expected: StatusCode) -> Result<HeaderMap> {
        let request = request.body(Full::new(body))?;
        let target = request.uri().clone();
        let response = match self {
            Self::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request).await?
            }
            Self::Http2(sender) => sender.send_request(request).await?,
        };
        let (head, body) = response.into_parts();
        body.collect().await?;
        if head.status != expected {
            return Err(format!("expected {expected} for {target}, received {}", head.status).into());
        }
        Ok(head.headers)
    }
}
