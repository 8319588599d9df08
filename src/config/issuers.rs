//! The `issuers` section.

use std::time::Duration;

use http::HeaderName;
use http::header::AUTHORIZATION;
use indexmap::IndexMap;
use url::{Host, Url};

use super::headers::{NamesInUse, Purpose};
use super::{Checker, OWN_ISSUER, file};
use crate::crypto::trust::Authority;
use crate::crypto::{Algorithm, Material, VerifyingKey, jwk};

#[derive(Clone)]
pub struct Issuer {
    pub name: String,
    pub rules: TokenRules,
    pub keys: KeySource,
    pub token_from: Vec<TokenSource>,
    pub exchange: Option<Exchange>,
}

/// What a token must satisfy besides its signature.
#[derive(Clone)]
pub struct TokenRules {
    /// The accepted values of `iss`. When there are none, any value is accepted.
    pub issuers: Vec<String>,
    /// `None` accepts any audience.
    pub audiences: Option<Vec<String>>,
    pub audience_claim: String,
    pub algorithms: Vec<Algorithm>,
    /// The clock skew that is allowed for `nbf` and `iat`.
    pub leeway: Duration,
    pub expiry_leeway: Duration,
    pub max_age: Option<Duration>,
    pub cache_size: u64,
}

#[derive(Clone)]
pub enum KeySource {
    Local { keys: Vec<VerifyingKey>, skipped: Vec<String> },
    Remote(Box<RemoteKeys>),
}

#[derive(Clone, PartialEq)]
pub struct RemoteKeys {
    /// The key set, or with `discovered_for` the discovery document.
    pub url: Url,
    /// The issuers of which the discovery document must name one.
    pub discovered_for: Option<Vec<String>>,
    pub refresh: Duration,
    pub cooldown: Duration,
    pub max_stale: Duration,
    pub ca: Option<Authority>,
    pub insecure_http: bool,
}

#[derive(Clone, PartialEq)]
pub enum TokenSource {
    Header(HeaderName),
    Cookie(String),
    Query(String),
}

#[derive(Clone)]
pub struct Exchange {
    pub claims: Vec<String>,
    pub scopes: Vec<String>,
    pub subject_prefix: String,
    pub client_id: String,
    pub max_per_subject: usize,
}

impl RemoteKeys {
    /// Parses a URL that keys may be fetched from.
    pub fn parse_url(text: &str, insecure_http: bool) -> Result<Url, String> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("is not a URL; write it like https://idp.example/keys")?;
        if url.scheme() == "http" && !insecure_http && !Self::is_loopback(&url) {
            return Err(
                "is plain HTTP, over which keys can be replaced; use https://, or set jwks.insecure_http"
                    .into(),
            );
        }
        Ok(url)
    }

    /// Where each other URL in the list of issuers would have keys of its own, by that issuer's name.
    pub fn siblings(&self) -> impl Iterator<Item = (&str, Self)> {
        self.discovered_for.iter().flatten().filter_map(|issuer| {
            let url = Self::parse_url(&discovery_url(issuer), self.insecure_http)
                .ok()
                .filter(|url| *url != self.url)?;
            Some((issuer.as_str(), Self { url, discovered_for: Some(vec![issuer.clone()]), ..self.clone() }))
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
    pub(super) fn issuers(
        &mut self,
        file: &file::File,
        rules: &IndexMap<String, file::SessionRule>,
        in_use: &mut NamesInUse,
    ) -> Vec<Issuer> {
        let mut unnamed = 0;
        let issuers = file.issuers.iter().filter_map(|(name, issuer)| {
            let path = format!("issuers.{name}");
            self.name(&path, name);
            self.ensure(
                name != OWN_ISSUER && !rules.contains_key(name),
                &path,
                "has the name of a session rule or of `self`; choose another",
            );
            unnamed += usize::from(issuer.issuer.is_empty());
            self.ensure(
                unnamed <= 1 || !issuer.issuer.is_empty(),
                &format!("{path}.issuer"),
                "is missing, and only one entry may omit it; set it to the tokens' `iss`",
            );
            self.ensure(
                issuer.exchange.is_none() || file.signing.is_some(),
                &format!("{path}.exchange"),
                "needs `signing`; add that section",
            );
            let rules = self.token_rules(&path, issuer);
            let token_from = self.token_sources(&path, issuer, in_use);
            let exchange = issuer.exchange.as_ref().and_then(|exchange| self.exchange(&path, name, exchange));
            Some(Issuer {
                name: name.clone(),
                keys: self.key_source(&path, issuer, &rules.algorithms)?,
                rules,
                token_from,
                exchange,
            })
        });
        issuers.collect()
    }

    fn token_rules(&mut self, path: &str, issuer: &file::Issuer) -> TokenRules {
        let at = |key: &str| format!("{path}.{key}");
        let any = issuer.audiences == ["any"];
        self.ensure(
            !issuer.audiences.is_empty(),
            &at("audiences"),
            "is missing; list the audiences that tokens must be meant for, or write `any`",
        );
        self.ensure(
            any || !issuer.audiences.iter().any(|audience| audience == "any" || audience.is_empty()),
            &at("audiences"),
            "has `any` or an empty entry among others; list real audiences, or `any` alone",
        );
        self.ensure(
            !issuer.issuer.iter().any(String::is_empty),
            &at("issuer"),
            "is empty; set it to the tokens' `iss`",
        );
        self.claim(&at("audience_claim"), &issuer.audience_claim);

        let hmac = issuer.secret.is_some();
        let usual = || Algorithm::ALL.into_iter().filter(|algorithm| algorithm.is_hmac() == hmac).collect();
        let algorithms: Vec<_> = issuer.algorithms.clone().unwrap_or_else(usual);
        self.ensure(!algorithms.is_empty(), &at("algorithms"), "is empty; list some, or remove the key");
        let one_family = algorithms.iter().all(|algorithm| algorithm.is_hmac() == hmac);
        self.ensure(one_family, &at("algorithms"), "HS256, HS384 and HS512 go with `secret`, and the others with public keys; remove those that do not fit");
        TokenRules {
            issuers: issuer.issuer.clone(),
            audiences: (!any).then(|| issuer.audiences.clone()),
            audience_claim: issuer.audience_claim.clone(),
            algorithms,
            leeway: issuer.leeway.0,
            expiry_leeway: issuer.leeway.0,
            max_age: issuer.max_age.map(|age| age.0).filter(|age| !age.is_zero()),
            cache_size: issuer.cache_size,
        }
    }

    fn key_source(
        &mut self,
        path: &str,
        issuer: &file::Issuer,
        algorithms: &[Algorithm],
    ) -> Option<KeySource> {
        let at = |key: &str| format!("{path}.{key}");
        let local = |keys| KeySource::Local { keys, skipped: Vec::new() };
        match (&issuer.jwks_url, &issuer.jwks_file, &issuer.key_file, &issuer.secret) {
            (_, None, None, None) => {
                self.provider(path, issuer).map(|provider| KeySource::Remote(Box::new(provider)))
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

    fn provider(&mut self, path: &str, issuer: &file::Issuer) -> Option<RemoteKeys> {
        let at = |key: &str| format!("{path}.{key}");
        let jwks = &issuer.jwks;
        let (refresh, cooldown) = (
            self.positive(&at("jwks.refresh"), jwks.refresh),
            self.positive(&at("jwks.cooldown"), jwks.cooldown),
        );
        let ca = self.authority(&at("jwks.ca"), jwks.ca.as_deref());
        let first = self.required(
            &at("issuer"),
            issuer.issuer.first(),
            "the tokens' `iss`, like https://idp.example",
        )?;
        let (key, url, discovered_for) = match &issuer.jwks_url {
            Some(url) => ("jwks_url", url.clone(), None),
            None => {
                // Google's list of issuers has one with no scheme.
                let base = issuer.issuer.iter().find(|issuer| issuer.contains("://")).unwrap_or(first);
                ("issuer", discovery_url(base), Some(issuer.issuer.clone()))
            }
        };
        let url = self.problems.take(&at(key), RemoteKeys::parse_url(&url, jwks.insecure_http))?;
        Some(RemoteKeys {
            url,
            discovered_for,
            refresh,
            cooldown,
            max_stale: jwks.max_stale.0,
            ca,
            insecure_http: jwks.insecure_http,
        })
    }

    fn token_sources(
        &mut self,
        path: &str,
        issuer: &file::Issuer,
        in_use: &mut NamesInUse,
    ) -> Vec<TokenSource> {
        let Some(places) = &issuer.token_from else { return vec![TokenSource::Header(AUTHORIZATION)] };
        self.ensure(
            !places.is_empty(),
            &format!("{path}.token_from"),
            "is empty; list a place, or remove the key",
        );
        let sources = places.iter().enumerate().filter_map(|(at, place)| {
            let path = format!("{path}.token_from[{at}]");
            match (&place.header, &place.cookie, &place.query) {
                (Some(name), None, None) => {
                    self.header(&path, name, Purpose::Jwt, in_use).map(TokenSource::Header)
                }
                (None, Some(name), None) => {
                    self.cookie_name(&path, name, Purpose::Jwt, in_use);
                    Some(TokenSource::Cookie(name.clone()))
                }
                (None, None, Some(name)) if !name.is_empty() => Some(TokenSource::Query(name.clone())),
                _ => self.problems.take(
                    &path,
                    Err("must name one place; write {header: NAME}, {cookie: NAME} or {query: NAME}"),
                ),
            }
        });
        sources.collect()
    }

    fn exchange(&mut self, path: &str, name: &str, exchange: &file::Exchange) -> Option<Exchange> {
        let scopes = self.scopes(&format!("{path}.exchange.scopes"), &exchange.scopes);
        let max_per_subject = exchange.max_per_subject.unwrap_or(100);
        self.within(&format!("{path}.exchange.max_per_subject"), max_per_subject, 1, 1_000_000);
        let path = format!("{path}.exchange.claims");
        let claims =
            self.required(&path, exchange.claims.as_ref(), "the claims to carry over, like [email], or []")?;
        let claims = self.each(&path, claims, |claim| {
            if super::Signing::REGISTERED_CLAIMS.contains(&claim) || claim.starts_with('/') {
                return Err(format!("`{claim}` is set by the gateway, or is not a whole name; remove it"));
            }
            Ok(claim.to_owned())
        });
        let client_id = exchange.client_id.as_deref().unwrap_or(name).to_owned();
        Some(Exchange {
            claims,
            scopes,
            subject_prefix: exchange.subject_prefix.clone().unwrap_or_else(|| format!("{name}:")),
            client_id,
            max_per_subject,
        })
    }
}

fn discovery_url(issuer: &str) -> String {
    format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'))
}
