//! Signing keys: the ring, what is published, and the JWT that apps get.

use std::collections::HashSet;

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use rustix::process::Signal;

use crate::support::*;

async fn published(gateway: &Gateway) -> Vec<String> {
    let keys = gateway.get("/.well-known/jwks.json").await.json;
    keys["keys"].as_array().unwrap().iter().map(|key| key["kid"].as_str().unwrap().to_owned()).collect()
}

async fn new_token(gateway: &Gateway) -> (String, String) {
    let token = gateway.issue(json!({ "subject": "ann" })).await.field("access_token").to_owned();
    (payload_of(&token)["kid"].as_str().unwrap().to_owned(), token)
}

#[tokio::test]
async fn keys_are_added_promoted_demoted_and_retired_on_all_replicas() {
    on_every_store(&format!("{SIGNING}\n{GUARDED}"), async |a, b| {
        let change =
            async |kid: &str, action: &str| a.control(&format!("keys/{kid}/{action}"), json!({})).await;
        let (old, old_token) = new_token(b).await;
        assert_eq!(
            [published(a).await, published(b).await],
            [[old.clone()], [old.clone()]],
            "replicas that start together agree"
        );

        let new = a.command(&["keys", "add"]).await.1.trim().to_owned();
        assert_eq!((new_token(b).await.0, published(b).await.len()), (old.clone(), 2));
        assert_eq!(
            [change(&old, "retire").await.outcome(), change("other", "promote").await.outcome()],
            [(409, "conflict"), (404, "not_found")]
        );
        let table = a.command(&["keys", "promote", &new]).await.1;
        assert!(
            table.contains(&format!("{old}  passive")) && table.contains(&format!("{new}  active")),
            "{table}"
        );
        assert_eq!((new_token(b).await.0, b.get("/").bearer(&old_token).await.status), (new.clone(), 200));

        assert_eq!(change(&old, "retire").await.json["keys"].as_array().unwrap().len(), 1);
        eventually("the other replica drops it", async || {
            b.get("/").bearer(&old_token).await.outcome() == (401, "key_unknown")
        })
        .await;
        change(&new, "demote").await;
        let refused = b.issue(json!({ "subject": "ann" })).await;
        assert_eq!(
            (refused.outcome(), refused.field("detail")),
            ((503, "keys_unavailable"), "no signing key is active; promote one")
        );
    })
    .await;
}

#[tokio::test]
async fn a_scheduled_rotation_under_load_fails_no_request() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let config = format!(
        "signing: {{issuer: 'https://orders.example', audience: orders, rotate_every: 4s, access_ttl: 4s}}\n{GUARDED}\n{}",
        store(&redis.url(), "")
    );
    let gateways = tokio::join!(app.gateway(&config), app.gateway(&config));
    let gateways = [&gateways.0, &gateways.1];
    let first = new_token(gateways[0]).await.0;
    let request = async |client: usize| {
        let (issuing, verifying) = (gateways[client % 2], gateways[1 - client % 2]);
        let known = published(verifying).await;
        let (kid, token) = new_token(issuing).await;
        assert!(known.contains(&kid), "a key signed before it was published");
        pause(200 * client as u64).await;
        assert_eq!(verifying.get("/").bearer(&token).await.outcome(), (200, ""));
        kid
    };
    let kids = under_load(
        4,
        request,
        eventually("the first key is retired", async || !published(gateways[1]).await.contains(&first)),
    )
    .await;
    assert!(kids.iter().collect::<HashSet<_>>().len() >= 3);
}

#[tokio::test]
async fn a_ring_that_redis_lost_is_put_back() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let config = format!("{SIGNING}\n{}", store(&redis.url(), ""));
    let gateway = app.gateway(&config).await;
    redis.ask::<()>(&["FLUSHALL"]).await;
    eventually("the ring is back", async || redis.keys("*").await.len() == 1).await;
    assert_eq!(published(&app.gateway(&config).await).await, published(&gateway).await);
}

#[tokio::test]
async fn a_replica_that_started_in_an_outage_leaves_the_others_time_to_put_their_ring_back() {
    let (app, mut redis) = (App::start().await, Redis::start(&[]).await);
    let config = format!("{SIGNING}\n{}", store(&redis.url(), ""));
    let running = app.gateway(&config).await;
    let keys = published(&running).await;
    running.signal(Signal::STOP);
    redis.kill();
    let setup = app.setup();
    let new = setup.start_unready(&config).await;
    new.logged("the key ring cannot be read").await;
    redis.restart().await;
    // The new replica reads the ring once a second, so it is the first to find that there is none.
    pause(1300).await;
    running.signal(Signal::CONT);
    new.logged("key ring loaded").await;
    assert_eq!([published(&new).await, published(&running).await], [keys.clone(), keys]);
}

#[tokio::test]
async fn listed_keys_sign_in_order_and_no_secret_is_published() {
    let (setup, authority, secret) = (App::start().await.setup(), Authority::new(), "s".repeat(64));
    setup.file("new.pem", authority.issue(2100).1).file("old.pem", authority.issue(2100).1);
    let with = |keys: &str| {
        format!("{GUARDED}\nsigning: {{issuer: 'https://orders.example', audience: orders, {keys}}}")
    };
    let gateway =
        setup.start(&with(&format!("algorithm: HS512, keys: [{{secret: {secret}, kid: shared}}]"))).await;
    let (_, by_secret) = new_token(&gateway).await;
    let mut rules = Validation::new(Algorithm::HS512);
    rules.set_audience(&["orders"]);
    jsonwebtoken::decode::<Value>(&by_secret, &DecodingKey::from_secret(secret.as_bytes()).unwrap(), &rules)
        .unwrap();

    assert!(gateway.reload(&with(&format!("keys: [{{file: new.pem, kid: z}}, {{file: old.pem, kid: legacy}}, {{secret: {secret}, kid: shared, algorithm: HS512}}]"))).await);
    assert_eq!(
        (published(&gateway).await, new_token(&gateway).await.0),
        (vec!["legacy".into(), "z".into()], "z".into())
    );
    assert_eq!(gateway.get("/").bearer(&by_secret).await.outcome(), (200, ""));
    assert_eq!(gateway.control("keys", json!({})).await.outcome(), (409, "conflict"));

    let keys = gateway.get("/.well-known/jwks.json").await;
    let members: Vec<_> = keys.json["keys"][0].as_object().unwrap().keys().collect();
    assert_eq!(
        (members, keys.header("cache-control")),
        (
            ["alg", "crv", "kid", "kty", "use", "x", "y"].map(String::from).iter().collect(),
            Some("public, max-age=300")
        )
    );
    let again = setup
        .launch(&["serve", "-c", "config.yaml"])
        .await
        .get("/.well-known/jwks.json")
        .header("if-none-match", keys.header("etag").unwrap())
        .await;
    assert_eq!((again.status, again.header("etag")), (304, keys.header("etag")));
}

#[tokio::test]
async fn discovery_names_only_what_answers() {
    let app = App::start().await;
    for base in ["", "/auth"] {
        let gateway = app
            .gateway(&format!(
                "signing: {{issuer: 'https://orders.example{base}', audience: orders}}\n{GUARDED}"
            ))
            .await;
        let metadata = gateway.get(&format!("/.well-known/oauth-authorization-server{base}")).await.json;
        assert_eq!(metadata, gateway.get(&format!("{base}/.well-known/openid-configuration")).await.json);
        assert_eq!(metadata["grant_types_supported"], json!(["refresh_token"]));
        for (name, url) in metadata
            .as_object()
            .unwrap()
            .iter()
            .filter(|(name, _)| name.ends_with("_endpoint") || name.ends_with("_uri"))
        {
            let status = gateway
                .get(url.as_str().unwrap().strip_prefix("https://orders.example").unwrap())
                .await
                .status;
            assert_eq!(status, if name == "jwks_uri" { 200 } else { 405 }, "{name}");
        }
    }
    assert!(app.received().is_empty());
    assert_eq!(
        app.gateway("").await.get("/.well-known/jwks.json").await.field("target"),
        "/.well-known/jwks.json"
    );
}

#[tokio::test]
async fn the_app_gets_one_kind_of_token_which_no_client_can_use() {
    let key = Key::new("RS256", "k");
    let provider = Provider::start(&key).await;
    let gateway = App::start()
        .await
        .gateway(
            &[&provider.config(""), SIGNING, "routes: [{path: /login, auth: none}, {forward: signed}]"]
                .join("\n"),
        )
        .await;
    let keys: JwkSet = serde_json::from_value(gateway.get("/.well-known/jwks.json").await.json).unwrap();
    let mut rules = Validation::new(Algorithm::ES256);
    rules.set_audience(&["orders"]);
    rules.set_issuer(&["https://orders.example"]);

    let pair = gateway.issue(json!({ "subject": "ann", "claims": { "role": "admin" } })).await;
    let sid = &payload_of(pair.field("access_token"))["sid"];
    let reference = gateway
        .login(&json!({ "sub": "ann", "role": "admin", "iss": "theirs", "exp": 1, "sid": sid }).to_string())
        .await;
    for (source, name, value) in [
        ("idp", "authorization", format!("Bearer {}", key.token(json!({ "role": "admin" })))),
        ("self", "authorization", format!("Bearer {}", pair.field("access_token"))),
        ("user", "reftoken-ref-token", reference),
    ] {
        let reply = gateway.get("/").header(name, &value).await;
        let token = reply.saw("authorization").unwrap().strip_prefix("Bearer ").unwrap();
        let claims =
            jsonwebtoken::decode::<Value>(token, &DecodingKey::from_jwk(&keys.keys[0]).unwrap(), &rules)
                .unwrap()
                .claims;
        assert_eq!(
            json!([claims["sub"], claims["role"], claims["reftoken_source"], reply.real_token()]),
            json!(["ann", "admin", source, null])
        );
        assert!(claims["exp"].as_u64().unwrap() <= now() + 61);
        assert_eq!(
            gateway.get("/").header(name, &value).await.saw("authorization"),
            reply.saw("authorization"),
            "it is cached"
        );
        assert_eq!(gateway.get("/").bearer(token).await.outcome(), (401, "token_malformed"));
    }
}

#[tokio::test]
async fn the_apps_token_is_renewed_before_it_expires() {
    let config = "signing: {issuer: 'https://orders.example', audience: orders, access_ttl: 1s}\nroutes: [{forward: signed, auth: optional}]";
    let gateway = App::start().await.gateway(config).await;
    let (reference, mut seen) = (gateway.login("plain text").await, HashSet::new());
    eventually("a third token is made", async || {
        let (asked_at, token) =
            (now(), payload_of(gateway.get("/").reference(&reference).await.saw("authorization").unwrap()));
        assert!(token["exp"].as_u64().unwrap() > asked_at);
        seen.insert(token["jti"].to_string());
        seen.len() == 3
    })
    .await;
}
