//! One attempt to log in. It travels encrypted in the `state` parameter, so starting one stores nothing.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use crate::clock::{self, Millis};
use crate::config::StepUp;
use crate::crypto::{self, Envelope, Secret};
use crate::store::{self, FRESH, Handle, Record, Store};

/// How long a user has at the provider. After that the login starts again by itself.
pub const LIFETIME: Millis = 30 * 60 * 1000;

/// Used when there are no `store.secrets`, which only the memory store allows. It lasts as long as the
/// process, as that store's sessions do.
static PROCESS_SECRET: LazyLock<[Secret; 1]> = LazyLock::new(|| [Secret::new(crypto::random::<32>())]);

#[derive(Clone, Serialize, Deserialize)]
pub struct Attempt {
    /// The name of the issuer.
    pub issuer: String,
    /// The `public_url` that the redirect URI was made from.
    pub origin: String,
    /// A path on that origin.
    pub return_to: String,
    pub step_up: StepUp,
    /// The value of a cookie of the browser that started the attempt. No other browser can finish it.
    pub binding: String,
    /// How many attempts before this one led nowhere.
    pub tries: u8,
    /// Whether the browser put a URL fragment aside, which a page must restore at the end.
    pub keeps_fragment: bool,
    /// The random value from which the nonce and the PKCE verifier come.
    pub seed: String,
    pub expires_at: Millis,
}

pub struct Attempts {
    envelope: Envelope,
    store: Arc<Store>,
}

impl Attempt {
    pub fn new(issuer: &str, origin: &str, return_to: &str, step_up: StepUp) -> Self {
        Self {
            issuer: issuer.to_owned(),
            origin: origin.to_owned(),
            return_to: return_to.to_owned(),
            step_up,
            binding: String::new(),
            tries: 0,
            keeps_fragment: false,
            seed: crypto::encode(crypto::random::<32>()),
            expires_at: clock::now() + LIFETIME,
        }
    }

    /// A new attempt with the same goal.
    pub fn again(&self) -> Self {
        let new = Self::new(&self.issuer, &self.origin, &self.return_to, self.step_up.clone());
        Self { tries: self.tries + 1, keeps_fragment: self.keeps_fragment, ..new }
    }

    pub(super) fn nonce(&self) -> String {
        self.derive("nonce")
    }

    pub(super) fn verifier(&self) -> String {
        self.derive("verifier")
    }

    fn derive(&self, purpose: &str) -> String {
        crypto::encode(crypto::sha256(&[purpose.as_bytes(), b"\0", self.seed.as_bytes()]))
    }

    fn handle(&self) -> Handle<'_> {
        Handle::new("login-attempt", self.seed.as_bytes())
    }
}

impl Attempts {
    pub fn new(secrets: &[Secret], store: Arc<Store>) -> Self {
        let secrets = if secrets.is_empty() { &*PROCESS_SECRET } else { secrets };
        Self { envelope: Envelope::new("reftoken login state 1", secrets), store }
    }

    pub fn seal(&self, attempt: &Attempt) -> String {
        self.envelope.seal(serde_json::to_vec(attempt).expect("an attempt is plain JSON"))
    }

    pub fn open(&self, state: &str) -> Option<Attempt> {
        serde_json::from_slice(&self.envelope.open(state)?).ok()
    }

    /// Marks the attempt as used, on all replicas. Gives `false` if it already was.
    /// A code must be redeemed only once, since a provider answers a second try by revoking the first tokens.
    pub async fn claim(&self, attempt: &Attempt) -> store::Result<bool> {
        let marker = Record::marker(clock::now(), attempt.expires_at + 60_000);
        self.store.insert(attempt.handle(), marker).await
    }

    /// Removes the marker of an attempt that got no tokens, so that made-up codes cannot fill the
    /// store. Unless the code `is_unused` for certain, the marker stays for a minute, which is
    /// how long codes usually last.
    pub async fn release(&self, attempt: &Attempt, is_unused: bool) {
        // Errors are ignored: a marker that cannot be changed only expires later.
        let (handle, now) = (attempt.handle(), clock::now());
        if is_unused {
            let _ = self.store.remove(&[handle.id]).await;
        } else if let Ok(Some(mark)) = self.store.get(handle, FRESH, now).await {
            let _ = self.store.replace(handle, &mark, Record::marker(now, now + 60_000)).await;
        }
    }
}
