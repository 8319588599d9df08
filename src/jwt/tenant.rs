//! Issuers with `{tenantid}` in them, as Microsoft Entra ID writes one that stands for any tenant.

use super::Claims;
use crate::config::{TENANT, TokenRules};

/// Whether the token's `iss` is one of the rules'. A tenant in it must be listed, and must equal the token's `tid`.
pub fn names_issuer(rules: &TokenRules, claims: &Claims) -> bool {
    let Some(received) = claims.text("iss") else { return false };
    let is_listed = |tenant: &str| {
        rules.tenants.as_ref().is_none_or(|all| all.iter().any(|listed| listed.eq_ignore_ascii_case(tenant)))
    };
    rules.issuers.iter().any(|name| match tenant_in(name, received) {
        Some(tenant) => tenant != TENANT && claims.text("tid") == Some(tenant) && is_listed(tenant),
        None => name == received,
    })
}

/// The tenant that `issuer` has where `template` has `{tenantid}`.
pub fn tenant_in<'a>(template: &str, issuer: &'a str) -> Option<&'a str> {
    let (before, after) = template.split_once(TENANT)?;
    let tenant = issuer.strip_prefix(before)?.strip_suffix(after)?;
    (!tenant.is_empty() && !tenant.contains('/')).then_some(tenant)
}

/// Whether `issuer` is `name`, or is one of the issuers that `name` stands for.
pub fn covers(name: &str, issuer: &str) -> bool {
    name == issuer || tenant_in(name, issuer).is_some()
}
