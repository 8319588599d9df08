//! Closing a WebSocket or an event stream once the credential that opened it has ended.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::sleep;

use super::identify::{Caller, Identity};
use super::{Current, Gateway};
use crate::clock;
use crate::config::Accepted;
use crate::jwt;
use crate::rejection::Rejection;
use crate::trace::Trace;

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const PAUSE_WITHOUT_CACHE: Duration = Duration::from_secs(1);
/// One failed check may be a hiccup. After two, the credential may have ended unseen.
const MAX_UNANSWERED: usize = 2;

/// A credential by the name of its rule or issuer, which a reload keeps while it moves positions.
struct Strand {
    name: String,
    is_session: bool,
    token: Vec<u8>,
}

impl Gateway {
    /// Completes when a credential of the caller's has ended, or cannot be confirmed.
    pub(super) fn lifeline(&self, current: &Current, caller: &Caller) -> Option<BoxFuture<'static, ()>> {
        let sessions = caller.sessions().map(|held| (Accepted::Session(held.rule), &held.credential));
        let token = match &caller.identity {
            Some(Identity::Token { issuer, credential, .. }) => Some((Accepted::Issuer(*issuer), credential)),
            _ => None,
        };
        let strands: Vec<_> = sessions
            .chain(token)
            .map(|(source, credential)| Strand {
                name: self.name_of(source).to_owned(),
                is_session: matches!(source, Accepted::Session(_)),
                token: credential.token().to_vec(),
            })
            .collect();
        (!strands.is_empty()).then(|| Box::pin(watch(current.clone(), strands)) as BoxFuture<'static, ()>)
    }

    async fn holds(&self, strand: &Strand, max_age: Duration) -> Result<bool, Rejection> {
        let (now, mut trace) = (clock::now(), Trace::off());
        if strand.is_session {
            let Some(sessions) = self.sessions.iter().find(|sessions| sessions.rule.name == strand.name)
            else {
                return Ok(false);
            };
            return Ok(sessions.find(&strand.token, max_age, now).await?.is_some());
        }
        let Some(at) = self.all_issuers().position(|issuer| issuer.name == strand.name) else {
            return Ok(false);
        };
        let (_, verified) =
            jwt::verify_among([(at, self.issuer(at))].into_iter(), &strand.token, now, &mut trace).await?;
        if let Some(signer) = self.signer_behind(at) {
            signer.check_standing(&verified, max_age, now, &mut trace).await?;
        }
        Ok(now < verified.expires_at())
    }
}

async fn watch(current: Current, strands: Vec<Strand>) {
    let mut unanswered = 0;
    while unanswered < MAX_UNANSWERED {
        // A cached answer's age and the pauses add up, and together must stay within `cache_ttl`.
        let max_age = current.load().config.store.cache_ttl / 4;
        sleep(if max_age.is_zero() { PAUSE_WITHOUT_CACHE } else { max_age.max(SHORTEST_PAUSE) }).await;
        let gateway = current.load_full();
        let mut answered = true;
        for strand in &strands {
            match gateway.holds(strand, max_age).await {
                Ok(true) => {}
                Err(outage) if !outage.reason.is_unauthenticated() => answered = false,
                Ok(false) | Err(_) => return,
            }
        }
        unanswered = if answered { 0 } else { unanswered + 1 };
    }
}
