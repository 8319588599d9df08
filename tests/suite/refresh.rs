//! Token pairs: issuing, refreshing, revoking and exchanging them.

use futures_util::future::join_all;

use crate::support::*;

const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

fn signing(more: &str) -> String {
    format!("{}, {more}}}\n{GUARDED}", SIGNING.trim_end_matches('}'))
}

async fn use_of(gateway: &Gateway, pair: &Reply) -> String {
    gateway.get("/").bearer(pair.field("access_token")).await.outcome().1.to_owned()
}

#[tokio::test]
async fn a_pair_has_an_rfc_9068_token_and_neither_half_passes_for_the_other() {
    let gateway = App::start().await.gateway(&signing("")).await;
    let pair = gateway.issue(json!({ "subject": "ann", "client_id": "phone", "scope": "read write", "ttl": "1h", "claims": { "org": { "roles": ["a"] } } })).await;
    let token = payload_of(pair.field("access_token"));
    let claims =
        ["typ", "alg", "iss", "aud", "sub", "client_id", "scope", "org"].map(|name| token[name].clone());
    assert_eq!(
        json!(claims),
        json!(["at+jwt", "ES256", "https://orders.example", "orders", "ann", "phone", "read write", { "roles": ["a"] }])
    );
    assert_eq!(
        (
            token["exp"].as_u64().unwrap() - token["iat"].as_u64().unwrap(),
            token["jti"].is_string(),
            pair.field("token_type")
        ),
        (3600, true, "Bearer")
    );

    assert_eq!(use_of(&gateway, &pair).await, "");
    assert_eq!(
        gateway.get("/").bearer(pair.field("refresh_token")).await.outcome(),
        (401, "token_malformed")
    );
    assert!(!gateway.knows(pair.field("refresh_token")).await);
    assert_eq!(gateway.refresh(pair.field("access_token"), &[]).await.outcome(), (400, "invalid_grant"));
    let next = gateway.refresh(pair.field("refresh_token"), &[]).await;
    assert_eq!(
        (&payload_of(next.field("access_token"))["org"], next.header("cache-control")),
        (&token["org"], Some("no-store"))
    );
}

#[tokio::test]
async fn fifty_refreshes_across_two_replicas_have_one_successor() {
    on_every_store(&signing("refresh_grace: 5m"), async |a, b| {
        let first = a.issue(json!({ "subject": "ann" })).await;
        let replies = join_all(
            (0..50).map(|number| [a, b][number % 2].refresh(first.field("refresh_token"), &[]).into_future()),
        )
        .await;
        let pairs: std::collections::HashSet<_> =
            replies.iter().map(|reply| (reply.field("access_token"), reply.field("refresh_token"))).collect();
        assert_eq!(pairs.len(), 1);
        let third = b.refresh(replies[0].field("refresh_token"), &[]).await;
        assert_eq!(
            a.refresh(first.field("refresh_token"), &[]).await.field("access_token"),
            replies[0].field("access_token"),
            "a slow tab"
        );
        assert_eq!(use_of(a, &third).await, "");
    })
    .await;
}

#[tokio::test]
async fn a_repeat_after_the_grace_revokes_the_family_but_a_guess_does_not() {
    on_every_store(&signing("refresh_grace: 100ms"), async |a, b| {
        let (first, other) =
            (a.issue(json!({ "subject": "ann" })).await, a.issue(json!({ "subject": "ann" })).await);
        let second = a.refresh(first.field("refresh_token"), &[]).await;
        pause(150).await;
        let mut guess = first.field("refresh_token").to_owned();
        guess.replace_range(70..80, "AAAAAAAAAA");
        assert_eq!(
            (b.refresh(&guess, &[]).await.outcome(), &*use_of(a, &second).await),
            ((400, "invalid_grant"), "")
        );

        assert_eq!(b.refresh(first.field("refresh_token"), &[]).await.outcome(), (400, "invalid_grant"));
        assert_eq!(a.refresh(second.field("refresh_token"), &[]).await.outcome(), (400, "invalid_grant"));
        assert_eq!(
            [use_of(a, &first).await, use_of(a, &second).await, use_of(a, &other).await],
            ["token_revoked", "token_revoked", ""]
        );
    })
    .await;
}

#[tokio::test]
async fn a_refresh_narrows_the_scope_and_a_refusal_uses_nothing_up() {
    let gateway = App::start().await.gateway(&signing("refresh_grace: 0s")).await;
    let first =
        gateway.issue(json!({ "subject": "ann", "client_id": "phone", "scope": ["read", "write"] })).await;
    assert_eq!(
        gateway.refresh(first.field("refresh_token"), &[("scope", "read admin")]).await.outcome(),
        (400, "invalid_scope")
    );
    assert_eq!(
        gateway.refresh(first.field("refresh_token"), &[("client_id", "other")]).await.outcome(),
        (400, "invalid_grant")
    );
    let narrow = gateway
        .refresh(first.field("refresh_token"), &[("scope", &"read ".repeat(5000)), ("client_id", "phone")])
        .await;
    assert_eq!(
        (narrow.field("scope"), &payload_of(narrow.field("access_token"))["scope"]),
        ("read", &json!("read"))
    );
    assert_eq!(gateway.refresh(narrow.field("refresh_token"), &[]).await.field("scope"), "read write");
}

#[tokio::test]
async fn a_family_ends_on_time_however_often_it_is_refreshed() {
    let gateway = App::start().await.gateway(&signing("refresh_ttl: 1s")).await;
    let mut pair = gateway.issue(json!({ "subject": "ann" })).await;
    assert!(pair.json["expires_in"].as_u64().unwrap() <= 2);
    eventually("the family ends", async || {
        pair = gateway.refresh(pair.field("refresh_token"), &[]).await;
        pair.outcome() == (400, "invalid_grant")
    })
    .await;
}

#[tokio::test]
async fn revoking_either_token_ends_the_family() {
    on_every_store(&signing(""), async |a, b| {
        for half in ["refresh_token", "access_token"] {
            let pair = a.issue(json!({ "subject": "ann" })).await;
            assert_eq!(use_of(a, &pair).await, "");
            for token in ["unknown", pair.field(half), pair.field(half)] {
                assert_eq!(
                    b.post("/.reftoken/revoke")
                        .form(&[("token", token), ("token_type_hint", "access_token")])
                        .await
                        .status,
                    200
                );
            }
            assert_eq!(
                (&*use_of(a, &pair).await, a.refresh(pair.field("refresh_token"), &[]).await.status),
                ("token_revoked", 400)
            );
        }
    })
    .await;
}

#[tokio::test]
async fn a_refresh_whose_confirmation_was_lost_can_be_tried_again_anywhere_after_the_grace() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let relay = Relay::start(redis.address()).await;
    let config = |url: &str| format!("{}\n{}", signing("refresh_grace: 0s"), store(url, "timeout: 1s"));
    let (cut_off, other) = (app.gateway(&config(&relay.url)).await, app.gateway(&config(&redis.url())).await);
    let first = other.issue(json!({ "subject": "ann" })).await;
    relay.set(Flow::HoldAfter("EVAL"));
    assert_eq!(
        cut_off.refresh(first.field("refresh_token"), &[]).await.outcome(),
        (503, "temporarily_unavailable")
    );
    drop(cut_off);
    let second = other.refresh(first.field("refresh_token"), &[]).await;
    assert_eq!(use_of(&other, &second).await, "");
    assert_eq!(other.refresh(first.field("refresh_token"), &[]).await.outcome(), (400, "invalid_grant"));
}

#[tokio::test]
async fn bad_requests_get_the_errors_of_rfc_6749() {
    let gateway = App::start().await.gateway(&signing("")).await;
    let token = || gateway.post("/.reftoken/token");
    for (call, expected) in [
        (token().form(&[]), (400, "invalid_request")),
        (token().form(&[("grant_type", "password")]), (400, "unsupported_grant_type")),
        (token().form(&[("grant_type", EXCHANGE)]), (400, "unsupported_grant_type")),
        (gateway.refresh("", &[]), (400, "invalid_request")),
        (gateway.refresh("a", &[("refresh_token", "b")]), (400, "invalid_request")),
        (gateway.refresh(&"a".repeat(100_000), &[]), (413, "invalid_request")),
        (token().body(r#"{"grant_type":"refresh_token"}"#), (400, "invalid_request")),
        (gateway.get("/.reftoken/token"), (405, "invalid_request")),
        (gateway.post("/.reftoken/revoke").form(&[]), (400, "invalid_request")),
    ] {
        assert_eq!(call.await.outcome(), expected);
    }
}

#[tokio::test]
async fn only_an_issuer_that_allows_it_is_exchanged_and_only_its_named_claims_carry_over() {
    let key = Key::new("ES256", "k");
    let issuers = format!(
        "issuers:
  google: {{issuer: '{ISSUER}', audiences: [orders], jwks_file: keys.json, exchange: {{claims: [email], scopes: [read, write]}}}}
  closed: {{issuer: closed, audiences: [orders], jwks_file: keys.json}}"
    );
    let gateway = App::start()
        .await
        .setup()
        .file("keys.json", key.set())
        .start(&format!("{issuers}\n{}", signing("")))
        .await;
    let exchange = |token: &str, more: &[(&str, &str)]| {
        gateway.post("/.reftoken/token").form(
            &[
                &[
                    ("grant_type", EXCHANGE),
                    ("subject_token", token),
                    ("subject_token_type", "urn:ietf:params:oauth:token-type:id_token"),
                ],
                more,
            ]
            .concat(),
        )
    };
    let theirs = key.token(json!({ "email": "ann@example.com", "role": "admin", "scope": "admin" }));
    let pair = exchange(
        &theirs,
        &[("scope", "read"), ("client_id", "chosen"), ("audience", "orders"), ("audience", "orders")],
    )
    .await;
    let ours = payload_of(pair.field("access_token"));
    assert_eq!(
        json!(["sub", "email", "role", "scope", "client_id"].map(|name| &ours[name])),
        json!(["google:ann", "ann@example.com", null, "read", "google"])
    );
    assert_eq!(pair.field("issued_token_type"), "urn:ietf:params:oauth:token-type:access_token");
    assert_eq!(gateway.refresh(pair.field("refresh_token"), &[("client_id", "chosen")]).await.status, 200);

    for token in [
        &key.token(json!({ "iss": "closed" })),
        &key.token(json!({ "exp": 1 })),
        &key.token(json!({ "sub": null })),
        pair.field("access_token"),
    ] {
        assert_eq!(exchange(token, &[]).await.outcome(), (400, "invalid_request"));
    }
    assert_eq!(exchange(&theirs, &[("scope", "admin")]).await.outcome(), (400, "invalid_scope"));
    assert_eq!(exchange(&theirs, &[("audience", "billing")]).await.outcome(), (400, "invalid_target"));
    assert_eq!(
        gateway.get("/.well-known/openid-configuration").await.json["grant_types_supported"],
        json!(["refresh_token", EXCHANGE])
    );
}
