//! The app behind the gateway. A request's query may say how many bytes its reply has.

use std::convert::Infallible;
use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::stream;
use http::{Request, Response};
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::body::{Body, Frame, Incoming};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::{Error, Result};

pub static FILLER: [u8; 2 << 20] = [0; 2 << 20];

pub async fn start() -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let _ = socket.set_nodelay(true);
            let mut builder = Builder::new();
            builder.title_case_headers(true);
            tokio::spawn(builder.serve_connection(TokioIo::new(socket), service_fn(answer)));
        }
    });
    Ok(address)
}

async fn answer(request: Request<Incoming>) -> Result<Response<impl Body<Data = Bytes, Error = Error>>> {
    let (head, body) = request.into_parts();
    let upload = body.collect().await?.to_bytes();
    let size = head.uri.query().and_then(|query| query.strip_prefix("size=")?.parse().ok()).unwrap_or(120);
    let content = Bytes::from_static(&FILLER[..size]);
    let response = Response::builder().header("Server", "shop").header("Content-Type", "application/json");
    let response = match head.uri.path() {
        "/login" => response.header("Reftoken-Set", &upload[..]).header("Reftoken-Set-Cookie", &upload[..]),
        "/logout" => response.header("Reftoken-Logout", "1"),
        "/feed" => {
            let chunks = (0..size).step_by(3000).map(move |at| content.slice(at..size.min(at + 3000)));
            let frames = stream::iter(chunks.map(|chunk| Ok::<_, Infallible>(Frame::data(chunk))));
            return Ok(response
                .header("Vary", "Accept-Encoding")
                .body(Either::Left(StreamBody::new(frames)))?);
        }
        path if path.starts_with("/assets/") => {
            response.header("Cache-Control", "max-age=3600").header("ETag", "\"5e1f\"")
        }
        _ => response.header("Connection", "keep-alive"),
    };
    Ok(response.body(Either::Right(Full::new(content)))?)
}
