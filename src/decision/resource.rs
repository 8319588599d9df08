//! A route as an OAuth protected resource (RFC 9728), whose metadata tells clients where to get a token.

use serde_json::{Value, json};

use crate::config::{Config, Issuer, OWN_ISSUER, Route, TENANT};

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

pub struct Resource {
    pub authority: String,
    /// The path at which the metadata is served.
    pub path: String,
    pub metadata: Value,
}

impl Resource {
    /// Routes that name the same resource share one document, with the issuers and scopes of them all.
    pub fn all(config: &Config) -> Vec<Self> {
        let urls: indexmap::IndexSet<_> =
            config.routes.iter().filter_map(|route| route.resource.as_deref()).collect();
        urls.into_iter().map(|url| Self::new(url, config)).collect()
    }

    fn new(url: &str, config: &Config) -> Self {
        let routes = || config.routes.iter().filter(|route| route.resource.as_deref() == Some(url));
        let servers: indexmap::IndexSet<_> =
            routes().flat_map(|route| authorization_servers(route, config)).collect();
        let scopes: indexmap::IndexSet<_> = routes().flat_map(|route| &route.scopes).collect();
        let mut metadata = json!({ "resource": url, "bearer_methods_supported": ["header"] });
        // RFC 9728, 3.2 says to leave empty lists out.
        for (name, list) in [("authorization_servers", json!(servers)), ("scopes_supported", json!(scopes))] {
            if list != json!([]) {
                metadata[name] = list;
            }
        }
        let (origin, path) = split(url);
        let authority = origin.split_once("://").unwrap_or_default().1.to_owned();
        Self { authority, path: format!("{WELL_KNOWN}{path}"), metadata }
    }
}

pub fn metadata_url(resource: &str) -> String {
    let (origin, path) = split(resource);
    format!("{origin}{WELL_KNOWN}{path}")
}

/// The origin and the path. A path of `/` alone counts as none (RFC 9728, 3.1).
fn split(url: &str) -> (&str, &str) {
    let (origin, path) = url.split_at(url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at));
    (origin, if path == "/" { "" } else { path })
}

fn authorization_servers(route: &Route, config: &Config) -> Vec<String> {
    let servers_of = |name: &String| match config.issuers.iter().find(|issuer| issuer.name == *name) {
        Some(issuer) => urls_of(issuer),
        None if name == OWN_ISSUER => config.signing.iter().map(|signing| signing.issuer.clone()).collect(),
        None => Vec::new(),
    };
    route.accept.iter().flat_map(servers_of).collect()
}

/// The issuer's first URL, or for Entra's template one for each tenant.
fn urls_of(issuer: &Issuer) -> Vec<String> {
    let Some(url) = issuer.rules.issuers.iter().find(|name| name.contains("://")) else { return Vec::new() };
    match &issuer.rules.tenants {
        Some(tenants) if url.contains(TENANT) => {
            tenants.iter().map(|tenant| url.replace(TENANT, tenant)).collect()
        }
        _ => vec![url.replace(TENANT, "common")],
    }
}
