//! The stored key ring and its rules. No clock, store or key generator is used here.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Error, Result};
use crate::clock::{Millis, millis};
use crate::crypto::Algorithm;

const MAX_ADDED_KEYS: usize = 64;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub keys: Vec<Key>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub kid: String,
    pub algorithm: Algorithm,
    /// PKCS#8 in base64url.
    pub private_key: String,
    pub created_at: Millis,
    /// The longest lifetime that a token under this key may have been given.
    pub longest_ttl: Millis,
    pub role: Role,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Active {
        since: Millis,
    },
    /// Published ahead of its turn by the schedule.
    Next,
    /// Replaced by another key, and kept for its tokens.
    Outgoing {
        since: Millis,
    },
    /// Added or demoted by an operator, who decides what becomes of it.
    Held,
}

#[derive(Clone, Copy)]
pub struct Schedule {
    pub algorithm: Algorithm,
    pub rotate_every: Duration,
}

impl Schedule {
    /// How long others may cache the key set.
    pub fn cache_time(self) -> Duration {
        (self.rotate_every / 8).min(Duration::from_secs(300))
    }

    /// How often each replica reads the ring.
    pub fn poll(self) -> Duration {
        (self.rotate_every / 8).min(Duration::from_secs(1))
    }

    /// How long a key is published before it signs: at least four times the cache time, and
    /// usually a day, as many verifiers cache for longer than they are told.
    fn lead(self) -> Millis {
        millis((self.rotate_every / 2).min(Duration::from_secs(86_400)))
    }

    /// Extra time for which a key is kept. Replicas can learn late of a change, and verifiers have leeway.
    fn margin(self) -> Millis {
        millis((self.rotate_every / 2).min(Duration::from_secs(300)))
    }
}

impl State {
    /// The active key, and since when.
    pub fn active(&self) -> Option<(&Key, Millis)> {
        self.keys
            .iter()
            .find_map(|key| if let Role::Active { since } = key.role { Some((key, since)) } else { None })
    }

    /// Whether the schedule wants a new key. A ring whose operator left no key active gets none.
    pub fn wants_key(&self, schedule: Schedule, now: Millis) -> bool {
        self.next(schedule).is_none()
            && self.rotation_due(schedule).is_some_and(|due| now + schedule.lead() >= due)
    }

    /// Does what is due by `now`. `spare` becomes the next key, if one is wanted.
    pub fn advance(&mut self, schedule: Schedule, now: Millis, spare: Option<&Key>) {
        self.undo_mistakes(schedule, now);
        if let Some(spare) = spare.filter(|_| self.wants_key(schedule, now)) {
            self.keys.retain(|key| key.role != Role::Next);
            self.keys.push(Key { role: Role::Next, created_at: now, ..spare.clone() });
        }
        let due = self.rotation_due(schedule).is_some_and(|due| now >= due);
        if let Some(next) =
            self.next(schedule).filter(|next| due && now >= self.keys[*next].created_at + schedule.lead())
        {
            self.activate(next, now);
        }
        self.keys.retain(|key| !matches!(key.role, Role::Outgoing { since } if now >= since + key.longest_ttl + schedule.margin()));
    }

    /// Notes that the active key signs tokens of this lifetime, so that it is kept for as long.
    pub fn cover(&mut self, ttl: Duration) {
        for key in self.keys.iter_mut().filter(|key| matches!(key.role, Role::Active { .. })) {
            key.longest_ttl = key.longest_ttl.max(millis(ttl));
        }
    }

    pub fn add(&mut self, key: &Key) -> Result<()> {
        if self.keys.iter().filter(|key| key.role == Role::Held).count() >= MAX_ADDED_KEYS {
            return Err(Error::Conflict("the ring has 64 added or demoted keys; retire some"));
        }
        self.keys.push(key.clone());
        Ok(())
    }

    pub fn promote(&mut self, kid: &str, now: Millis) -> Result<()> {
        let at = self.find(kid)?;
        if !matches!(self.keys[at].role, Role::Active { .. }) {
            self.activate(at, now);
        }
        Ok(())
    }

    pub fn demote(&mut self, kid: &str) -> Result<()> {
        let at = self.find(kid)?;
        self.keys[at].role = Role::Held;
        Ok(())
    }

    pub fn retire(&mut self, kid: &str) -> Result<()> {
        let at = self.find(kid)?;
        if matches!(self.keys[at].role, Role::Active { .. }) {
            return Err(Error::Conflict("the active key cannot be retired; promote another first"));
        }
        self.keys.remove(at);
        Ok(())
    }

    fn activate(&mut self, at: usize, now: Millis) {
        for key in self.keys.iter_mut().filter(|key| matches!(key.role, Role::Active { .. })) {
            key.role = Role::Outgoing { since: now };
        }
        self.keys[at].role = Role::Active { since: now };
    }

    /// When the next rotation is due. A change of `algorithm` makes it due at once.
    fn rotation_due(&self, schedule: Schedule) -> Option<Millis> {
        let (key, since) = self.active()?;
        Some(if key.algorithm == schedule.algorithm { since + millis(schedule.rotate_every) } else { since })
    }

    /// The position of the next key for this replica's algorithm. During a rollout, the ring may hold a next
    /// key of another algorithm for other replicas, and this replica never activates that one.
    fn next(&self, schedule: Schedule) -> Option<usize> {
        self.keys.iter().position(|key| key.role == Role::Next && key.algorithm == schedule.algorithm)
    }

    /// Undoes what a replica with a wrong clock, or one that was rolled back, has left in the ring. A clock
    /// that is ahead by less than `lead` only delays a rotation by as much, so its times are left alone.
    fn undo_mistakes(&mut self, schedule: Schedule, now: Millis) {
        let is_future = |time: Millis| time > now + schedule.lead();
        // A replica that still wanted this key would have made it active by now.
        let is_abandoned = |key: &Key| {
            key.algorithm != schedule.algorithm && now > key.created_at + schedule.lead() + schedule.margin()
        };
        self.keys.retain(|key| key.role != Role::Next || !(is_future(key.created_at) || is_abandoned(key)));
        for key in &mut self.keys {
            if let Role::Active { since } | Role::Outgoing { since } = &mut key.role
                && is_future(*since)
            {
                *since = now;
            }
        }
    }

    fn find(&self, kid: &str) -> Result<usize> {
        self.keys
            .iter()
            .position(|key| key.kid == kid)
            .ok_or(Error::NotFound("the ring has no key with this kid"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Millis = 3_600_000;
    const SCHEDULE: Schedule =
        Schedule { algorithm: Algorithm::ES256, rotate_every: Duration::from_secs(30 * 86_400) };

    fn key(kid: &str, role: Role) -> Key {
        Key {
            kid: kid.into(),
            algorithm: Algorithm::ES256,
            private_key: String::new(),
            created_at: 0,
            longest_ttl: 0,
            role,
        }
    }

    fn after(state: &mut State, hours: Millis) -> (Option<&str>, usize) {
        state.advance(SCHEDULE, hours * HOUR, Some(&key(&format!("at {hours}"), Role::Held)));
        (state.active().map(|(key, _)| key.kid.as_str()), state.keys.len())
    }

    #[test]
    fn a_key_is_published_a_day_ahead_and_outlives_its_longest_token() {
        let mut state = State { keys: vec![key("first", Role::Active { since: 0 })] };
        state.cover(Duration::from_millis(48 * HOUR));
        assert_eq!(after(&mut state, 695), (Some("first"), 1));
        assert_eq!(after(&mut state, 696), (Some("first"), 2));
        assert_eq!(after(&mut state, 719), (Some("first"), 2));
        assert_eq!(after(&mut state, 720), (Some("at 696"), 2));
        assert_eq!(after(&mut state, 768), (Some("at 696"), 2));
        assert_eq!(after(&mut state, 769), (Some("at 696"), 1));
    }

    #[test]
    fn an_overdue_rotation_still_publishes_first() {
        let mut state = State { keys: vec![key("first", Role::Active { since: 0 })] };
        assert_eq!(after(&mut state, 5000), (Some("first"), 2));
        assert_eq!(after(&mut state, 5023), (Some("first"), 2));
        assert_eq!(after(&mut state, 5024), (Some("at 5000"), 2));
    }

    #[test]
    fn a_next_key_from_a_wrong_clock_or_of_another_algorithm_is_replaced() {
        let from_the_future = Key { created_at: 90_000 * HOUR, ..key("odd", Role::Next) };
        let rolled_back =
            Key { algorithm: Algorithm::EdDSA, created_at: 690 * HOUR, ..key("odd", Role::Next) };
        for odd in [from_the_future, rolled_back] {
            let mut state = State { keys: vec![key("first", Role::Active { since: 0 }), odd] };
            assert_eq!(after(&mut state, 696), (Some("first"), 2));
            assert_eq!(after(&mut state, 720), (Some("at 696"), 2));
            assert!(state.find("odd").is_err());
        }
    }

    #[test]
    fn another_algorithms_key_waits_out_a_rollout_and_no_longer() {
        let theirs = Key { algorithm: Algorithm::EdDSA, ..key("theirs", Role::Next) };
        let mut state = State { keys: vec![key("first", Role::Active { since: 0 }), theirs] };
        assert_eq!(after(&mut state, 24), (Some("first"), 2));
        assert_eq!(after(&mut state, 25), (Some("first"), 1));
    }

    #[test]
    fn a_key_made_active_by_a_wrong_clock_does_not_stop_rotation() {
        let mut state = State { keys: vec![key("first", Role::Active { since: 90_000 * HOUR })] };
        assert_eq!(after(&mut state, 0), (Some("first"), 1));
        assert_eq!(after(&mut state, 696), (Some("first"), 2));
    }

    #[test]
    fn the_schedule_leaves_a_ring_with_no_active_key_alone() {
        let mut state = State { keys: vec![key("demoted", Role::Held), key("next", Role::Next)] };
        assert_eq!(after(&mut state, 5000), (None, 2));
    }
}
