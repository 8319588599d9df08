//! The gateway's own share of a request: from its head as it arrived to the head that the app gets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Request;
use reftoken::checklist::Checklist;
use reftoken::config::{NamedKey, Origin};
use reftoken::crypto::{Algorithm, PrivateKey, jwk};
use reftoken::gateway::{Explanation, Gateway, Peer};
use reftoken::session::Sessions;
use reftoken::store::{Access, Store};
use serde_json::json;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const TOKENS: usize = 1000;
const REQUESTS: usize = 200_000;

const CONFIG: &str = "
upstream: http://127.0.0.1:3000
log: {access: false}
claim_headers: {X-User: sub}
issuers:
  cached: {issuer: bench, audiences: [orders], jwks_file: keys.json}
  uncached: {issuer: bench, audiences: [orders], jwks_file: keys.json, cache_size: 0}
routes:
  - {path: /session, accept: [user]}
  - {path: /cached, accept: [cached]}
  - {path: /uncached, accept: [uncached]}
";

#[tokio::main(flavor = "current_thread")]
async fn main() {
    reftoken::telemetry::metrics::start();
    let key = PrivateKey::from_der(PrivateKey::generate(Algorithm::RS256).expose(), None).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let keys = json!({ "keys": [jwk::publish(key.material(), "bench", Algorithm::RS256)] });
    std::fs::write(folder.path().join("keys.json"), keys.to_string()).unwrap();
    std::fs::write(folder.path().join("config.yaml"), CONFIG).unwrap();
    let config =
        Origin { file: Some(folder.path().join("config.yaml")), overrides: Vec::new() }.load().0.unwrap();
    let store = Arc::new(Store::open(&config.store, Access::ReadWrite).unwrap());
    let sessions = Sessions::new(config.sessions[0].clone(), store.clone());
    let gateway = Gateway::new(config, store, None, Access::ReadWrite);

    let key = NamedKey { kid: "bench".into(), key: Arc::new(key) };
    let (mut references, mut tokens) = (Vec::new(), Vec::new());
    for number in 0..TOKENS {
        let claims = json!({ "iss": "bench", "aud": "orders", "sub": format!("user-{number}"), "exp": u32::MAX, "note": "x".repeat(180) });
        let token = reftoken::jwt::sign(&key, "JWT", &claims);
        references
            .push(sessions.mint(token.as_bytes(), None, None, Duration::from_secs(3600)).await.unwrap());
        tokens.push(format!("Bearer {token}"));
    }
    let cookies: Vec<_> =
        references.iter().map(|reference| format!("theme=dark; reftoken={reference}; lang=en")).collect();

    println!("| Credential | Median | p99 |\n|---|---:|---:|");
    measure(&gateway, "reference in a header", "/session", "reftoken-ref-token", &references).await;
    measure(&gateway, "reference in a cookie", "/session", "cookie", &cookies).await;
    measure(&gateway, "RS256 JWT, cached", "/cached", "authorization", &tokens).await;
    measure(&gateway, "RS256 JWT, uncached", "/uncached", "authorization", &tokens).await;
}

async fn measure(gateway: &Gateway, name: &str, path: &str, header: &str, values: &[String]) {
    let peer = Peer::new([127, 0, 0, 1].into(), true);
    let mut times = Vec::with_capacity(REQUESTS);
    for (number, value) in values.iter().enumerate().cycle().take(REQUESTS) {
        let request =
            Request::get(path).header("host", "app.example").header("accept", "*/*").header(header, value);
        let head = request.body(()).unwrap().into_parts().0;
        let began = Instant::now();
        let outcome = gateway.explain(head, &peer, &mut Checklist::off()).await;
        times.push(began.elapsed());
        assert!(
            matches!(outcome, Explanation::Forwarded(head, _) if head.headers["x-user"] == format!("user-{number}"))
        );
    }
    times.sort_unstable();
    println!("| {name} | {:.1?} | {:.1?} |", times[REQUESTS / 2], times[REQUESTS * 99 / 100]);
}
