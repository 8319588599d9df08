//! Fetching a provider's keys, and living without it.

use futures_util::future::join_all;

use crate::support::*;

async fn start(jwks: &str) -> (Key, Provider, Gateway) {
    let key = Key::new("ES256", "first");
    let provider = Provider::start(&key).await;
    let gateway = App::start().await.gateway(&provider.config(&format!("jwks: {{{jwks}}}"))).await;
    (key, provider, gateway)
}

#[tokio::test]
async fn a_new_kid_is_fetched_once_for_all_waiters_and_then_the_cooldown_holds() {
    let (_, provider, gateway) = start("cooldown: 10m").await;
    let new = Key::new("ES256", "new");
    provider.served().body = new.set();
    let replies = join_all(
        (0..30).map(|number| gateway.get("/").bearer(&new.token(json!({ "jti": number }))).into_future()),
    )
    .await;
    assert!(replies.iter().all(|reply| reply.status == 200));
    for number in 0..30 {
        assert_eq!(
            gateway.get("/").bearer(&Key::new("ES256", &number.to_string()).token(json!({}))).await.outcome(),
            (401, "key_unknown")
        );
    }
    assert_eq!(provider.fetches(), 2);
    assert!(provider.served().fetches[0]["user-agent"].to_str().unwrap().starts_with("reftoken/"));
}

#[tokio::test]
async fn a_removed_key_takes_its_cached_tokens_with_it() {
    let (key, provider, gateway) = start("refresh: 100ms, cooldown: 100ms").await;
    let token = key.token(json!({}));
    eventually("the ETag is used", async || provider.served().not_modified >= 2).await;
    assert_eq!(gateway.get("/").bearer(&token).await.status, 200);
    provider.served().body = Key::new("ES256", "second").set();
    eventually("the token is refused", async || {
        gateway.get("/").bearer(&token).await.outcome() == (401, "key_unknown")
    })
    .await;
}

#[tokio::test]
async fn cache_control_counts_between_the_cooldown_and_the_refresh() {
    let (key, app) = (Key::new("ES256", "k"), App::start().await);
    for (header, jwks, refetches) in [
        ("max-age=1", "cooldown: 50ms", true),
        ("no-store", "refresh: 50ms", true),
        ("no-cache", "cooldown: 50ms", false),
        ("no-cache, no-store, max-age=0, must-revalidate", "cooldown: 50ms", false),
        ("public, max-age=3801600", "refresh: 50ms", true),
        ("max-age=1", "cooldown: 5m", false),
        ("max-age=300", "cooldown: 50ms", false),
    ] {
        let provider = Provider::start(&key).await;
        provider.served().cache_control = Some(header);
        let _gateway = app.gateway(&provider.config(&format!("jwks: {{{jwks}}}"))).await;
        if refetches {
            eventually("the keys are fetched again", async || provider.fetches() > 2).await;
        } else {
            pause(400).await;
            assert_eq!(provider.fetches(), 1, "{header}");
        }
    }
}

#[tokio::test]
async fn keys_outlast_an_outage_for_max_stale_and_then_it_is_a_503() {
    let failures = r#"reftoken_jwks_fetches_total{issuer="idp",result="failure"}"#;
    let (key, provider, gateway) = start("refresh: 100ms, cooldown: 50ms").await;
    provider.served().down = true;
    eventually("fetches fail", async || gateway.metric(failures).await >= 3.0).await;
    assert_eq!(gateway.get("/").bearer(&key.token(json!({}))).await.status, 200);
    assert_eq!(
        gateway.get("/").bearer(&Key::new("ES256", "new").token(json!({}))).await.outcome(),
        (503, "keys_unavailable")
    );
    assert!(gateway.metric(r#"reftoken_jwks_age_seconds{issuer="idp"}"#).await > 0.1);

    let (key, provider, gateway) = start("refresh: 100ms, cooldown: 50ms, max_stale: 300ms").await;
    let token = key.token(json!({}));
    provider.served().down = true;
    eventually("the keys are too old", async || {
        gateway.get("/").bearer(&token).await.outcome() == (503, "keys_unavailable")
    })
    .await;
    assert_eq!(gateway.admin("/readyz").await.status, 200);
    provider.served().down = false;
    eventually("it heals", async || gateway.get("/").bearer(&token).await.status == 200).await;
}

#[tokio::test]
async fn the_gateway_starts_before_its_provider_and_waits_unready() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    provider.served().down = true;
    let gateway = App::start().await.setup().start_unready(&provider.config("")).await;
    let ready = gateway.admin("/readyz").await;
    assert!(ready.status == 503 && ready.text().contains("idp"), "{ready:?}");
    assert_eq!(gateway.admin("/healthz").await.status, 200);
    assert_eq!(gateway.get("/").bearer(&key.token(json!({}))).await.outcome(), (503, "keys_unavailable"));
    provider.served().down = false;
    gateway.ready().await;
}

#[tokio::test]
async fn discovery_gives_the_location_and_nothing_else() {
    let (key, authority) = (Key::new("ES256", "k"), Authority::new());
    let provider = Provider::listen(&key, Some(authority.acceptor(&[]))).await;
    let url = &provider.url;
    provider.served().discovery = json!({ "issuer": "https://other.example", "jwks_uri": format!("{url}/keys"), "id_token_signing_alg_values_supported": ["HS256", "none"] });
    let config = format!(
        "issuers: {{idp: {{issuer: '{url}/', audiences: orders, jwks: {{ca: ca.pem, cooldown: 50ms}}}}}}"
    );
    let gateway = App::start().await.setup().file("ca.pem", authority.pem()).start_unready(&config).await;
    gateway.logged("names the issuer").await;
    provider.served().discovery["issuer"] = format!("{url}/").into();
    gateway.ready().await;
    let from_here = json!({ "iss": format!("{url}/") });
    assert_eq!(gateway.get("/").bearer(&key.token(from_here.clone())).await.status, 200);
    assert_eq!(
        gateway.get("/").bearer(&Key::hmac("HS256", b"").token(from_here)).await.outcome(),
        (401, "algorithm_refused")
    );
}

#[tokio::test]
async fn a_fetch_is_bounded_and_stays_on_its_origin() {
    let (key, setup) = (Key::new("ES256", "k"), App::start().await.setup());
    let (provider, elsewhere) = (Provider::start(&key).await, Provider::start(&key).await);
    provider.served().location = format!("{}/keys", elsewhere.url);
    provider.served().body = format!("{}{}", " ".repeat(2 << 20), key.set());
    let gateway =
        setup.start_unready(&provider.config("jwks: {cooldown: 50ms}").replace("/keys", "/moved")).await;
    gateway.logged("another origin").await;
    provider.served().location = "/keys".into();
    gateway.logged("larger than 1 MiB").await;
    provider.served().body = json!({ "keys": vec![&key.jwk; 1001] }).to_string();
    gateway.logged("the limit is 1000").await;
    provider.served().hangs = true;
    gateway.logged("no answer within").await;
    (provider.served().body, provider.served().hangs) = (key.set(), false);
    gateway.ready().await;
    assert_eq!(elsewhere.fetches(), 0);
}

#[tokio::test]
async fn an_empty_key_set_is_asked_for_again_soon() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    provider.served().body = r#"{"keys":[]}"#.into();
    let gateway = App::start().await.setup().start_unready(&provider.config("jwks: {cooldown: 50ms}")).await;
    gateway.logged("key set loaded").await;
    provider.served().body = key.set();
    gateway.ready().await;
}
