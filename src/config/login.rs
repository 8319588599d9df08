//! An issuer's `login` section, and `public_url`.

use indexmap::IndexMap;
use serde_json::Value;
use url::Url;

use super::file::{self, Allow, RealToken};
use super::{Checker, ProviderEndpoint, network};
use crate::text::suggest;

/// The parameters that carry the flow's own protection.
const OWN_PARAMETERS: [&str; 10] = [
    "response_type",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
    "request",
    "request_uri",
];

#[derive(Clone)]
pub struct Login {
    /// Empty for `any`.
    pub allow: Allow,
    pub scopes: Vec<String>,
    pub params: Vec<(String, String)>,
    /// The name of the session rule.
    pub session: String,
    pub real_token: RealToken,
    /// Whether there is an ID token. If not, the provider is plain OAuth 2.0.
    pub is_openid: bool,
    pub userinfo: bool,
    pub subject_claim: String,
    pub after_logout: String,
    pub own_callback: bool,
}

impl file::Login {
    pub(super) fn is_openid(&self) -> bool {
        self.scopes.iter().any(|scope| scope == "openid")
    }

    pub(super) fn needed_endpoints(&self) -> impl Iterator<Item = ProviderEndpoint> {
        let userinfo = (self.userinfo || !self.is_openid()).then_some(ProviderEndpoint::Userinfo);
        [ProviderEndpoint::Authorization, ProviderEndpoint::Token].into_iter().chain(userinfo)
    }

    /// The name of its session rule, if it names one or there is only one.
    pub(super) fn rule<'a>(&'a self, rules: &'a IndexMap<String, file::SessionRule>) -> Option<&'a String> {
        self.session.as_ref().or(rules.keys().next().filter(|_| rules.len() == 1))
    }
}

impl Checker {
    pub(super) fn public_urls(&mut self, file: &file::File) -> Vec<String> {
        self.ensure(
            !file.public_url.is_empty() || file.issuers.values().all(|issuer| issuer.login.is_none()),
            "public_url",
            "is missing, and `login` needs it; set it to where browsers reach the gateway, like https://shop.example",
        );
        self.each("public_url", &file.public_url, |url| {
            let origin = network::origin(url)?;
            let is_web = origin.starts_with("https://") || origin.starts_with("http://");
            is_web.then_some(origin).ok_or_else(|| format!("`{url}` must start with https:// or http://"))
        })
    }

    pub(super) fn login(
        &mut self,
        path: &str,
        login: &file::Login,
        file: &file::File,
        rules: &IndexMap<String, file::SessionRule>,
    ) -> Option<Login> {
        let at = |key: &str| format!("{path}.{key}");
        let allow = self.required(&at("allow"), login.allow.as_ref(), "who may log in, like {email_domains: [shop.example]}, or to `any` for every user of the provider");
        let allow = allow
            .map(|allow| allow.0.as_ref().map(|allow| self.allow(&at("allow"), allow)).unwrap_or_default());
        self.ensure(
            login.is_openid() || login.real_token != RealToken::IdToken,
            &at("real_token"),
            "`id_token` needs the scope `openid`; add it to `scopes`",
        );
        self.claim(&at("subject_claim"), &login.subject_claim);
        let after_logout = &login.after_logout;
        let is_target = after_logout.bytes().all(|byte| byte.is_ascii_graphic())
            && ["/", "https://", "http://"].iter().any(|start| after_logout.starts_with(start));
        self.ensure(
            is_target,
            &at("after_logout"),
            "is not a path or URL; write it like /goodbye, percent-encoded",
        );
        let params = login.params.iter().filter_map(|(name, value)| {
            Some((name.clone(), self.problems.take(&at(&format!("params.{name}")), parameter(name, value))?))
        });
        let params = params.collect();
        let scopes = self.scopes(&at("scopes"), &login.scopes);
        let session =
            self.required(&at("session"), login.rule(rules), "the name of a rule under `sessions`")?;
        self.problems.take(&at("session"), check_rule(session, rules, &file.public_url));
        Some(Login {
            allow: allow?,
            scopes,
            params,
            session: session.clone(),
            real_token: login.real_token,
            is_openid: login.is_openid(),
            userinfo: login.userinfo || !login.is_openid(),
            subject_claim: login.subject_claim.clone(),
            after_logout: after_logout.clone(),
            own_callback: login.own_callback,
        })
    }

    fn allow(&mut self, path: &str, allow: &Allow) -> Allow {
        let is_empty = allow.email_domains.is_empty() && allow.claims.is_empty();
        self.ensure(
            !is_empty || self.problems.has_any_under(path),
            path,
            "has no condition; list email_domains or claims, or write `any`",
        );
        let email_domains = self.each(&format!("{path}.email_domains"), &allow.email_domains, |domain| {
            let is_domain =
                !domain.is_empty() && !domain.starts_with('.') && !domain.contains(['@', '*', ' ', ',', '/']);
            is_domain.then(|| domain.to_owned()).ok_or_else(|| {
                format!(
                    "`{domain}` is not a whole domain; write it like shop.example, and list each subdomain"
                )
            })
        });
        self.allowed_values(&format!("{path}.claims"), &allow.claims);
        Allow { email_domains, claims: allow.claims.clone() }
    }
}

fn parameter(name: &str, value: &Value) -> Result<String, &'static str> {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    match name {
        _ if OWN_PARAMETERS.contains(&name) => Err("is set by the gateway; remove it"),
        "response_mode" if !["query", "form_post"].contains(&text.as_str()) => {
            Err("is not supported; give query or form_post")
        }
        _ if value.is_null() => Err("is empty; give a value, or remove the key"),
        _ => Ok(text),
    }
}

/// Refuses a rule whose cookie would never come back to the gateway's own endpoints.
fn check_rule(
    name: &str,
    rules: &IndexMap<String, file::SessionRule>,
    public_urls: &[String],
) -> Result<(), String> {
    let names: Vec<_> = rules.keys().map(String::as_str).collect();
    let rule = rules
        .get(name)
        .ok_or_else(|| format!("`{name}` is not a session rule; {}", suggest(name, &names)))?;
    let cookie = rule
        .cookie
        .0
        .as_ref()
        .ok_or_else(|| format!("a login needs a cookie; turn on sessions.{name}.cookie"))?;
    if cookie.path != "/" {
        return Err(format!(
            "logout needs the cookie at /.reftoken/ too; set sessions.{name}.cookie.path to /"
        ));
    }
    let Some(domain) =
        cookie.domain.as_ref().map(|domain| domain.trim_start_matches('.').to_ascii_lowercase())
    else {
        return Ok(());
    };
    let mut hosts = public_urls.iter().filter_map(|url| Some(Url::parse(url).ok()?.host_str()?.to_owned()));
    match hosts.find(|host| *host != domain && !host.ends_with(&format!(".{domain}"))) {
        Some(host) => Err(format!(
            "{host} in public_url cannot set a cookie for {domain}; correct sessions.{name}.cookie.domain"
        )),
        None => Ok(()),
    }
}
