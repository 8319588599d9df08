//! Checking the credential of an open WebSocket or event stream again and again, until it has ended.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::sleep;

use super::build::Current;
use crate::decision::Caller;
use crate::decision::sources::{Identity, StreamCredential};

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const PAUSE_WITHOUT_CACHE: Duration = Duration::from_secs(1);
/// A stream closes after this many checks in a row got no answer. One may be a passing fault, but after two
/// the credential may have ended unnoticed.
const MAX_UNANSWERED: usize = 2;

/// Completes when one of the caller's credentials has ended, or cannot be confirmed. `None` if it has none.
pub fn until_ended(current: &Current, caller: &Caller<'_>) -> Option<BoxFuture<'static, ()>> {
    let credentials: Vec<_> = caller.verified_credentials().map(Identity::for_stream).collect();
    if credentials.is_empty() {
        return None;
    }
    Some(Box::pin(watch(current.clone(), credentials)))
}

async fn watch(current: Current, credentials: Vec<StreamCredential>) {
    let mut unanswered = 0;
    while unanswered < MAX_UNANSWERED {
        // A cached answer's age and the pauses add up, and together must stay within `cache_ttl`.
        let max_age = current.load().config.store.cache_ttl / 4;
        sleep(if max_age.is_zero() { PAUSE_WITHOUT_CACHE } else { max_age.max(SHORTEST_PAUSE) }).await;
        let gateway = current.load_full();
        let mut answered = true;
        for credential in &credentials {
            match gateway.decider.sources.still_holds(credential, max_age).await {
                Ok(true) => {}
                Err(outage) if !outage.reason.is_unauthenticated() => answered = false,
                Ok(false) | Err(_) => return,
            }
        }
        unanswered = if answered { 0 } else { unanswered + 1 };
    }
}
