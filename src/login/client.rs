//! The gateway as the OpenID Connect client of one provider: the authorization code flow, and logout.

use std::sync::Arc;

use metrics::counter;
use serde_json::{Map, Value};
use url::Url;

use super::admission::{check_allowed, check_step_up};
use super::attempt::Attempt;
use super::grant::Grant;
use super::signed_tokens::{IdToken, LogoutToken, verify_id_token, verify_logout_token};
use crate::checklist::Checklist;
use crate::clock;
use crate::config::file::RealToken;
use crate::config::{self, ProviderEndpoint as Endpoint, TokenRules};
use crate::jwt::{self, Claims, tenant};
use crate::provider::{self, Provider, TokenResponse, Traffic};
use crate::rejection::{Reason, Rejection};
use crate::store::Details;
use crate::{crypto, telemetry};

pub const CALLBACK: &str = "/.reftoken/callback";
/// The claims that are about one token and not about the user.
const TOKEN_CLAIMS: [&str; 10] =
    ["nonce", "at_hash", "c_hash", "s_hash", "exp", "iat", "nbf", "jti", "scope", "scp"];
/// The claims about how the user authenticated. Neither userinfo nor a refresh can change them.
const LOGIN_CLAIMS: [&str; 4] = ["acr", "amr", "auth_time", "sid"];
/// The longest `id_token_hint` that is sent. A longer one could make the response's head too large for a
/// proxy in front.
const MAX_HINT: usize = 3000;

pub struct Login {
    pub name: String,
    pub settings: config::Login,
    pub provider: Arc<Provider>,
    /// `None` for a plain OAuth 2.0 provider.
    verifier: Option<Arc<jwt::Issuer>>,
    /// The rules of every issuer whose tokens the gateway accepts from clients.
    bearer_rules: Vec<TokenRules>,
    token_size: usize,
}

/// A login that has passed every check.
pub struct LoggedIn {
    /// `ISSUER_NAME:SUBJECT`.
    pub subject: String,
    pub grant: Grant,
    pub details: Details,
}

impl Login {
    /// `None` for an issuer without `login`.
    pub fn new(
        issuer: &config::Issuer,
        provider: Option<&Arc<Provider>>,
        verifier: Option<&Arc<jwt::Issuer>>,
        config: &config::Config,
    ) -> Option<Self> {
        let (settings, provider) = (issuer.login.clone()?, provider?.clone());
        let login = Self {
            name: issuer.name.clone(),
            verifier: verifier.filter(|_| settings.is_openid).cloned(),
            bearer_rules: config
                .issuers
                .iter()
                .filter(|other| other.accepts_tokens)
                .map(|other| other.rules.clone())
                .collect(),
            token_size: config.limits.token_size.0,
            settings,
            provider,
        };
        // Each series starts at zero, because an alert on an increase would otherwise miss the first event.
        for result in ["started", "success", "failed", "not_allowed", "unavailable"] {
            login.counter(result).increment(0);
        }
        Some(login)
    }

    pub fn counter(&self, result: &'static str) -> metrics::Counter {
        counter!("reftoken_logins_total", "issuer" => self.name.clone(), "result" => result)
    }

    pub fn callback_path(&self) -> String {
        if self.settings.own_callback { format!("{CALLBACK}/{}", self.name) } else { CALLBACK.to_owned() }
    }

    /// Where the browser goes to log in.
    pub async fn authorization_url(&self, attempt: &Attempt, state: &str) -> Result<Url, Rejection> {
        let (metadata, mut url) =
            (self.provider.metadata().await?, self.provider.url(Endpoint::Authorization).await?);
        let client_id = self.provider.settings.client.id.as_str();
        let challenge = crypto::encode(crypto::sha256(&[attempt.verifier().as_bytes()]));
        let mut parameters: indexmap::IndexMap<_, _> =
            self.settings.params.iter().map(|(name, value)| (name.as_str(), value.clone())).collect();
        parameters.extend([
            ("response_type", "code".into()),
            ("client_id", client_id.into()),
            ("redirect_uri", self.redirect_uri(attempt)),
            ("scope", self.settings.scopes.join(" ")),
            ("state", state.into()),
            ("nonce", attempt.nonce()),
            ("code_challenge", challenge),
            ("code_challenge_method", "S256".into()),
        ]);
        parameters
            .extend((!attempt.step_up.acr.is_empty()).then(|| ("acr_values", attempt.step_up.acr.join(" "))));
        parameters.extend(attempt.step_up.max_age.map(|age| ("max_age", age.to_string())));
        let given = parameters.iter().filter(|(_, value)| !value.is_empty());
        let parameters: Vec<_> = given.map(|(name, value)| (*name, value.as_str())).collect();
        if metadata.requires_push {
            let answer =
                self.provider.post(Endpoint::PushedAuthorization, &parameters, Traffic::Anonymous).await?;
            let request_uri = answer.text("request_uri").ok_or_else(|| {
                Reason::ProviderUnavailable
                    .because("expected a request_uri for the pushed request, received none")
            })?;
            url.query_pairs_mut().extend_pairs([("client_id", client_id), ("request_uri", request_uri)]);
        } else {
            url.query_pairs_mut().extend_pairs(parameters);
        }
        Ok(url)
    }

    /// Checks that an authorization response comes from this provider and no other (RFC 9207).
    pub async fn check_response_issuer(
        &self,
        received: Option<&str>,
        is_one_of_several: bool,
    ) -> Result<(), Rejection> {
        static THROTTLE: telemetry::log::Throttle = telemetry::log::Throttle::new();
        let expected = &self.provider.settings.issuers;
        let is_right = match received {
            Some(received) => {
                expected.is_empty() || expected.iter().any(|name| tenant::covers(name, received))
            }
            None => !self.provider.metadata().await?.sends_issuer,
        };
        if !is_right {
            return Err(Reason::LoginFailed.because(format!(
                "expected an iss parameter among {expected:?}, received {:?}",
                received.unwrap_or_default()
            )));
        }
        if received.is_none() && is_one_of_several && !self.settings.own_callback && THROTTLE.allows() {
            tracing::warn!(
                issuer = self.name,
                "this provider does not name itself in its answers, so they could be mixed up with another's; set login.own_callback"
            );
        }
        Ok(())
    }

    pub async fn redeem(&self, attempt: &Attempt, code: &str) -> Result<TokenResponse, provider::Error> {
        let (redirect_uri, verifier) = (self.redirect_uri(attempt), attempt.verifier());
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &redirect_uri),
            ("code_verifier", &verifier),
        ];
        self.provider.request_tokens(&form, Traffic::Anonymous).await
    }

    /// Finds out who logged in, and whether they may.
    pub async fn admit(&self, attempt: &Attempt, tokens: TokenResponse) -> Result<LoggedIn, Rejection> {
        let id_token = self.id_token(&tokens).await?;
        let id_claims = id_token.as_ref().map(|token| &token.claims);
        if self.verifier.is_some()
            && id_claims.and_then(|claims| claims.text("nonce")) != Some(&attempt.nonce())
        {
            let received = if id_token.is_some() { "one with another nonce" } else { "none" };
            return Err(Reason::LoginFailed
                .because(format!("expected an ID token with this login's nonce, received {received}")));
        }
        let userinfo = self.userinfo(&tokens.access_token, id_claims.and_then(Claims::subject)).await?;
        let claim = &self.settings.subject_claim;
        let subject = id_claims.into_iter().chain(&userinfo).find_map(|claims| claims.identifier(claim));
        let subject = subject.ok_or_else(|| {
            Reason::LoginFailed
                .because(format!("expected the claim {claim}, received none; correct login.subject_claim"))
        })?;

        let mut grant = Grant {
            issuer: self.name.clone(),
            claims: merged(id_claims, userinfo.as_ref()),
            ..Grant::default()
        };
        // The app and `claim_headers` can count on `sub`, though a plain OAuth 2.0 provider may have none.
        grant.claims.entry("sub").or_insert_with(|| subject.as_str().into());
        grant.claims.insert("scope".into(), self.settings.scopes.join(" ").into());
        take_tokens(&mut grant, tokens, id_token.as_ref());
        let claims = grant.parsed_claims();
        self.check_allowed(&claims)?;
        check_step_up(&attempt.step_up, &claims, clock::now(), &mut Checklist::off())
            .map_err(|unmet| Reason::LoginNotAllowed.because(unmet.detail))?;
        let (size, limit) =
            (grant.real_token(self.settings.real_token).map_or(0, |token| token.len()), self.token_size);
        if size > limit {
            return Err(Reason::LoginFailed
                .because(format!("the real token has {size} bytes; limits.token_size is {limit}")));
        }
        let names =
            ["sub", "sid"].map(|claim| Some(self.provider_name(claim, &id_claims?.identifier(claim)?)));
        let details = Details {
            provider_names: names.into_iter().flatten().collect(),
            provider_time: id_claims
                .and_then(|claims| claims.get("iat")?.as_f64())
                .map(|seconds| seconds as u64),
            ..Details::default()
        };
        Ok(LoggedIn { subject: format!("{}:{subject}", self.name), grant, details })
    }

    pub fn check_allowed(&self, claims: &Claims) -> Result<(), Rejection> {
        check_allowed(&self.settings.allow, claims).map_err(|why| Reason::LoginNotAllowed.because(why))
    }

    /// Updates `grant` from the answer to a refresh. Its new tokens are kept even if this fails, because the old
    /// refresh token may be used up. Any error but an outage means that the session must end.
    pub(super) async fn renew(&self, grant: &mut Grant, tokens: TokenResponse) -> Result<(), Rejection> {
        let (old, id_token) = (grant.parsed_claims(), self.id_token(&tokens).await);
        take_tokens(grant, tokens, id_token.as_ref().ok().and_then(Option::as_ref));
        let id_claims = id_token?.map(|token| token.claims);
        let subject = self.verifier.as_ref().and_then(|_| old.subject());
        if id_claims.as_ref().is_some_and(|claims| claims.subject() != subject) {
            return Err(Reason::LoginFailed.because("the refresh is about another user"));
        }
        let userinfo = self.userinfo(&grant.access_token, subject).await?;
        let identifying = if self.verifier.is_some() { "sub" } else { &self.settings.subject_claim };
        if userinfo.as_ref().is_some_and(|new| new.identifier(identifying) != old.identifier(identifying)) {
            return Err(Reason::LoginFailed.because("the refresh is about another user"));
        }
        // Without a new ID token, what the old one said stays unless userinfo says otherwise.
        let old_id_claims = grant.id_token.as_ref().map(|token| Claims::of_real_token(token.as_bytes()));
        let mut claims = match &id_claims {
            Some(id_claims) => merged(Some(id_claims), userinfo.as_ref()),
            None => merged(userinfo.as_ref(), old_id_claims.as_ref()),
        };
        claims.retain(|name, _| !LOGIN_CLAIMS.contains(&name.as_str()));
        let kept = LOGIN_CLAIMS.iter().chain(&["sub", "iss", "scope"]);
        claims.extend(kept.filter_map(|name| Some((name.to_string(), grant.claims.get(*name)?.clone()))));
        grant.claims = claims;
        self.check_allowed(&grant.parsed_claims())
    }

    /// Asks the provider to end the grant. The session has ended either way, so a failure is only logged.
    pub async fn revoke(&self, grant: &Grant) {
        let Some(token) = &grant.refresh_token else { return };
        if self.provider.lacks(Endpoint::Revocation).await {
            return;
        }
        let form = [("token", token.as_str()), ("token_type_hint", "refresh_token")];
        if let Err(error) = self.provider.post(Endpoint::Revocation, &form, Traffic::Session).await {
            tracing::warn!(
                issuer = self.name,
                error = error.detail(),
                "the refresh token of an ended session could not be revoked"
            );
        }
    }

    /// The page on which a logout ends.
    pub fn after_logout(&self, origin: &str) -> String {
        let target = &self.settings.after_logout;
        if target.starts_with('/') { format!("{origin}{target}") } else { target.clone() }
    }

    /// Where the browser goes after a logout: through the provider's own logout, if it has one.
    pub async fn logout_url(&self, id_token: Option<&str>, origin: &str) -> String {
        let after_logout = self.after_logout(origin);
        let mut url = match self.provider.url(Endpoint::EndSession).await {
            Ok(url) => url,
            Err(_) if self.provider.lacks(Endpoint::EndSession).await => return after_logout,
            Err(error) => {
                tracing::warn!(
                    issuer = self.name,
                    error = error.detail(),
                    "a user stays logged in at the provider, because its logout address could not be discovered"
                );
                return after_logout;
            }
        };
        let hint = id_token.filter(|token| token.len() <= MAX_HINT && !self.is_credential(token));
        url.query_pairs_mut()
            .append_pair("client_id", &self.provider.settings.client.id)
            .append_pair("post_logout_redirect_uri", &after_logout)
            .extend_pairs(hint.map(|hint| ("id_token_hint", hint)));
        url.into()
    }

    pub async fn verify_logout_token(&self, text: &str) -> Result<LogoutToken, Rejection> {
        let verifier = self
            .verifier
            .as_ref()
            .ok_or_else(|| Reason::IssuerUnknown.because("the provider signs no tokens"))?;
        verify_logout_token(verifier, &self.provider.settings.client.id, text).await
    }

    /// The name under which the store finds the sessions whose ID token had this `sub` or `sid`.
    pub fn provider_name(&self, claim: &str, value: &str) -> String {
        format!("{} {claim} {value}", self.name)
    }

    /// Whether whoever held this ID token could use it to get in.
    fn is_credential(&self, id_token: &str) -> bool {
        let claims = Claims::of_real_token(id_token.as_bytes());
        let accepts = |rules: &TokenRules| {
            (rules.issuers.is_empty() || tenant::names_issuer(rules, &claims))
                && jwt::check_audience(rules, &claims, &mut Checklist::off()).is_ok()
        };
        self.settings.real_token == RealToken::IdToken || self.bearer_rules.iter().any(accepts)
    }

    fn redirect_uri(&self, attempt: &Attempt) -> String {
        format!("{}{}", attempt.origin, self.callback_path())
    }

    async fn id_token(&self, tokens: &TokenResponse) -> Result<Option<IdToken>, Rejection> {
        let Some((verifier, text)) = self.verifier.as_ref().zip(tokens.id_token.as_ref()) else {
            return Ok(None);
        };
        let verified = verify_id_token(verifier, &self.provider.settings.client.id, text).await;
        verified.map(Some).map_err(|refusal| match refusal.reason.is_unauthenticated() {
            true => Reason::LoginFailed.because(format!(
                "the ID token was refused as {}: {}",
                refusal.reason.code(),
                refusal.detail
            )),
            false => Reason::ProviderUnavailable.because(refusal.detail),
        })
    }

    /// `subject` is that of the ID token, which userinfo must be about.
    async fn userinfo(
        &self,
        access_token: &str,
        subject: Option<String>,
    ) -> Result<Option<Claims>, Rejection> {
        if !self.settings.userinfo {
            return Ok(None);
        }
        let claims = self.provider.userinfo(access_token).await?;
        if subject.is_some() && claims.subject() != subject {
            return Err(Reason::LoginFailed
                .because("expected userinfo about the ID token's sub, received another user's"));
        }
        Ok(Some(claims))
    }
}

/// The user's claims from two sources. Where they differ the first wins, and only it can say how the user authenticated.
fn merged(first: Option<&Claims>, second: Option<&Claims>) -> Map<String, Value> {
    let mut claims = second.map(|claims| claims.object.to_map()).unwrap_or_default();
    claims.retain(|name, _| !LOGIN_CLAIMS.contains(&name.as_str()) && name != "iss");
    if let Some(first) = first {
        // `email` and `email_verified` must come from the same source.
        if first.get("email").is_some_and(|email| claims.get("email") != Some(email)) {
            claims.remove("email_verified");
        }
        let has_email = first.get("email").is_some();
        claims.extend(
            first.object.to_map().into_iter().filter(|(name, _)| has_email || name != "email_verified"),
        );
    }
    claims.retain(|name, _| !TOKEN_CLAIMS.contains(&name.as_str()));
    claims
}

/// A token that the answer leaves out stays as it was. So does an ID token that has not been verified.
fn take_tokens(grant: &mut Grant, tokens: TokenResponse, verified: Option<&IdToken>) {
    (grant.access_token, grant.access_expires_at) = (tokens.access_token, tokens.expires_at);
    grant.refresh_token = tokens.refresh_token.or(grant.refresh_token.take());
    if let Some(verified) = verified {
        (grant.id_token, grant.id_expires_at) = (tokens.id_token, Some(verified.expires_at));
    }
    grant.claims.extend(tokens.scope.map(|scope| ("scope".to_owned(), scope.into())));
    grant.received_at = clock::now();
}
