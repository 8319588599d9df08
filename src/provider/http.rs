//! The HTTP client for calls to a provider.

use reqwest::{ClientBuilder, Response};
use url::Url;

use crate::config::RemoteKeys;
use crate::crypto::trust::{self, Authority};
use crate::rejection::with_causes;

const MAX_BODY: usize = 1 << 20;

/// The settings for a client that calls `url`.
pub fn builder(url: &Url, ca: Option<&Authority>) -> ClientBuilder {
    let builder = reqwest::Client::builder().user_agent(concat!("reftoken/", env!("CARGO_PKG_VERSION")));
    let builder = match url.scheme() {
        "https" => builder.tls_backend_preconfigured(trust::client_config(ca)),
        _ => builder.tls_certs_only([]),
    };
    if RemoteKeys::is_loopback(url) { builder.no_proxy() } else { builder }
}

pub async fn read_body(url: &Url, mut response: Response) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| describe(url, error))? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_BODY {
            return Err(format!("{} is larger than 1 MiB", shown(url)));
        }
    }
    Ok(body)
}

pub fn describe(url: &Url, error: reqwest::Error) -> String {
    format!("{}: {}", shown(url), with_causes(&error.without_url()))
}

/// The URL without its credentials or query, which may be secret.
pub fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}
