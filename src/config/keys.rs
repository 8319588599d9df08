//! Where an issuer's keys come from.

use std::time::Duration;

use url::{Host, Url};

use super::{Checker, file};
use crate::crypto::trust::Authority;
use crate::crypto::{Algorithm, Material, VerifyingKey, jwk};

#[derive(Clone)]
pub enum KeySource {
    Local { keys: Vec<VerifyingKey>, skipped: Vec<String> },
    Remote(Box<RemoteKeys>),
}

#[derive(Clone, PartialEq)]
pub struct RemoteKeys {
    /// The URL of the key set, or of the discovery document if `discovered_for` is set.
    pub url: Url,
    /// The issuers of which the discovery document must name one.
    pub discovered_for: Option<Vec<String>>,
    pub refresh: Duration,
    pub cooldown: Duration,
    pub max_stale: Duration,
    pub ca: Option<Authority>,
    pub insecure_http: bool,
    /// The token in this file is sent only to the origin of `url`.
    pub bearer_token_file: Option<std::path::PathBuf>,
}

impl RemoteKeys {
    /// Parses a URL that keys may be fetched from.
    pub fn parse_url(text: &str, insecure_http: bool) -> Result<Url, String> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("is not a URL; write it like https://idp.example/keys")?;
        if url.scheme() == "http" && !insecure_http && !Self::is_loopback(&url) {
            return Err(
                "is plain HTTP, over which keys and tokens can be read or replaced; use https://, or set jwks.insecure_http"
                    .into(),
            );
        }
        Ok(url)
    }

    /// If the list of issuers has several URLs, gives each with the settings for fetching keys of its own. The one
    /// whose discovery document is at `url` is left out. That is the first, unless `discovery_url` is set.
    pub fn siblings(&self) -> impl Iterator<Item = (&str, Self)> {
        let urls = self.discovered_for.iter().flatten().filter(|issuer| issuer.contains("://"));
        let are_several = urls.clone().count() > 1;
        urls.filter(move |_| are_several).filter_map(|issuer| {
            let url = Self::parse_url(&well_known(issuer), self.insecure_http)
                .ok()
                .filter(|url| *url != self.url)?;
            Some((
                issuer.as_str(),
                Self {
                    url,
                    discovered_for: Some(vec![issuer.clone()]),
                    bearer_token_file: None,
                    ..self.clone()
                },
            ))
        })
    }

    /// Whether keys fetched under `other` would also have been trusted under these settings.
    pub fn has_same_source(&self, other: &Self) -> bool {
        (&self.url, &self.ca, self.insecure_http) == (&other.url, &other.ca, other.insecure_http)
    }

    pub fn is_loopback(url: &Url) -> bool {
        match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        }
    }
}

impl Checker {
    pub(super) fn key_source(
        &mut self,
        path: &str,
        issuer: &file::Issuer,
        algorithms: &[Algorithm],
    ) -> Option<KeySource> {
        let at = |key: &str| format!("{path}.{key}");
        let local = |keys| KeySource::Local { keys, skipped: Vec::new() };
        match (&issuer.jwks_url, &issuer.jwks_file, &issuer.key_file, &issuer.secret) {
            (_, None, None, None) => {
                self.remote_keys(path, issuer).map(|provider| KeySource::Remote(Box::new(provider)))
            }
            (None, Some(file), None, None) => self.load(&at("jwks_file"), file, |text| {
                let jwk::KeyDocument { keys, skipped } = jwk::read_set(text.as_bytes())?;
                if !keys.iter().any(|key| algorithms.iter().any(|algorithm| key.supports(*algorithm))) {
                    return Err(format!(
                        "has no key for this issuer's algorithms; add one. {}",
                        skipped.join("; ")
                    ));
                }
                Ok(KeySource::Local { keys, skipped })
            }),
            (None, None, Some(file), None) => self.load(&at("key_file"), file, |text| {
                let keys = Material::read_public(text)?
                    .into_iter()
                    .map(|key| VerifyingKey::new(None, key, algorithms));
                keys.collect::<Result<_, _>>()
                    .map(local)
                    .map_err(|why| format!("cannot be used: {why}; change the key or `algorithms`"))
            }),
            (None, None, None, Some(secret)) => {
                let least = issuer
                    .algorithms
                    .iter()
                    .flatten()
                    .filter_map(|algorithm| algorithm.secret_length())
                    .max()
                    .unwrap_or(32);
                let length = secret.expose().len();
                self.ensure(
                    length >= least,
                    &at("secret"),
                    format!("has {length} bytes, fewer than its hash; give {least} or more"),
                );
                VerifyingKey::new(None, Material::Hmac(secret.clone()), algorithms)
                    .ok()
                    .map(|key| local(vec![key]))
            }
            _ => self.problems.take(
                path,
                Err("has several sources of keys; keep one of jwks_url, jwks_file, key_file and secret"),
            ),
        }
    }

    fn remote_keys(&mut self, path: &str, issuer: &file::Issuer) -> Option<RemoteKeys> {
        let at = |key: &str| format!("{path}.{key}");
        let jwks = &issuer.jwks;
        let (refresh, cooldown) = (
            self.positive(&at("jwks.refresh"), jwks.refresh),
            self.positive(&at("jwks.cooldown"), jwks.cooldown),
        );
        let ca = self.authority(&at("jwks.ca"), jwks.ca.as_deref());
        self.required(&at("issuer"), issuer.issuer.first(), ISSUER_FIX)?;
        let (url, discovered_for) = match &issuer.jwks_url {
            Some(url) => {
                (self.problems.take(&at("jwks_url"), RemoteKeys::parse_url(url, jwks.insecure_http))?, None)
            }
            None => (self.discovery_url(path, issuer)?, Some(issuer.issuer.clone())),
        };
        Some(RemoteKeys {
            url,
            discovered_for,
            refresh,
            cooldown,
            max_stale: jwks.max_stale.0,
            ca,
            insecure_http: jwks.insecure_http,
            bearer_token_file: jwks.bearer_token_file.as_deref().map(|file| self.files.resolve(file)),
        })
    }

    pub(super) fn discovery_url(&mut self, path: &str, issuer: &file::Issuer) -> Option<Url> {
        let first = self.required(&format!("{path}.issuer"), issuer.issuer.first(), ISSUER_FIX)?;
        // Google's list of issuers has one with no scheme.
        let base = issuer.issuer.iter().find(|issuer| issuer.contains("://")).unwrap_or(first);
        let (key, url) = match &issuer.discovery_url {
            Some(url) => ("discovery_url", url.clone()),
            None => ("issuer", well_known(base)),
        };
        self.problems.take(&format!("{path}.{key}"), RemoteKeys::parse_url(&url, issuer.jwks.insecure_http))
    }
}

/// Stands for any tenant in an issuer's name.
pub const TENANT: &str = "{tenantid}";
pub const ISSUER_FIX: &str = "the tokens' `iss`, like https://idp.example";

/// Entra serves the document for all tenants under the name `common`.
fn well_known(issuer: &str) -> String {
    format!("{}/.well-known/openid-configuration", issuer.replace(TENANT, "common").trim_end_matches('/'))
}
