//! One request to a login endpoint, and what all of them need to know about it.

use std::sync::Arc;

use http::header::USER_AGENT;
use http::request::Parts;

use crate::checklist::Checklist;
use crate::clock;
use crate::decision::sources::{Lookup, SessionIdentity, SessionSource};
use crate::decision::{Received, Refusal, login_url, logout_path, navigation};
use crate::endpoints::form::Form;
use crate::gateway::Gateway;
use crate::login::cookies::Security;
use crate::login::{Attempt, Login};
use crate::rejection::{Reason, Rejection};

pub struct Visit<'a> {
    pub gateway: &'a Arc<Gateway>,
    pub head: &'a Parts,
    pub received: &'a Received,
    /// The `public_url` that the request is for.
    pub origin: &'a str,
}

impl<'a> Visit<'a> {
    pub fn new(gateway: &'a Arc<Gateway>, head: &'a Parts, received: &'a Received) -> Self {
        Self { gateway, head, received, origin: gateway.decider.public_urls.of(head, received) }
    }

    pub fn query(&self, repeatable: &[&str]) -> Result<Form, Refusal> {
        let form = Form::parse(self.head.uri.query().unwrap_or_default().as_bytes(), repeatable);
        form.map_err(|error| self.bad_address(error.describe()))
    }

    /// Only a real browser can hold a URL fragment. Any other client gets plain redirects in place of pages.
    pub fn is_browser(&self) -> bool {
        let agent = self.head.headers.get(USER_AGENT);
        navigation::is_navigation(&self.head.headers)
            && agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
    }

    /// Refuses a script, an image, a frame or a prefetch, none of which can take a user through a login.
    pub fn require_tab(&self) -> Result<(), Refusal> {
        if navigation::is_background(&self.head.headers) {
            return Err(self
                .with_login_url(Reason::TokenMissing.because(
                    "expected a navigation of the whole tab, received a request from within a page",
                )));
        }
        Ok(())
    }

    /// The session rules that logins end in.
    pub fn rules(&self) -> impl Iterator<Item = &'a Arc<SessionSource>> + use<'a> {
        self.gateway.decider.sources.sessions().filter(|source| !source.logins.is_empty())
    }

    pub fn rule_of(&self, login: &Login) -> &'a Arc<SessionSource> {
        self.rules()
            .find(|source| source.rule().name == login.settings.session)
            .expect("the configuration was checked")
    }

    pub fn presents_reference(&self, rule: &SessionSource) -> bool {
        rule.references(&self.received.credentials).next().is_some()
    }

    pub async fn session(&self, rule: &'a Arc<SessionSource>) -> Result<SessionIdentity<'a>, Rejection> {
        if !self.presents_reference(rule) {
            return Err(Reason::TokenMissing.because("expected a session cookie, received none"));
        }
        let lookup = Lookup {
            credentials: &self.received.credentials,
            accepted: &[],
            needs_claims: false,
            now: clock::now(),
        };
        rule.verify(lookup, &mut Checklist::off()).await
    }

    pub fn cookie_security(&self, login: &Login, attempt: &Attempt) -> Security {
        let cookie = self.rule_of(login).rule().cookie.as_ref();
        Security {
            is_https: attempt.origin.starts_with("https:"),
            is_session_secure: cookie.is_some_and(|cookie| cookie.place.secure() == Some(true)),
        }
    }

    pub fn with_login_url(&self, rejection: Rejection) -> Refusal {
        let mut refusal = Refusal::from(rejection);
        refusal.advice.login_url = Some(login_url(self.origin, &[], &Default::default(), None));
        refusal
    }

    pub fn bad_address(&self, detail: &str) -> Refusal {
        let mut refusal = self.with_login_url(Reason::LoginFailed.because(detail));
        refusal.advice.explanation =
            Some("This address is not that of a login under way. It may be old, or incomplete.".into());
        refusal
    }
}

/// The refusal for an attempt that failed, with a link that starts it again. `explanation` is for the user.
pub fn failure(
    login: &Login,
    attempt: &Attempt,
    rejection: Rejection,
    explanation: Option<String>,
) -> Refusal {
    let (result, usual) = match rejection.reason {
        Reason::LoginNotAllowed if attempt.step_up.is_asked() => (
            "not_allowed",
            "Your account may not be used here, or your login was not as strong or as recent as this page needs.",
        ),
        Reason::LoginNotAllowed => (
            "not_allowed",
            "You logged in, but your account may not be used here. Use another, or ask whoever runs this site for access.",
        ),
        Reason::LoginFailed => (
            "failed",
            "The answer from the login service could not be accepted. If this happens again, tell whoever runs this site.",
        ),
        _ => ("unavailable", "You cannot log in right now. The fault is not yours. Try again in a moment."),
    };
    login.counter(result).increment(1);
    let mut refusal = Refusal::from(rejection);
    // Another try would get the same account, for as long as that is logged in at the provider.
    if refusal.rejection.reason == Reason::LoginNotAllowed {
        refusal.advice.logout_url = Some(format!("{}{}", attempt.origin, logout_path(Some(&attempt.issuer))));
    }
    refusal.advice.login_url = Some(login_url(
        &attempt.origin,
        std::slice::from_ref(&attempt.issuer),
        &attempt.step_up,
        Some(&attempt.return_to),
    ));
    refusal.advice.explanation = Some(explanation.unwrap_or_else(|| usual.into()));
    refusal
}

pub fn cookie_failure(login: &Login, attempt: &Attempt) -> Refusal {
    let detail = "the browser did not send back its cookie, twice; check that public_url is the address in its bar, and that a Secure cookie is not set over plain HTTP";
    let explanation = format!(
        "Your browser did not keep this site's cookie. Allow cookies for {}, and try again. If they are allowed, the site's address or HTTPS may be set up wrongly.",
        attempt.origin
    );
    failure(login, attempt, Reason::LoginFailed.because(detail), Some(explanation))
}
