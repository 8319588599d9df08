//! What the tests are built from.

mod app;
mod browser;
mod certificates;
mod client;
pub mod frames;
mod gateway;
mod openid;
mod provider;
mod redis;
mod relay;
mod scripted;

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub use app::App;
pub use browser::{Browser, SHOP, parameter};
pub use certificates::Authority;
pub use client::{Call, Raw, Reply};
pub use gateway::{CONTROL_TOKEN, Gateway, Setup};
pub use openid::{CLIENT_SECRET, OpenId};
pub use provider::{ISSUER, Key, Provider, base64url, claims, payload_of};
pub use redis::{Cluster, Redis, Sentinels};
pub use relay::{Flow, Relay};
pub use scripted::{Scripted, answering};
pub use serde_json::{Value, json};

pub const SECRET: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=";
pub const OTHER_SECRET: &str = "ICEiIyQlJicoKSorLC0uLzAxMjM0NTY3ODk6Ozw9Pj8=";
pub const SIGNING: &str = "signing: {issuer: 'https://orders.example', audience: orders}";
/// Everything needs a credential but `/login`.
pub const GUARDED: &str = "routes: [{path: /login, auth: optional}, {path: /}]";

/// Far longer than anything here takes: reaching it is a failure, never a measurement.
pub const PATIENCE: Duration = Duration::from_secs(45);

/// A `store` section whose timeout a busy test machine does not reach.
pub fn store(url: &str, more: &str) -> String {
    let timeout = if more.contains("timeout") { "" } else { "timeout: 10s," };
    format!("store: {{url: '{url}', secrets: ['{SECRET}'], {timeout} {more}}}")
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !holds().await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        pause(20).await;
    }
}

pub async fn patiently<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("gave up waiting")
}

pub async fn pause(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// A port for a server that must be told its port. It lies below those that the kernel hands out,
/// so no other test's socket takes it in the meantime.
pub fn free_port() -> u16 {
    static TAKEN: std::sync::Mutex<Vec<u16>> = std::sync::Mutex::new(Vec::new());
    let mut taken = TAKEN.lock().unwrap();
    let is_free =
        |port: &u16| !taken.contains(port) && std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
    let port = std::iter::repeat_with(|| fastrand::u16(12_000..30_000)).find(is_free).unwrap();
    taken.push(port);
    port
}

/// Runs `request` over and over in `clients` loops for as long as `work` takes, and gives every result.
pub async fn under_load<T>(
    clients: usize,
    request: impl AsyncFn(usize) -> T,
    work: impl Future<Output = ()>,
) -> Vec<T> {
    let done = std::cell::Cell::new(false);
    let client = async |number| {
        let mut results = Vec::new();
        while !done.get() {
            results.push(request(number).await);
            pause(2).await;
        }
        results
    };
    let work = async {
        work.await;
        done.set(true);
    };
    let (results, ()) = tokio::join!(futures_util::future::join_all((0..clients).map(client)), work);
    let results: Vec<_> = results.into_iter().flatten().collect();
    assert!(results.len() > clients, "the load never got going");
    results
}

/// Two gateways on each kind of shared store, and one twice on the memory store.
pub async fn on_every_store(config: &str, test: impl AsyncFn(&Gateway, &Gateway)) {
    let (app, redis, folder) = (App::start().await, Redis::start(&[]).await, tempfile::tempdir().unwrap());
    let alone = app.gateway(config).await;
    test(&alone, &alone).await;
    for url in [format!("sqlite://{}/store.db", folder.path().display()), redis.url()] {
        println!("on {url}");
        let config = format!("{config}\n{}", store(&url, "cache_ttl: 0s"));
        let (a, b) = tokio::join!(app.gateway(&config), app.gateway(&config));
        test(&a, &b).await;
    }
}
