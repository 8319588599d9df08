//! The paths on the main listener that the gateway answers itself. Each is ours only while its feature is on.

use super::resource::Resource;
use crate::config::Config;
use crate::login::CALLBACK;

pub const JWKS: &str = "/.well-known/jwks.json";
pub const METADATA: &str = "/.well-known/oauth-authorization-server";
const OPENID_METADATA: &str = "/.well-known/openid-configuration";
pub const LOGIN: &str = "/.reftoken/login";
pub const LOGOUT: &str = "/.reftoken/logout";
pub const TOKEN: &str = "/.reftoken/token";
pub const REVOKE: &str = "/.reftoken/revoke";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OwnEndpoint {
    OAuth(OAuthEndpoint),
    Login(LoginEndpoint),
    ResourceMetadata,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LoginEndpoint {
    Start,
    Callback,
    Me,
    Logout,
    BackchannelLogout,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OAuthEndpoint {
    Jwks,
    Metadata,
    Token,
    Revoke,
}

pub struct OwnPaths {
    /// The path of `signing.issuer`, which is often empty. `None` without `signing`.
    issuer_path: Option<String>,
    has_logins: bool,
    pub resources: Vec<Resource>,
}

impl OwnPaths {
    pub fn new(config: &Config) -> Self {
        let path_of = |url: &str| {
            url.match_indices('/').nth(2).map_or("", |(at, _)| url[at..].trim_end_matches('/')).to_owned()
        };
        Self {
            issuer_path: config.signing.as_ref().map(|signing| path_of(&signing.issuer)),
            has_logins: config.issuers.iter().any(|issuer| issuer.login.is_some()),
            resources: Resource::all(config),
        }
    }

    /// The paths outside `/.reftoken/`, which another proxy must also send to the gateway.
    pub fn others(&self) -> Vec<String> {
        let mut paths: Vec<_> = self.resources.iter().map(|resource| resource.path.clone()).collect();
        if let Some(base) = &self.issuer_path {
            let well_known = [JWKS, METADATA, OPENID_METADATA];
            paths.extend(well_known.map(String::from));
            paths.extend(
                well_known
                    .iter()
                    .chain(&[TOKEN, REVOKE])
                    .map(|path| format!("{base}{path}"))
                    .filter(|_| !base.is_empty()),
            );
            paths.push(format!("{METADATA}{base}"));
        }
        paths.sort();
        paths.dedup();
        paths
    }

    pub fn find(&self, path: &str) -> Option<OwnEndpoint> {
        let resource = || {
            self.resources
                .iter()
                .any(|resource| resource.path == path)
                .then_some(OwnEndpoint::ResourceMetadata)
        };
        self.oauth(path)
            .map(OwnEndpoint::OAuth)
            .or_else(|| self.login(path).map(OwnEndpoint::Login))
            .or_else(resource)
    }

    fn login(&self, path: &str) -> Option<LoginEndpoint> {
        if !self.has_logins {
            return None;
        }
        match path {
            LOGIN => Some(LoginEndpoint::Start),
            LOGOUT => Some(LoginEndpoint::Logout),
            "/.reftoken/me" => Some(LoginEndpoint::Me),
            "/.reftoken/backchannel-logout" => Some(LoginEndpoint::BackchannelLogout),
            _ => {
                let rest = path.strip_prefix(CALLBACK)?;
                (rest.is_empty() || rest.starts_with('/')).then_some(LoginEndpoint::Callback)
            }
        }
    }

    /// If `signing.issuer` has a path, these endpoints are served both with and without that path, since a
    /// proxy in front may cut it off.
    fn oauth(&self, path: &str) -> Option<OAuthEndpoint> {
        let issuer_path = self.issuer_path.as_deref()?;
        let (before, rest) = path.split_at(path.find("/.")?);
        let endpoint = match rest {
            JWKS => OAuthEndpoint::Jwks,
            METADATA | OPENID_METADATA => OAuthEndpoint::Metadata,
            TOKEN => OAuthEndpoint::Token,
            REVOKE => OAuthEndpoint::Revoke,
            _ if rest.strip_prefix(METADATA) == Some(issuer_path) => OAuthEndpoint::Metadata,
            _ => return None,
        };
        (before.is_empty() || before == issuer_path).then_some(endpoint)
    }
}
