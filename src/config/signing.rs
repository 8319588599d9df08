//! The `signing` section.

use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::{Checker, Issuer, file};
use crate::crypto::{Algorithm, PrivateKey, jwk, read_private_pem};

/// The name under which routes accept the gateway's own access tokens.
pub const OWN_ISSUER: &str = "self";

#[derive(Clone)]
pub struct Signing {
    pub issuer: String,
    pub audience: String,
    pub access_ttl: Duration,
    pub refresh_ttl: Duration,
    pub refresh_grace: Duration,
    pub keys: SigningKeys,
}

#[derive(Clone, PartialEq)]
pub enum SigningKeys {
    /// Made by the gateway and kept in the store.
    Managed { algorithm: Algorithm, rotate_every: Duration },
    /// Listed in the configuration. The first key signs, and all of them verify.
    Listed(Vec<NamedKey>),
}

#[derive(Clone)]
pub struct NamedKey {
    pub kid: String,
    pub key: Arc<PrivateKey>,
}

impl Signing {
    /// The claims that only the gateway sets in its tokens.
    pub const REGISTERED_CLAIMS: [&str; 11] =
        ["iss", "sub", "aud", "exp", "nbf", "iat", "jti", "client_id", "scope", "scp", "sid"];

    /// A scope-token of RFC 6749, 3.3.
    pub fn is_scope(word: &str) -> bool {
        !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\'))
    }
}

impl PartialEq for NamedKey {
    fn eq(&self, other: &Self) -> bool {
        (&self.kid, self.key.algorithm(), self.key.material())
            == (&other.kid, other.key.algorithm(), other.key.material())
    }
}

impl Checker {
    pub(super) fn signing(&mut self, signing: &file::Signing, issuers: &[Issuer]) -> Option<Signing> {
        let issuer = self.required(
            "signing.issuer",
            signing.issuer.clone(),
            "the URL at which clients reach the gateway",
        );
        if let Some(issuer) = &issuer {
            let plain = |url: Url| {
                matches!(url.scheme(), "http" | "https") && url.query().is_none() && url.fragment().is_none()
            };
            self.ensure(
                Url::parse(issuer).is_ok_and(plain),
                "signing.issuer",
                "is not a URL without a query; write it like https://orders.example",
            );
            // An entry of `issuers` for our own issuer would accept revoked tokens, and those that are only meant for the app.
            let listed = issuers.iter().any(|other| other.rules.issuers.contains(issuer));
            self.ensure(
                !listed,
                "signing.issuer",
                "is also listed under `issuers`; remove that entry, as routes know these tokens as `self`",
            );
        }
        let audience = signing.audience.clone().filter(|audience| !audience.is_empty());
        let audience = self.required("signing.audience", audience, "the name of your API");
        let access_ttl = self.lifetime("signing.access_ttl", signing.access_ttl);
        let refresh_ttl = self.lifetime("signing.refresh_ttl", signing.refresh_ttl);
        let keys = match &signing.keys {
            Some(keys) => {
                self.ensure(
                    !keys.is_empty(),
                    "signing.keys",
                    "is empty; list a key, or remove `keys` to have them made for you",
                );
                self.ensure(
                    signing.rotate_every.is_none(),
                    "signing.rotate_every",
                    "has no effect on listed `keys`; remove one or the other",
                );
                SigningKeys::Listed(self.listed_keys(keys, signing.algorithm))
            }
            None => {
                let algorithm = signing.algorithm.unwrap_or(Algorithm::ES256);
                self.ensure(
                    !algorithm.is_hmac(),
                    "signing.algorithm",
                    "needs a secret that you share with the app; add `keys: [{secret: ...}]`",
                );
                let rotate_every = signing.rotate_every.unwrap_or(file::Signing::DEFAULT_ROTATION);
                SigningKeys::Managed {
                    algorithm,
                    rotate_every: self.lifetime("signing.rotate_every", rotate_every),
                }
            }
        };
        Some(Signing {
            issuer: issuer?,
            audience: audience?,
            access_ttl,
            refresh_ttl,
            refresh_grace: signing.refresh_grace.0,
            keys,
        })
    }

    fn listed_keys(&mut self, entries: &[file::SigningKey], algorithm: Option<Algorithm>) -> Vec<NamedKey> {
        let mut keys: Vec<NamedKey> = Vec::new();
        for (at, entry) in entries.iter().enumerate() {
            let path = format!("signing.keys[{at}]");
            // An older key of another type need not fit the algorithm that the first one signs with.
            let (required, algorithm) =
                (entry.algorithm.or(algorithm.filter(|_| at == 0)), entry.algorithm.or(algorithm));
            let key = match (&entry.file, &entry.secret) {
                (Some(file), None) => self.load(&format!("{path}.file"), file, |text| {
                    PrivateKey::from_der(read_private_pem(text)?.secret_der(), algorithm)
                }),
                (None, Some(secret)) => self
                    .problems
                    .take(&format!("{path}.secret"), PrivateKey::from_secret(secret.clone(), algorithm)),
                _ => {
                    self.problems.take(&path, Err("must name one key; write {file: PATH} or {secret: TEXT}"))
                }
            };
            let Some(key) = key else { continue };
            if let Some(algorithm) = required.filter(|algorithm| *algorithm != key.algorithm()) {
                self.problems.add(
                    &path,
                    format!(
                        "is {}, which cannot sign {algorithm}; change the key or the algorithm",
                        key.material().describe()
                    ),
                );
            }
            let kid = entry
                .kid
                .clone()
                .filter(|kid| !kid.is_empty())
                .unwrap_or_else(|| jwk::thumbprint(key.material()));
            self.ensure(
                keys.iter().all(|other| other.kid != kid),
                &path,
                "has the `kid` of an earlier key; remove it or give it another",
            );
            keys.push(NamedKey { kid, key: Arc::new(key) });
        }
        keys
    }
}
