//! The `store` section.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::network::host_and_port;
use super::{Checker, file};
use crate::crypto::trust::Authority;
use crate::crypto::{Secret, decode_any};

const MIN_SECRET: usize = 32;

#[derive(Clone, PartialEq)]
pub struct Store {
    pub location: Location,
    pub secrets: Vec<Secret>,
    pub timeout: Duration,
    pub cache_ttl: Duration,
    pub max_memory: usize,
}

#[derive(Clone, PartialEq)]
pub enum Location {
    Memory,
    Sqlite(PathBuf),
    Redis(Box<Redis>),
}

#[derive(Clone, PartialEq)]
pub struct Redis {
    pub topology: Topology,
    pub nodes: Vec<(String, u16)>,
    pub database: u16,
    pub prefix: String,
    pub tls: bool,
    pub ca: Option<Authority>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub sentinel_password: Option<Secret>,
}

#[derive(Clone, PartialEq)]
pub enum Topology {
    Standalone,
    Sentinel { primary: String },
    Cluster,
}

impl Store {
    /// Whether the records are outside this process.
    pub fn is_shared(&self) -> bool {
        self.location != Location::Memory
    }

    /// Whether both settings lead to the same records, so that one can take over from the other.
    pub fn holds_same_records(&self, other: &Self) -> bool {
        match (&self.location, &other.location) {
            (Location::Memory, Location::Memory) => self.max_memory == other.max_memory,
            (Location::Redis(a), Location::Redis(b)) => {
                (&a.topology, &a.nodes, a.database, &a.prefix)
                    == (&b.topology, &b.nodes, b.database, &b.prefix)
            }
            (a, b) => a == b,
        }
    }
}

impl Checker {
    pub(super) fn store(&mut self, store: &file::Store) -> Option<Store> {
        const SECRET: &str = "32 or more random bytes in base64 (openssl rand -base64 32)";
        let location = self.location(store);
        let secrets = store.secrets.iter().enumerate().filter_map(|(at, secret)| {
            let bytes = str::from_utf8(secret.expose())
                .ok()
                .and_then(decode_any)
                .filter(|bytes| bytes.len() >= MIN_SECRET);
            self.problems.take(
                &format!("store.secrets[{at}]"),
                bytes.map(Secret::new).ok_or(format!("is too short or not base64; give {SECRET}")),
            )
        });
        let secrets = secrets.collect();
        let timeout = self.positive("store.timeout", store.timeout);
        self.ensure(store.max_memory.0 >= 1024, "store.max_memory", "is under 1KiB; give a size like 128MiB");
        let usable_prefix = !store.prefix.is_empty() && !store.prefix.contains(['{', '}']);
        self.ensure(
            usable_prefix,
            "store.prefix",
            "is empty or has braces, which Redis Cluster reads as a tag; use a plain word",
        );

        let location = location?;
        let unsealed = location != Location::Memory && store.secrets.is_empty();
        self.ensure(
            !unsealed,
            "store.secrets",
            format!("is missing, and this store's records must be sealed; list {SECRET}"),
        );
        let redis = if let Location::Redis(redis) = &location { Some(redis) } else { None };
        let sentinel = redis.is_some_and(|redis| matches!(redis.topology, Topology::Sentinel { .. }));
        for (key, given, applies, scheme) in [
            ("username", store.username.is_some(), redis.is_some(), "redis"),
            ("password", store.password.is_some(), redis.is_some(), "redis"),
            ("sentinel_password", store.sentinel_password.is_some(), sentinel, "redis+sentinel"),
            ("ca", store.ca.is_some(), redis.is_some_and(|redis| redis.tls), "rediss"),
        ] {
            self.ensure(
                applies || !given,
                &format!("store.{key}"),
                format!("has no effect; remove it, or use a {scheme}:// url"),
            );
        }
        let lone_user = redis.is_some_and(|redis| redis.username.is_some() && redis.password.is_none());
        self.ensure(!lone_user, "store.password", "is missing; an ACL user needs one");
        Some(Store {
            location,
            secrets,
            timeout,
            cache_ttl: store.cache_ttl.0,
            max_memory: store.max_memory.0,
        })
    }

    fn location(&mut self, store: &file::Store) -> Option<Location> {
        let ca = self.authority("store.ca", store.ca.as_deref());
        // No message quotes the URL, which may hold a password.
        let location = match store.url.trim().split_once("://") {
            Some(("memory", "")) => Ok(Location::Memory),
            Some(("sqlite", path)) if !matches!(path, "" | ":memory:") => {
                Ok(Location::Sqlite(self.files.resolve(path)))
            }
            Some((scheme, rest)) => {
                redis(scheme, rest, store, ca).map(|redis| Location::Redis(Box::new(redis)))
            }
            None => Err(UNKNOWN_URL.into()),
        };
        self.problems.take("store.url", location)
    }
}

const UNKNOWN_URL: &str = "is not a store; use memory://, sqlite://PATH, redis://HOST:PORT, \
                           redis+sentinel://HOST:PORT,HOST:PORT/NAME or redis+cluster://HOST:PORT,HOST:PORT";

fn redis(scheme: &str, rest: &str, store: &file::Store, ca: Option<Authority>) -> Result<Redis, String> {
    let (protocol, variant) = scheme.split_once('+').unwrap_or((scheme, ""));
    let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (nodes, path) = rest.split_once('/').unwrap_or((rest, ""));
    let (topology, database, default_port) = match (protocol, variant) {
        ("redis" | "rediss", "") if nodes.contains(',') => {
            return Err("lists several hosts; use redis+cluster:// or redis+sentinel://".into());
        }
        ("redis" | "rediss", "") => (Topology::Standalone, path, 6379),
        ("redis" | "rediss", "cluster") if matches!(path, "" | "0") => (Topology::Cluster, "", 6379),
        ("redis" | "rediss", "sentinel") if !path.is_empty() => {
            let (primary, database) = path.split_once('/').unwrap_or((path, ""));
            (Topology::Sentinel { primary: primary.to_owned() }, database, 26379)
        }
        _ => return Err(UNKNOWN_URL.into()),
    };
    let decoded =
        |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned());
    let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    Ok(Redis {
        topology,
        nodes: nodes
            .split(',')
            .map(|node| host_and_port(node.trim(), default_port))
            .collect::<Result<_, _>>()?,
        database: if database.is_empty() {
            0
        } else {
            database.parse().map_err(|_| "must end with a database number, or nothing; remove the rest")?
        },
        prefix: store.prefix.clone(),
        tls: protocol == "rediss",
        ca,
        username: store.username.clone().or_else(|| decoded(username)),
        password: store.password.clone().or_else(|| decoded(password).map(Secret::new)),
        sentinel_password: store.sentinel_password.clone(),
    })
}
