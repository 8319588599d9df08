//! Redis and Valkey: alone, behind Sentinels, or as a Cluster. This file has the commands.

mod cluster;
mod connections;
mod dial;
mod health;
mod invalidation;
mod sentinel;
mod servers;

use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, cmd};
use tokio_util::task::AbortOnDropHandle;

use super::backend::{Backend, Blob, IndexEntry, Reply};
use super::cache::Cache;
use super::record::IndexKey;
use super::seal::STAMP;
use super::{Id, Position, Record};
use crate::{clock, config};
use connections::Connections;
use servers::Servers;

/// Writes ARGV[2] if the stored value starts with the stamp ARGV[1]. An empty ARGV[1] means that the key must
/// be absent. ARGV[3] is the lifetime in milliseconds, or 0 for none, and ARGV[4] is the length of a stamp. A
/// repeat after a lost reply finds its own stamp and reports success again.
///
/// A full Redis refuses SET, but not in a script that has already written. So a value that takes no more room is
/// written after a PEXPIRE, which SET then overrides. That lets a leaked key be retired while Redis is full.
const WRITE: &str = "
local stamp = redis.call('GETRANGE', KEYS[1], 0, ARGV[4] - 1)
if stamp == string.sub(ARGV[2], 1, ARGV[4]) then return 1 end
if stamp ~= ARGV[1] then return 0 end
if stamp ~= '' and redis.call('GETRANGE', KEYS[1], #ARGV[2] - 1, #ARGV[2] - 1) ~= '' then
  redis.call('PEXPIRE', KEYS[1], ARGV[3] == '0' and '3000000000000' or ARGV[3])
end
if ARGV[3] == '0' then redis.call('SET', KEYS[1], ARGV[2]) else redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) end
return 1";

/// An index is two sorted sets: positions in their own order, and the same by expiry. Each addition
/// prunes what has expired, and both live as long as their last entry.
const INDEX: &str = "
redis.call('ZADD', KEYS[1], 0, ARGV[1])
redis.call('ZADD', KEYS[2], ARGV[2], ARGV[1])
local expired = redis.call('ZRANGEBYSCORE', KEYS[2], '-inf', ARGV[3], 'LIMIT', 0, 100)
for _, key in ipairs(KEYS) do
  if #expired > 0 then redis.call('ZREM', key, unpack(expired)) end
  if redis.call('PTTL', key) < tonumber(ARGV[4]) then redis.call('PEXPIRE', key, ARGV[4]) end
end
return 1";

/// Removes the record, and announces ARGV[2] on the channel ARGV[1]. Gives the record, and whether the
/// announcement went out. In a Cluster any node can announce, so no other shard has to be up.
/// Redis 6.0 has no GETDEL, and an ACL may allow that and not DEL.
const TAKE: &str = "
local record = redis.pcall('GETDEL', KEYS[1])
if type(record) == 'table' then
  local refusal = record.err
  record = redis.call('GET', KEYS[1])
  local deleted = redis.pcall('DEL', KEYS[1])
  if type(deleted) == 'table' then return redis.error_reply(deleted.err .. '; with GETDEL: ' .. refusal) end
end
return {record, type(redis.pcall('PUBLISH', ARGV[1], ARGV[2])) == 'number' and 1 or 0}";

/// This is a script so that a Cluster runs it on the record's own shard, which is known to be up.
const ANNOUNCE: &str = "return redis.call('PUBLISH', ARGV[1], ARGV[2])";

/// GCRA by Redis's own clock, so that replicas need not agree on the time. The key holds the time up to which
/// the caller has used its allowance. Lua would print a number of that size rounded, so it is formatted.
const COUNT: &str = "
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local used = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now)
local wait = used - now - ARGV[2]
if wait > 0 then return wait end
used = used + ARGV[1]
redis.call('SET', KEYS[1], string.format('%.0f', used), 'PX', string.format('%.0f', math.ceil((used - now) / 1000)))
return 0";

const UNINDEX: &str = "return redis.call('ZREM', KEYS[1], ARGV[1]) + redis.call('ZREM', KEYS[2], ARGV[1])";

/// Index entries outlast their records by this much, so that a replica whose clock is ahead
/// cannot prune a session that another still accepts.
const SKEW: clock::Millis = 60_000;

pub struct Redis {
    connections: Arc<Connections>,
    prefix: String,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

impl Redis {
    pub fn open(
        settings: &config::Redis,
        timeout: Duration,
        cache: Option<Arc<Cache>>,
    ) -> Result<Self, String> {
        let servers =
            Arc::new(Servers::new(settings, timeout).map_err(|error| format!("store.url: {error}"))?);
        let connections = Arc::new(Connections::new(servers.clone()));
        let mut tasks =
            vec![tokio::spawn(servers.clone().follow()), tokio::spawn(health::watch(connections.clone()))];
        tasks.extend(cache.map(|cache| {
            tokio::spawn(invalidation::listen_forever(servers.clone(), channel(&settings.prefix), cache))
        }));
        let tasks = tasks.into_iter().map(AbortOnDropHandle::new).collect();
        Ok(Self { connections, prefix: settings.prefix.clone(), _tasks: tasks })
    }

    fn on_record(&self, mut command: Cmd, id: Id) -> Cmd {
        let mut digits = [0; 2 * Id::SIZE];
        hex::encode_to_slice(id.0, &mut digits).expect("there are two digits for each byte");
        command.arg([self.prefix.as_bytes(), b":r:", &digits].concat());
        command
    }

    /// The braces put both sets in one Cluster slot.
    fn index_keys(&self, key: IndexKey) -> [String; 2] {
        ["i", "e"].map(|set| format!("{}:{set}:{{{}}}", self.prefix, hex::encode(key)))
    }

    fn on_index(&self, source: &str, key: IndexKey, position: Position) -> Cmd {
        let mut command = script(source, 2);
        command.arg(&self.index_keys(key)).arg(position.to_bytes());
        command
    }

    /// A script on one record, with the channel and the message that announce it.
    fn announcing(&self, source: &str, id: Id) -> Cmd {
        let mut command = self.on_record(script(source, 1), id);
        command.arg(channel(&self.prefix)).arg(&id.0[..]);
        command
    }

    async fn write(&self, stamp: &[u8], blob: Blob) -> super::Result<bool> {
        // A time to live, not a date: Redis's clock need not agree with ours.
        let ttl = if blob.lapses_at == Record::NEVER {
            0
        } else {
            blob.lapses_at.saturating_sub(clock::now()).max(1)
        };
        let mut command = self.on_record(script(WRITE, 1), blob.id);
        command.arg(stamp).arg(blob.bytes).arg(ttl).arg(STAMP);
        Ok(self.connections.write::<bool>(&[command]).await? == [true])
    }
}

impl Backend for Redis {
    fn system_name(&self) -> &'static str {
        "redis"
    }

    fn get(&self, id: Id) -> Reply<'_, Option<Vec<u8>>> {
        Box::pin(async move { self.connections.read(&self.on_record(cmd("GET"), id), Option::is_some).await })
    }

    /// The record goes first. If its index then fails, nobody is given its reference.
    fn insert(&self, blob: Blob, entries: Vec<IndexEntry>) -> Reply<'_, bool> {
        Box::pin(async move {
            let inserted = self.write(b"", blob).await?;
            if inserted {
                self.index(entries).await?;
            }
            Ok(inserted)
        })
    }

    fn index(&self, entries: Vec<IndexEntry>) -> Reply<'_, ()> {
        let now = clock::now();
        let additions = entries.iter().map(|entry| {
            let mut command = self.on_index(INDEX, entry.key, entry.position);
            let until = entry.expires_at.saturating_add(SKEW);
            command.arg(until).arg(now).arg(until.saturating_sub(now).max(1));
            command
        });
        let additions: Vec<_> = additions.collect();
        Box::pin(async move { self.connections.write::<()>(&additions).await.map(drop) })
    }

    /// This goes on the connection that reads share, so that a busy route does not hold up logins.
    fn count_request(&self, key: IndexKey, interval: u64, tolerance: u64) -> Reply<'_, u64> {
        let mut command = script(COUNT, 1);
        command.arg(format!("{}:l:{}", self.prefix, hex::encode(key))).arg(interval).arg(tolerance);
        Box::pin(async move { self.connections.read(&command, |_| true).await })
    }

    fn swap(&self, stamp: Vec<u8>, blob: Blob) -> Reply<'_, bool> {
        Box::pin(async move { self.write(&stamp, blob).await })
    }

    fn take(&self, ids: Vec<Id>) -> Reply<'_, Vec<(Id, Vec<u8>)>> {
        Box::pin(async move {
            let removals: Vec<_> = ids.iter().map(|id| self.announcing(TAKE, *id)).collect();
            let answers: Vec<(Option<Vec<u8>>, bool)> = self.connections.write(&removals).await?;
            if answers.iter().any(|(_, was_announced)| !was_announced) {
                tracing::warn!(
                    "Redis refuses PUBLISH, so other replicas notice a logout only within store.cache_ttl"
                );
            }
            Ok(ids.into_iter().zip(answers).filter_map(|(id, (blob, _))| Some((id, blob?))).collect())
        })
    }

    fn announce(&self, id: Id) -> Reply<'_, ()> {
        let command = self.announcing(ANNOUNCE, id);
        Box::pin(async move { self.connections.write::<()>(&[command]).await.map(drop) })
    }

    fn keeps_stale_entries(&self) -> bool {
        true
    }

    fn unindex(&self, entries: Vec<(IndexKey, Position)>) -> Reply<'_, ()> {
        let removals: Vec<_> =
            entries.into_iter().map(|(key, position)| self.on_index(UNINDEX, key, position)).collect();
        Box::pin(async move { self.connections.write::<()>(&removals).await.map(drop) })
    }

    fn scan(&self, key: IndexKey, before: Position, limit: usize) -> Reply<'_, Vec<Position>> {
        let mut range = cmd("ZREVRANGEBYLEX");
        range
            .arg(&self.index_keys(key)[0])
            .arg([&b"("[..], &before.to_bytes()].concat())
            .arg("-")
            .arg("LIMIT")
            .arg(0)
            .arg(limit);
        Box::pin(async move {
            let members: Vec<Vec<u8>> = self.connections.read(&range, |_| false).await?;
            Ok(members.iter().filter_map(|member| Position::from_bytes(member)).collect())
        })
    }

    /// Tries each command in a form that changes nothing.
    fn check_requirements(&self) -> Reply<'_, ()> {
        let (id, [index, _]) = (Id::of("probe", b""), self.index_keys(IndexKey::default()));
        let on_record =
            |name: &'static str, rest: &[&str]| (name, self.on_record(cmd(name), id).arg(rest).clone());
        let on_index = |name: &'static str, rest: &[&str]| (name, cmd(name).arg(&index).arg(rest).clone());
        let probes = vec![
            ("EVAL", self.on_record(script("return 1", 1), id)),
            on_record("GETRANGE", &["0", "0"]),
            on_record("SET", &["", "XX"]),
            ("GETDEL or DEL", self.announcing(TAKE, id)),
            on_index("ZADD", &["XX", "0", ""]),
            on_index("ZREM", &[""]),
            on_index("ZRANGEBYSCORE", &["0", "0"]),
            on_index("ZREVRANGEBYLEX", &["+", "-"]),
            on_index("PTTL", &[]),
            on_index("PEXPIRE", &["1"]),
        ];
        Box::pin(health::check_commands(&self.connections, probes))
    }

    fn timed_out(&self) {
        self.connections.suspect();
    }
}

fn script(source: &str, keys: usize) -> Cmd {
    let mut command = cmd("EVAL");
    command.arg(source).arg(keys);
    command
}

fn channel(prefix: &str) -> String {
    format!("{prefix}:ended")
}
