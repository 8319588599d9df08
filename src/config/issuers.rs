//! The `issuers` section.

use std::time::Duration;

use indexmap::IndexMap;

use super::headers::NamesInUse;
use super::{Checker, KeySource, Login, OWN_ISSUER, Provider, ProviderEndpoint, TENANT, TokenPlace, file};
use crate::crypto::Algorithm;

#[derive(Clone)]
pub struct Issuer {
    pub name: String,
    pub rules: TokenRules,
    /// `None` when nothing that this issuer signs is ever checked.
    pub keys: Option<KeySource>,
    /// False for an issuer that only logs browsers in.
    pub accepts_tokens: bool,
    /// Set when the gateway calls the provider for more than keys.
    pub provider: Option<Provider>,
    pub login: Option<Login>,
    pub introspection: Option<file::Introspection>,
    pub token_from: Vec<TokenPlace>,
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
    /// The tenants that an issuer with `{tenantid}` stands for. `None` accepts any.
    pub tenants: Option<Vec<String>>,
    /// The accepted values of `typ`. `None` accepts any.
    pub types: Option<Vec<String>>,
    pub algorithms: Vec<Algorithm>,
    /// The clock skew that is allowed for `nbf` and `iat`.
    pub leeway: Duration,
    pub expiry_leeway: Duration,
    pub max_age: Option<Duration>,
    pub cache_size: u64,
}

#[derive(Clone)]
pub struct Exchange {
    pub claims: Vec<String>,
    pub scopes: Vec<String>,
    pub subject_prefix: String,
    pub client_id: String,
    pub max_per_subject: usize,
}

impl file::Issuer {
    pub(super) fn accepts_tokens(&self) -> bool {
        self.login.is_none() || !self.audiences.is_empty()
    }

    /// Whether it has no keys to verify JWTs with, and no URL at which to discover any.
    fn only_introspects(&self) -> bool {
        let has_url = self.discovery_url.is_some() || self.issuer.iter().any(|name| name.contains("://"));
        let names_keys = self.jwks_url.is_some()
            || self.jwks_file.is_some()
            || self.key_file.is_some()
            || self.secret.is_some();
        self.introspection.is_some() && !has_url && !names_keys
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
        let issuers = file.issuers.iter().map(|(name, issuer)| {
            let path = format!("issuers.{name}");
            self.name(&path, name);
            self.ensure(
                name != OWN_ISSUER && !rules.contains_key(name),
                &path,
                "has the name of a session rule or of `self`; choose another",
            );
            let accepts_tokens = issuer.accepts_tokens();
            let verifies_jwts = accepts_tokens && !issuer.only_introspects();
            unnamed += usize::from(issuer.issuer.is_empty() && verifies_jwts);
            self.ensure(
                unnamed <= 1 || !verifies_jwts || !issuer.issuer.is_empty(),
                &format!("{path}.issuer"),
                "is missing, and only one entry may omit it; set it to the tokens' `iss`",
            );
            self.ensure(
                issuer.exchange.is_none() || file.signing.is_some(),
                &format!("{path}.exchange"),
                "needs `signing`; add that section",
            );
            let token_rules = self.token_rules(&path, issuer);
            let token_from = self.token_places(&path, issuer, in_use);
            let exchange = issuer.exchange.as_ref().and_then(|exchange| self.exchange(&path, name, exchange));
            let has_id_tokens = issuer.login.as_ref().is_some_and(file::Login::is_openid);
            if has_id_tokens {
                self.required(&format!("{path}.issuer"), issuer.issuer.first(), super::keys::ISSUER_FIX);
            }
            let keys = (verifies_jwts || has_id_tokens)
                .then(|| self.key_source(&path, issuer, &token_rules.algorithms))
                .flatten();
            let has_discovered_keys =
                matches!(&keys, Some(KeySource::Remote(remote)) if remote.discovered_for.is_some());
            let mut needed: Vec<_> = issuer.login.iter().flat_map(file::Login::needed_endpoints).collect();
            needed.extend(issuer.introspection.as_ref().map(|_| ProviderEndpoint::Introspection));
            let provider = (!needed.is_empty())
                .then(|| self.provider(&path, issuer, &needed, has_discovered_keys))
                .flatten();
            let login = issuer
                .login
                .as_ref()
                .and_then(|login| self.login(&format!("{path}.login"), login, file, rules));
            Issuer {
                name: name.clone(),
                rules: token_rules,
                keys,
                accepts_tokens,
                provider,
                login,
                introspection: issuer.introspection.clone(),
                token_from,
                exchange,
            }
        });
        issuers.collect()
    }

    fn token_rules(&mut self, path: &str, issuer: &file::Issuer) -> TokenRules {
        let at = |key: &str| format!("{path}.{key}");
        let any = issuer.audiences == ["any"];
        self.ensure(
            !issuer.audiences.is_empty()
                || (issuer.login.is_some()
                    && issuer.exchange.is_none()
                    && issuer.token_from.is_none()
                    && issuer.introspection.is_none()),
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

        self.ensure(
            issuer.types.as_ref().is_none_or(|types| !types.is_empty()),
            &at("types"),
            "is empty; list some, like at+jwt, or remove the key",
        );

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
            tenants: self.tenants(path, issuer),
            types: issuer.types.clone(),
            algorithms,
            leeway: issuer.leeway.0,
            expiry_leeway: issuer.leeway.0,
            max_age: issuer.max_age.map(|age| age.0).filter(|age| !age.is_zero()),
            cache_size: issuer.cache_size,
        }
    }

    fn tenants(&mut self, path: &str, issuer: &file::Issuer) -> Option<Vec<String>> {
        let (path, has_template) =
            (format!("{path}.tenants"), issuer.issuer.iter().any(|name| name.contains(TENANT)));
        self.ensure(
            !has_template || !issuer.tenants.is_empty(),
            &path,
            "is missing, and `issuer` has {tenantid}; list the tenants' ids, or write `any` to accept every tenant there is",
        );
        self.ensure(
            has_template || issuer.tenants.is_empty(),
            &path,
            "has no effect without {tenantid} in `issuer`; remove it",
        );
        let is_any = issuer.tenants == ["any"];
        let is_odd = |tenant: &String| {
            tenant.is_empty() || ["any", "common", "organizations", "*"].contains(&tenant.as_str())
        };
        self.ensure(
            is_any || !issuer.tenants.iter().any(is_odd),
            &path,
            "has an entry that is no tenant's id; list ids, or `any` alone",
        );
        (!is_any).then(|| issuer.tenants.clone())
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
