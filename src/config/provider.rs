//! How the gateway calls an issuer's provider: its endpoints, and the gateway's credentials as its client.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::file::{self, SecretMethod};
use super::{Checker, RemoteKeys};
use crate::crypto::trust::Authority;
use crate::crypto::{PrivateKey, Secret, read_private_pem};

#[derive(Clone)]
pub struct Provider {
    /// The discovery document must name one of these.
    pub issuers: Vec<String>,
    /// `None` when the configuration names every endpoint that is needed.
    pub discovery_url: Option<Url>,
    /// These replace the endpoints of the discovery document.
    pub endpoints: Vec<(ProviderEndpoint, Url)>,
    pub client: Client,
    pub ca: Option<Authority>,
    pub insecure_http: bool,
    /// How long a discovery document is used before it is fetched again.
    pub refresh: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ProviderEndpoint {
    Authorization,
    Token,
    Userinfo,
    Introspection,
    Revocation,
    EndSession,
    PushedAuthorization,
}

#[derive(Clone)]
pub struct Client {
    pub id: String,
    pub credential: ClientCredential,
}

#[derive(Clone)]
pub enum ClientCredential {
    Secret(Secret, SecretMethod),
    Key { key: Arc<PrivateKey>, id: Option<String>, audience: Option<String> },
    AssertionFile(PathBuf),
}

impl ProviderEndpoint {
    pub const ALL: [Self; 7] = [
        Self::Authorization,
        Self::Token,
        Self::Userinfo,
        Self::Introspection,
        Self::Revocation,
        Self::EndSession,
        Self::PushedAuthorization,
    ];

    /// Its key under `endpoints`, which is also its label in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Authorization => "authorization",
            Self::Token => "token",
            Self::Userinfo => "userinfo",
            Self::Introspection => "introspection",
            Self::Revocation => "revocation",
            Self::EndSession => "end_session",
            Self::PushedAuthorization => "pushed_authorization",
        }
    }

    fn written_in(self, endpoints: &file::Endpoints) -> Option<&str> {
        match self {
            Self::Authorization => &endpoints.authorization,
            Self::Token => &endpoints.token,
            Self::Userinfo => &endpoints.userinfo,
            Self::Introspection => &endpoints.introspection,
            Self::Revocation => &endpoints.revocation,
            Self::EndSession => &endpoints.end_session,
            Self::PushedAuthorization => &endpoints.pushed_authorization,
        }
        .as_deref()
    }
}

impl Checker {
    /// `needed` are the endpoints that the issuer's features call.
    pub(super) fn provider(
        &mut self,
        path: &str,
        issuer: &file::Issuer,
        needed: &[ProviderEndpoint],
        has_discovered_keys: bool,
    ) -> Option<Provider> {
        let insecure_http = issuer.jwks.insecure_http;
        let mut endpoints = Vec::new();
        for endpoint in ProviderEndpoint::ALL {
            let Some(url) = endpoint.written_in(&issuer.endpoints) else { continue };
            let key = format!("{path}.endpoints.{}", endpoint.name());
            endpoints.extend(
                self.problems
                    .take(&key, RemoteKeys::parse_url(url, insecure_http))
                    .map(|url| (endpoint, url)),
            );
        }
        let client = self.required(
            &format!("{path}.client"),
            issuer.client.as_ref(),
            r#"what the provider gave you, like {id: shop, secret: "${CLIENT_SECRET}"}"#,
        );
        let client = client.and_then(|client| self.client(&format!("{path}.client"), client));

        let lacks_endpoint = needed.iter().any(|endpoint| endpoint.written_in(&issuer.endpoints).is_none());
        let uses_discovery = has_discovered_keys || lacks_endpoint || issuer.discovery_url.is_some();
        let discovery_url = if uses_discovery { Some(self.discovery_url(path, issuer)?) } else { None };
        Some(Provider {
            issuers: issuer.issuer.clone(),
            discovery_url,
            endpoints,
            client: client?,
            ca: self.authority(&format!("{path}.jwks.ca"), issuer.jwks.ca.as_deref()),
            insecure_http,
            refresh: issuer.jwks.refresh.0,
        })
    }

    fn client(&mut self, path: &str, client: &file::Client) -> Option<Client> {
        let at = |key: &str| format!("{path}.{key}");
        let id = self.required(
            &at("id"),
            client.id.clone().filter(|id| !id.is_empty()),
            "the client id that the provider gave you",
        );
        for (key, is_given, needed, has_needed) in [
            ("auth", client.auth.is_some(), "secret", client.secret.is_some()),
            ("key_id", client.key_id.is_some(), "key_file", client.key_file.is_some()),
            ("key_audience", client.key_audience.is_some(), "key_file", client.key_file.is_some()),
        ] {
            self.ensure(
                !is_given || has_needed,
                &at(key),
                format!("has no effect without `{needed}`; remove it"),
            );
        }
        let credential = match (&client.secret, &client.key_file, &client.assertion_file) {
            (Some(secret), None, None) => {
                self.ensure(!secret.expose().is_empty(), &at("secret"), "is empty; give the client's secret");
                ClientCredential::Secret(secret.clone(), client.auth.unwrap_or(SecretMethod::Basic))
            }
            (None, Some(file), None) => {
                let key = self.load(&at("key_file"), file, |text| {
                    PrivateKey::from_der(read_private_pem(text)?.secret_der(), None)
                })?;
                ClientCredential::Key {
                    key: Arc::new(key),
                    id: client.key_id.clone(),
                    audience: client.key_audience.clone(),
                }
            }
            (None, None, Some(file)) => ClientCredential::AssertionFile(self.files.resolve(file)),
            _ if self.problems.is_unreadable(&at("secret")) => return None,
            _ => {
                return self.problems.take(
                    path,
                    Err("must have one way to authenticate; give one of secret, key_file and assertion_file"),
                );
            }
        };
        Some(Client { id: id?, credential })
    }
}
