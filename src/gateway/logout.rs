//! Carrying out the logout that an app's response asks for.
//!
//! It works from the credentials that the request presented, so it holds on routes that never read them.
//! It runs in a task of its own, so a client who hangs up cannot leave it half done.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use indexmap::IndexSet;

use super::build::Gateway;
use crate::config::{LOGOUT_HEADER, SUBJECT_HEADER};
use crate::decision::sources::SessionSource;
use crate::decision::{Credentials, Route};
use crate::login::{Grant, Login};
use crate::rejection::{Reason, Rejection};
use crate::store::{CACHED, FRESH, Handle, Id, Owner};
use crate::telemetry::log::Throttle;
use crate::{clock, text};

/// How long a logout waits for the provider to revoke its tokens. After that the call goes on by itself.
const REVOCATION_WAIT: Duration = Duration::from_secs(2);

/// What a response asks to end.
pub struct Logout {
    /// The rules whose presented sessions end. The flag is set if the app said `all` for that rule.
    rules: Vec<(Arc<SessionSource>, bool)>,
    ends_own_tokens: bool,
    everywhere: bool,
    /// The subjects whose sessions all end. It starts with those that the app named beside `all`.
    subjects: IndexSet<String>,
}

/// A session or a refresh family that one of the request's credentials names.
struct Named<'a> {
    id: Id,
    /// `None` for a family.
    rule: Option<&'a SessionSource>,
    /// Whether all other logins of its subject end too.
    everywhere: bool,
}

/// A login at a provider whose session a logout has ended.
pub type EndedLogin = (Arc<Login>, Grant);

impl Logout {
    pub fn asked_in(headers: &HeaderMap, gateway: &Gateway, route: &Route) -> Option<Self> {
        let subject_in = |name: &HeaderName| {
            let named = headers.get_all(name).iter().rfind(|value| !value.is_empty());
            named.map(|value| text::of_header(value.as_bytes()).into_owned())
        };
        // The gateway's own tokens have no rule, so the default headers act on them.
        let by_default_header = gateway.signer.is_some() && headers.contains_key(LOGOUT_HEADER);
        let everywhere = by_default_header && says_all(headers, &LOGOUT_HEADER);
        let subjects = everywhere.then(|| subject_in(&SUBJECT_HEADER)).flatten().into_iter().collect();
        let mut logout = Self { rules: Vec::new(), ends_own_tokens: by_default_header, everywhere, subjects };

        for source in gateway.decider.sources.sessions() {
            let rule = source.rule();
            if !headers.contains_key(&rule.logout_header) {
                continue;
            }
            let everywhere = says_all(headers, &rule.logout_header);
            logout.rules.push((source.clone(), everywhere));
            // Dropping a shopping cart logs nobody out. Ending the rule that identifies the user does.
            let identifies_user =
                gateway.config.sessions.len() == 1 || route.settings.accept.contains(&rule.name);
            logout.ends_own_tokens |= everywhere || identifies_user;
            logout.everywhere |= everywhere;
            logout.subjects.extend(everywhere.then(|| subject_in(&rule.subject_header)).flatten());
        }
        (logout.ends_own_tokens || !logout.rules.is_empty()).then_some(logout)
    }

    /// Ends the sessions of these rules that a request presents.
    pub fn of_sessions<'a>(rules: impl Iterator<Item = &'a Arc<SessionSource>>) -> Self {
        let rules = rules.map(|source| (source.clone(), false)).collect();
        Self { rules, ends_own_tokens: false, everywhere: false, subjects: IndexSet::new() }
    }

    /// Completes once the store has confirmed it.
    pub async fn carry_out(
        self,
        gateway: &Arc<Gateway>,
        credentials: &Credentials,
    ) -> Result<Vec<EndedLogin>, Rejection> {
        let (shared, credentials) = (gateway.clone(), credentials.clone());
        let task = gateway.background.spawn(async move { self.end_all(&shared, &credentials).await });
        task.await.unwrap_or_else(|_| Err(Reason::Internal.because("the logout panicked")))
    }

    pub(super) async fn end_all(
        mut self,
        gateway: &Gateway,
        credentials: &Credentials,
    ) -> Result<Vec<EndedLogin>, Rejection> {
        let (store, now) = (&gateway.store, clock::now());
        let (mut named, mut logins) = (Vec::new(), Vec::new());
        for (source, everywhere) in &self.rules {
            for reference in source.references(credentials) {
                let id = source.sessions.id(reference.token());
                if !(*everywhere && source.rule().keep_on_logout) {
                    logins.extend(login_behind(source, reference.token()).await);
                }
                named.push(Named { id, rule: Some(source), everywhere: *everywhere });
            }
        }
        if let Some(signer) = gateway.signer.as_ref().filter(|_| self.ends_own_tokens) {
            for credential in credentials.all() {
                let family = signer.family_named_by(credential.token()).await?;
                named.extend(family.map(|id| Named { id, rule: None, everywhere: self.everywhere }));
            }
        }
        for login in named.iter().filter(|login| login.everywhere) {
            let record = store.get(Handle::by_id(login.id), CACHED, now).await?;
            self.subjects.extend(record.and_then(|record| record.subject.as_deref().map(str::to_owned)));
        }
        self.warn_if_nobody_is_known(named.is_empty(), credentials);

        // The subjects' other sessions are ended first. If that fails, the presented credential is still live
        // and still names its subject, so the client can try again.
        named.retain(|login| {
            !(login.everywhere && login.rule.is_some_and(|source| source.rule().keep_on_logout))
        });
        let ids: Vec<_> = named.iter().map(|login| login.id).collect();
        let kept_rules = gateway.config.sessions.iter().filter(|rule| rule.keep_on_logout);
        let kept_rules: Vec<_> = kept_rules.map(|rule| rule.name.as_str()).collect();
        for subject in &self.subjects {
            store.revoke_except(Owner::Subject(subject), &ids, &kept_rules).await?;
        }
        let removed = store.remove(&ids).await?;
        for rule in named.iter().filter(|login| removed.contains(&login.id)).filter_map(|login| login.rule) {
            rule.sessions.logged_out.increment(1);
        }
        let revoking = logins.clone();
        let revocations = gateway.background.spawn(async move {
            for (login, grant) in revoking {
                login.revoke(&grant).await;
            }
        });
        let _ = tokio::time::timeout(REVOCATION_WAIT, revocations).await;
        Ok(logins)
    }

    fn warn_if_nobody_is_known(&self, names_nothing: bool, credentials: &Credentials) {
        static THROTTLES: [Throttle; 3] = [const { Throttle::new() }; 3];
        if let Some(repeated) = credentials.repeated {
            if THROTTLES[0].allows() {
                tracing::warn!(
                    "a logout may have missed a credential, because the request has too many {repeated}"
                );
            }
        } else if self.everywhere && self.subjects.is_empty() {
            if THROTTLES[1].allows() {
                tracing::warn!(
                    "`Reftoken-Logout: all` ended no other session, because no subject is known; put `sub` in the real \
                     token or set Reftoken-Subject at login, or name the user in Reftoken-Subject beside the logout"
                );
            }
        } else if names_nothing && self.subjects.is_empty() && THROTTLES[2].allows() {
            tracing::warn!(
                "a logout ended nothing, because the request had no session and no token of the gateway's own; \
                 check that the cookie's path covers the logout, and end another issuer's token at that issuer"
            );
        }
    }
}

pub fn says_all(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.get_all(name).iter().any(|value| value.as_bytes().eq_ignore_ascii_case(b"all"))
}

/// The provider login behind a session, if it has one. Errors are ignored, because a session that cannot be
/// read must still be removed.
async fn login_behind(source: &SessionSource, reference: &[u8]) -> Option<EndedLogin> {
    if source.logins.is_empty() {
        return None;
    }
    let session = source.sessions.find(reference, FRESH, clock::now()).await.ok()??;
    let grant = Grant::of(&session.record).ok()??;
    Some((source.logins.iter().find(|login| login.name == grant.issuer)?.clone(), grant))
}
