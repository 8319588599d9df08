//! The load that `scripts/build-release` trains the compiler on. Usage: `train PATH-TO-REFTOKEN`.
//!
//! It runs the gateway in several set-ups and sends each a seeded mix of everyday requests. The compiler
//! takes whatever never runs here for cold code, so a new path that most requests take belongs in the mix.

mod app;
mod client;
mod gateway;
mod issuer;
mod redis;
mod requests;

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::task::JoinSet;

use client::Client;
use gateway::Gateway;
use issuer::Issuer;
use requests::User;

type Error = Box<dyn std::error::Error + Send + Sync>;
type Result<T> = std::result::Result<T, Error>;

const USERS: u64 = 16;
const VISITS: usize = 6;
const REQUESTS_IN_A_VISIT: usize = 150;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let binary = std::env::args_os().nth(1).ok_or("usage: train PATH-TO-REFTOKEN")?;
    let (app, issuer) = (app::start().await?, Arc::new(Issuer::new()?));
    for (name, uses_tls, mut config) in set_ups(&redis::start()?) {
        eprintln!("training: {name}");
        config["upstream"] = format!("http://{app}").into();
        let gateway = Gateway::start(Path::new(&binary), config, uses_tls, &issuer).await?;
        let mut users = JoinSet::new();
        for number in 0..USERS {
            users.spawn(visit_often(gateway.address.clone(), User::new(number, &issuer)?));
        }
        users.join_all().await.into_iter().collect::<Result<()>>()?;
        gateway.stop()?;
    }
    Ok(())
}

/// Each set-up's name, whether it has TLS, and the keys in which it differs from the others.
fn set_ups(redis_url: &str) -> Vec<(&'static str, bool, Value)> {
    let secrets = ["dHJhaW5pbmcgb25seSwgbmV2ZXIgZGVwbG95ZWQgISE="];
    let store = |url, cache_ttl| json!({ "url": url, "secrets": secrets, "cache_ttl": cache_ttl });
    let (quiet, claims) = (json!({ "access": false }), json!({ "X-User": "sub", "X-Roles": "roles" }));
    vec![
        ("the memory store", true, json!({ "workers": 1, "log": quiet })),
        ("the access log and claim headers", true, json!({ "workers": 1, "claim_headers": claims })),
        ("Redis", true, json!({ "workers": 1, "log": quiet, "store": store(redis_url, "5s") })),
        (
            "no caches",
            true,
            json!({
                "workers": 1,
                "log": quiet,
                "store": store(redis_url, "0s"),
                "issuers": { "idp": { "cache_size": 0 } },
            }),
        ),
        (
            "SQLite and two workers, behind another proxy",
            false,
            json!({ "workers": 2, "trusted_proxies": ["127.0.0.0/8"], "store": store("sqlite://state.db", "5s") }),
        ),
    ]
}

/// A visit is one connection, from a login to a logout. Every third one is HTTP/2.
async fn visit_often(address: client::Address, mut user: User) -> Result<()> {
    for visit in 0..VISITS {
        let mut client = Client::connect(&address, visit % 3 == 2).await?;
        user.log_in(&mut client).await?;
        for _ in 0..REQUESTS_IN_A_VISIT {
            user.do_something(&mut client).await?;
        }
        user.log_out(&mut client).await?;
    }
    Ok(())
}
