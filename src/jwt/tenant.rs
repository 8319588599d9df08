//! Issuers with `{tenantid}` in them, as Microsoft Entra ID writes one that stands for any tenant.

/// The tenant that `issuer` has where `template` has `{tenantid}`.
pub fn tenant_in<'a>(template: &str, issuer: &'a str) -> Option<&'a str> {
    let (before, after) = template.split_once("{tenantid}")?;
    let tenant = issuer.strip_prefix(before)?.strip_suffix(after)?;
    (!tenant.is_empty() && !tenant.contains('/')).then_some(tenant)
}

/// Whether `issuer` is `name`, or is one of the issuers that `name` stands for.
pub fn covers(name: &str, issuer: &str) -> bool {
    name == issuer || tenant_in(name, issuer).is_some()
}
