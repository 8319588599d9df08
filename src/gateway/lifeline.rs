//! Closing a WebSocket or an event stream once the credential that opened it has ended.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout_at};

use super::identify::{Caller, Identity};
use super::{Current, Gateway};
use crate::clock;
use crate::config::Accepted;
use crate::jwt;
use crate::rejection::Rejection;
use crate::trace::Trace;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// A credential by the name of its rule or issuer, which a reload keeps while it moves positions.
struct Strand {
    name: String,
    is_session: bool,
    token: Vec<u8>,
}

impl Gateway {
    /// Completes when a credential of the caller's has ended, or could not be confirmed for `cache_ttl`.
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
    let mut confirmed_at = Instant::now();
    loop {
        let (cache_ttl, timeout) = {
            let store = &current.load().config.store;
            (store.cache_ttl, store.timeout)
        };
        // A pause and a cached answer's age add up, and together must stay within `cache_ttl`.
        let max_age = cache_ttl / 3;
        sleep(max_age.max(SHORTEST_PAUSE)).await;
        let deadline = (confirmed_at + cache_ttl - max_age / 2).max(confirmed_at + SHORTEST_PAUSE + timeout);
        let (gateway, asked_at) = (current.load_full(), Instant::now());
        let all_hold = async {
            for strand in &strands {
                if !gateway.holds(strand, max_age).await? {
                    return Ok(false);
                }
            }
            Ok::<_, Rejection>(true)
        };
        match timeout_at(deadline, all_hold).await {
            Ok(Ok(true)) => confirmed_at = asked_at,
            Ok(Err(outage)) if !outage.reason.is_unauthenticated() && Instant::now() + max_age < deadline => {
            }
            _ => return,
        }
    }
}
