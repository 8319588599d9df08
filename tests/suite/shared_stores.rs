//! Those who share a store cannot harm each other: subjects, services, and replicas of other releases.

use crate::support::*;

#[tokio::test]
async fn a_family_belongs_to_the_service_that_issued_it() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let shared = store(&redis.url(), "");
    let orders = app.gateway(&format!("{SIGNING}\n{shared}")).await;
    let billing = app.gateway(&format!("{}\n{shared}", SIGNING.replace("orders", "billing"))).await;
    let mut token = orders.issue(json!({ "subject": "ann" })).await.field("refresh_token").to_owned();
    for _ in 0..2 {
        assert_eq!(billing.refresh(&token, &[]).await.field("error"), "invalid_grant");
        token = orders.refresh(&token, &[]).await.field("refresh_token").to_owned();
    }
}

#[tokio::test]
async fn a_record_of_a_newer_release_is_an_outage_and_can_be_ended() {
    let redis = Redis::start(&[]).await;
    let config = format!(
        "routes: [{{path: /logout, auth: none}}, {{path: /login, auth: none}}]\n{}",
        store(&redis.url(), "cache_ttl: 0s")
    );
    let gateway = App::start().await.gateway(&config).await;
    let reference = gateway.login_as("ann").await;
    redis.ask::<()>(&["SETRANGE", &redis.keys("reftoken:r:*").await[0], "0", "\x09"]).await;
    assert_eq!(gateway.get("/").reference(&reference).await.outcome(), (503, "store_unavailable"));
    assert_eq!(gateway.control("revocations", json!({ "subject": "ann" })).await.json["revoked"], 1);
    assert!(!gateway.knows(&reference).await);
}

#[tokio::test]
async fn a_record_under_a_secret_that_this_replica_lacks_is_still_ended() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let signing = format!(
        "signing: {{issuer: 'https://a.example', audience: a, keys: [{{secret: {}}}]}}",
        "s".repeat(64)
    );
    let config = format!("{signing}\nroutes: [{{auth: optional}}]\n{}", store(&redis.url(), "cache_ttl: 0s"));
    let behind = app.gateway(&config).await;
    let ahead = app.gateway(&config.replace(SECRET, &format!("{OTHER_SECRET}', '{SECRET}"))).await;

    let reference = ahead.login_as("ann").await;
    assert_eq!(behind.logout(&reference).await.status, 200);
    assert!(!ahead.knows(&reference).await);
    for kind in ["refresh_token", "access_token"] {
        let pair = ahead.issue(json!({ "subject": "ann" })).await;
        assert_eq!(behind.post("/.reftoken/revoke").form(&[("token", pair.field(kind))]).await.status, 200);
        assert_eq!(ahead.refresh(pair.field("refresh_token"), &[]).await.field("error"), "invalid_grant");
    }
}

#[tokio::test]
async fn exchanging_one_token_over_and_over_ends_only_its_own_oldest_families() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let issuers = provider.config("exchange: {claims: [], max_per_subject: 3, subject_prefix: ''}");
    on_every_store(&format!("{SIGNING}\n{issuers}"), async |a, b| {
        let of_the_app = a.issue(json!({ "subject": "ann" })).await;
        let mut pairs = Vec::new();
        for gateway in [a, b, a, b, a] {
            let form = [
                ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
                ("subject_token_type", "urn:ietf:params:oauth:token-type:id_token"),
                ("subject_token", &key.token(json!({}))),
            ];
            pairs.push(gateway.post("/.reftoken/token").form(&form).await);
            pause(2).await;
        }
        let mut statuses = Vec::new();
        for pair in pairs.iter().chain([&of_the_app]) {
            statuses.push(b.refresh(pair.field("refresh_token"), &[]).await.status);
        }
        assert_eq!(statuses, [400, 400, 200, 200, 200, 200]);
    })
    .await;
}

#[tokio::test]
async fn refreshes_of_large_families_stay_within_max_memory() {
    let gateway = App::start()
        .await
        .gateway(&format!("{SIGNING}\nstore: {{max_memory: 4MiB}}\nlog: {{access: false}}"))
        .await;
    let (grant, mut tokens) =
        (json!({ "subject": "ann", "claims": { "groups": "g".repeat(16_000) } }), Vec::new());
    while let pair @ Reply { status: 200, .. } = gateway.issue(grant.clone()).await {
        tokens.push(pair.field("refresh_token").to_owned());
    }
    let when_full = gateway.peak_memory();
    for mut token in tokens.into_iter().take(120) {
        for _ in 0..8 {
            let refreshed = gateway.refresh(&token, &[]).await;
            assert!(matches!(refreshed.status, 200 | 503), "{refreshed:?}");
            token = refreshed.json["refresh_token"].as_str().map_or(token, str::to_owned);
        }
    }
    assert!(gateway.peak_memory() < when_full + 10, "from {when_full} to {} MB", gateway.peak_memory());
}
