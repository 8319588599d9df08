//! The signing keys at run time: listed in the configuration, or kept in the store and shared by
//! all replicas.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::HeaderValue;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::ring_state::{Key, Role, Schedule, State};
use super::{Error, Result, SWAP_TRIES, contended, from_payload, to_payload};
use crate::clock::{self, Millis};
use crate::config::{NamedKey, Signing, SigningKeys};
use crate::crypto::{self, Algorithm, PrivateKey, VerifyingKey, jwk};
use crate::jwt::KeySet;
use crate::store::{Access, FRESH, Handle, Id, Kind, Record, Store};

const LISTED_CACHE_TIME: Duration = Duration::from_secs(300);
/// How soon the ring may be read again, for a token under a key that another replica has only just made.
const COOLDOWN: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Ring(Arc<Inner>);

struct Inner {
    store: Arc<Store>,
    access: Access,
    /// `None` for listed keys.
    schedule: Option<Schedule>,
    access_ttl: Duration,
    view: ArcSwapOption<View>,
    /// When the read that produced `view` began. An older read that finishes later must not replace `view`.
    read_at: Mutex<Instant>,
    /// When a read last failed.
    failed_at: Mutex<Option<Instant>>,
    key_set: Arc<KeySet>,
}

/// The ring as this replica last saw it. It stays in use while the store is down.
pub struct View {
    pub active: Option<NamedKey>,
    pub jwks: Bytes,
    pub etag: HeaderValue,
    keys: Vec<NamedKey>,
    verifying: Vec<VerifyingKey>,
    /// Empty for listed keys.
    state: State,
    /// Rises with each change, which reveals a store that has gone back to an older ring. It is stored as the
    /// record's creation time, which replicas of every release leave as they find it.
    version: Millis,
}

impl Ring {
    /// A managed ring starts with the keys of `earlier`. Without those it is empty until its first read.
    pub fn new(settings: &Signing, store: Arc<Store>, access: Access, earlier: Option<&Self>) -> Self {
        let (schedule, view) = match &settings.keys {
            SigningKeys::Listed(keys) => {
                (None, Some(Arc::new(View::new(keys.clone(), keys.first().cloned(), State::default(), 0))))
            }
            &SigningKeys::Managed { algorithm, rotate_every } => {
                let view = earlier
                    .filter(|earlier| earlier.0.schedule.is_some())
                    .and_then(|earlier| earlier.0.view.load_full());
                (Some(Schedule { algorithm, rotate_every }), view)
            }
        };
        let key_set = Arc::new(if schedule.is_some() {
            KeySet::refreshed(COOLDOWN)
        } else {
            KeySet::fixed(Vec::new())
        });
        view.iter().for_each(|view| key_set.publish(view.verifying.clone(), Millis::MAX));
        let read_at = Mutex::new(Instant::now());
        Self(Arc::new(Inner {
            store,
            access,
            schedule,
            access_ttl: settings.access_ttl,
            view: view.into(),
            read_at,
            failed_at: Mutex::new(earlier.and_then(|earlier| *earlier.0.failed_at.lock())),
            key_set,
        }))
    }

    pub fn record_id() -> Id {
        handle().id
    }

    pub fn key_set(&self) -> Arc<KeySet> {
        self.0.key_set.clone()
    }

    pub fn cache_time(&self) -> Duration {
        self.0.schedule.map_or(LISTED_CACHE_TIME, Schedule::cache_time)
    }

    pub async fn view(&self) -> Result<Arc<View>> {
        match self.0.view.load_full() {
            Some(view) => Ok(view),
            None => Box::pin(self.change(|_| Ok(()))).await,
        }
    }

    /// The ring as it is now.
    pub async fn fresh_view(&self) -> Result<Arc<View>> {
        self.view_covering(Duration::ZERO).await
    }

    /// The ring as it is now. Its active key is first marked to be kept for a token that lives for `ttl`.
    pub async fn view_covering(&self, ttl: Duration) -> Result<Arc<View>> {
        if self.0.schedule.is_none() {
            return self.view().await;
        }
        self.change(|state| {
            state.cover(ttl);
            Ok(())
        })
        .await
    }

    /// Gives the new key's `kid`.
    pub async fn add(&self) -> Result<String> {
        let key = generate(self.schedule()?.algorithm, Role::Held).await?;
        self.change(|state| state.add(&key)).await.map(|_| key.kid)
    }

    pub async fn promote(&self, kid: &str) -> Result<Arc<View>> {
        self.change(|state| state.promote(kid, clock::now())).await
    }

    pub async fn demote(&self, kid: &str) -> Result<Arc<View>> {
        self.change(|state| state.demote(kid)).await
    }

    pub async fn retire(&self, kid: &str) -> Result<Arc<View>> {
        self.change(|state| state.retire(kid)).await
    }

    /// Follows the stored ring and rotates it, until dropped.
    pub async fn keep(self) {
        let Some(schedule) = self.0.schedule else { return };
        let (key_set, mut failing) = (self.key_set(), false);
        loop {
            key_set.begin_refresh();
            let outcome = self.rotate(schedule).await.map_err(|error| error.to_string());
            if let Some(error) = outcome.as_ref().err().filter(|_| !failing) {
                tracing::error!(error, "the key ring cannot be read or rotated");
            }
            failing = outcome.is_err();
            key_set.end_refresh(outcome);
            key_set.rest(schedule.poll()).await;
        }
    }

    fn schedule(&self) -> Result<Schedule> {
        self.0.schedule.ok_or(Error::Conflict("the keys are listed in signing.keys; change them there"))
    }

    async fn rotate(&self, schedule: Schedule) -> Result<()> {
        let wanted =
            self.0.view.load().as_ref().is_some_and(|view| view.state.wants_key(schedule, clock::now()));
        let spare = if wanted { Some(generate(schedule.algorithm, Role::Next).await?) } else { None };
        let advance = |state: &mut State| {
            state.advance(schedule, clock::now(), spare.as_ref());
            Ok(())
        };
        self.change(advance).await.map(drop)
    }

    /// Reads the ring, edits it, and writes it back if that changed it. Replicas that race all end with one ring.
    async fn change(&self, edit: impl Fn(&mut State) -> Result<()>) -> Result<Arc<View>> {
        let schedule = self.schedule()?;
        let mut place_is_taken = false;
        for _ in 0..SWAP_TRIES {
            let read_at = Instant::now();
            let (stored, before, known_version) = self.read(schedule).await?;
            let mut state = before.clone();
            edit(&mut state)?;
            state.cover(self.0.access_ttl);
            let version = if state == before { known_version } else { clock::now().max(known_version + 1) };
            let written = match stored {
                _ if self.0.access == Access::ReadOnly => return self.adopt(read_at, before, known_version),
                // A ring under an older secret is sealed anew, so that that secret can be dropped.
                Some(stored) if stored.created_at == version && !stored.is_sealed_by_older_secret() => {
                    return self.adopt(read_at, state, version);
                }
                Some(stored) => {
                    let mut revised = stored.revised(to_payload(&state));
                    revised.created_at = version;
                    self.0.store.replace(handle(), &stored, revised).await?
                }
                // The insert found a record in its place, but the read found none. So the record does not open here.
                None if place_is_taken => {
                    let fix = format!(
                        "put its secret back in store.secrets, or delete the record {} to start a new ring",
                        handle().id
                    );
                    return Err(Error::NoKey(format!("the stored key ring does not open; {fix}")));
                }
                None => {
                    place_is_taken = true;
                    self.0
                        .store
                        .insert(
                            handle(),
                            Record::new(Kind::KeyRing, &to_payload(&state), version, Record::NEVER),
                        )
                        .await?
                }
            };
            if written {
                return self.adopt(Instant::now(), state, version);
            }
        }
        Err(contended())
    }

    /// Gives the stored record, and the newest known ring with its version. If the store has lost the ring or
    /// gone back to an older one, the newest is this replica's own copy. The older ring must not be used,
    /// because a retired key may still sign in it.
    async fn read(&self, schedule: Schedule) -> Result<(Option<Arc<Record>>, State, Millis)> {
        // Taken first, so that a change which lands during the read does not look like a loss.
        let seen = self.0.view.load_full();
        let mut stored = self.get_record().await?;
        // This replica started during an outage, and the store may have come back empty or from a snapshot.
        // The running replicas get time to put their ring back, because what this one wrote would outrank it.
        let failed_at = *self.0.failed_at.lock();
        if let Some(failed_at) = failed_at.filter(|_| seen.is_none()) {
            tokio::time::sleep_until((failed_at + schedule.poll() * 4).into()).await;
            stored = self.get_record().await?;
        }
        let (state, version) = match (&stored, seen) {
            (Some(stored), Some(seen)) if stored.created_at < seen.version => {
                tracing::warn!("the store has gone back to an older key ring; putting the newer one back");
                (seen.state.clone(), seen.version)
            }
            (Some(stored), _) => (from_payload(&stored.payload)?, stored.created_at),
            (None, Some(seen)) => (seen.state.clone(), seen.version),
            (None, None) => {
                let first = generate(schedule.algorithm, Role::Active { since: clock::now() }).await?;
                (State { keys: vec![first] }, clock::now())
            }
        };
        Ok((stored, state, version))
    }

    async fn get_record(&self) -> Result<Option<Arc<Record>>> {
        let record = self.0.store.get(handle(), FRESH, clock::now()).await;
        Ok(record.inspect_err(|_| *self.0.failed_at.lock() = Some(Instant::now()))?)
    }

    fn adopt(&self, read_at: Instant, state: State, version: Millis) -> Result<Arc<View>> {
        let mut latest = self.0.read_at.lock();
        let current = self.0.view.load_full();
        let view = match &current {
            Some(view) if view.state == state && view.version == version => view.clone(),
            _ => {
                let known = |kid: &str| {
                    current.iter().flat_map(|view| &view.keys).find(|key| key.kid == kid).cloned()
                };
                let keys = state
                    .keys
                    .iter()
                    .map(|key| known(&key.kid).map_or_else(|| load(key), Ok))
                    .collect::<Result<Vec<_>>>()?;
                let active = state
                    .active()
                    .and_then(|(active, _)| keys.iter().find(|key| key.kid == active.kid))
                    .cloned();
                Arc::new(View::new(keys, active, state, version))
            }
        };
        if read_at >= *latest && current.as_ref().is_none_or(|current| version >= current.version) {
            *latest = read_at;
            if current.is_none_or(|current| current.etag != view.etag || current.active != view.active) {
                tracing::info!(
                    active = view.active.as_ref().map(|key| key.kid.as_str()),
                    keys = view.keys.len(),
                    "key ring loaded"
                );
            }
            self.0.key_set.publish(view.verifying.clone(), Millis::MAX);
            self.0.view.store(Some(view.clone()));
        }
        Ok(view)
    }
}

impl View {
    fn new(keys: Vec<NamedKey>, active: Option<NamedKey>, state: State, version: Millis) -> Self {
        let mut published: Vec<_> = keys
            .iter()
            .filter_map(|key| jwk::publish(key.key.material(), &key.kid, key.key.algorithm()))
            .collect();
        published.sort_by(|a, b| a["kid"].as_str().cmp(&b["kid"].as_str()));
        let jwks = to_payload(&json!({ "keys": published }));
        let etag = HeaderValue::try_from(format!("\"{}\"", crypto::encode(crypto::sha256(&[&jwks]))))
            .expect("base64 fits a header");
        let verifying = keys.iter().filter_map(|key| {
            VerifyingKey::new(Some(key.kid.clone()), key.key.material().clone(), &[key.key.algorithm()]).ok()
        });
        Self { active, jwks, etag, verifying: verifying.collect(), keys, state, version }
    }

    pub fn algorithms(&self) -> impl Iterator<Item = Algorithm> {
        self.keys.iter().map(|key| key.key.algorithm())
    }

    pub fn signing_key(&self) -> Result<&NamedKey> {
        self.active.as_ref().ok_or_else(|| Error::NoKey("no signing key is active; promote one".into()))
    }

    /// The ring as the control API shows it. Listed keys have no `created_at`.
    pub fn describe(&self) -> Value {
        let keys = self.keys.iter().enumerate().map(|(at, key)| {
            let active = self.active.as_ref().is_some_and(|active| active.kid == key.kid);
            json!({
                "kid": key.kid,
                "state": if active { "active" } else { "passive" },
                "algorithm": key.key.algorithm(),
                "created_at": self.state.keys.get(at).map(|key| clock::timestamp(key.created_at)),
            })
        });
        json!({ "keys": keys.collect::<Vec<_>>() })
    }
}

/// The ring has no secret reference: `store.secrets` alone protects it.
fn handle() -> Handle<'static> {
    Handle::new("keys", b"ring")
}

fn load(key: &Key) -> Result<NamedKey> {
    let loaded =
        PrivateKey::from_der(&crypto::decode(&key.private_key).unwrap_or_default(), Some(key.algorithm));
    Ok(NamedKey {
        kid: key.kid.clone(),
        key: Arc::new(loaded.map_err(|why| Error::NoKey(format!("a stored key {why}")))?),
    })
}

async fn generate(algorithm: Algorithm, role: Role) -> Result<Key> {
    let generated = tokio::task::spawn_blocking(move || {
        let der = PrivateKey::generate(algorithm);
        let kid = jwk::thumbprint(
            PrivateKey::from_der(der.expose(), Some(algorithm)).map_err(Error::NoKey)?.material(),
        );
        Ok(Key {
            kid,
            algorithm,
            private_key: crypto::encode(der.expose()),
            created_at: clock::now(),
            longest_ttl: 0,
            role,
        })
    });
    generated.await.map_err(|panic| Error::NoKey(panic.to_string()))?
}
