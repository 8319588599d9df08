//! The six promises of the threat model.

use rustix::process::Signal;

use crate::support::*;

const REAL: &str = "the-real-token-0123456789";

#[track_caller]
fn assert_hidden(secret: &str, place: &impl std::fmt::Debug) {
    assert!(!format!("{place:?}").contains(secret), "{place:?}");
}

#[tokio::test]
async fn one_a_real_token_leaves_in_no_header_or_trailer() {
    let app = App::start().await.h2c();
    let gateway = app.gateway("sessions: {user: {real_header: X-Real, header: {set_by: X-Login}}}").await;
    for status in ["200", "304", "500"] {
        for name in [
            "x-login",
            "x_login",
            "x-real",
            "reftoken-set",
            "reftoken-set-cookie",
            "reftoken_set",
            "reftoken-subject",
            "reftoken-anything",
        ] {
            let call = gateway.get("/").http2(true).header("te", "trailers").header("answer-status", status);
            let reply = call
                .reply(name, REAL)
                .reply(name, REAL)
                .header(&format!("trail-{name}"), REAL)
                .header("trail-kept", "1")
                .await;
            assert_hidden(REAL, &reply);
            assert!(status == "304" || reply.trailers.contains_key("kept"));
        }
    }
}

#[tokio::test]
async fn one_a_failed_login_lets_nothing_out() {
    let (app, redis) = (App::start().await, Redis::stopped(&[]));
    for (config, expected) in [
        ("limits: {token_size: 10}".into(), (502, "token_too_large")),
        ("store: {max_memory: 1024}".into(), (503, "store_full")),
        (store(&redis.url(), ""), (503, "store_unavailable")),
    ] {
        let gateway = app.setup().start_unready(&config).await;
        let reply = gateway
            .get("/")
            .reply("reftoken-set-cookie", REAL.repeat(40))
            .reply("set-cookie", "logged_in=1")
            .await;
        assert_eq!((reply.outcome(), reply.header("set-cookie")), (expected, None));
        assert_hidden(REAL, &(gateway.line_of(&reply).await, gateway.log(), reply));
    }
}

#[tokio::test]
async fn one_neither_token_reaches_a_log_or_metric_and_the_reference_not_the_app() {
    let app = App::start().await;
    let gateway = app.gateway("log: {level: trace, bodies: 4KiB}\nsessions: {user: {real_header: X-Real}}\nroutes: [{path: /open, auth: none}, {path: /admin, require: {claims: {a: [b]}}}, {path: /, auth: optional}]").await;
    let reference =
        gateway.get("/").reply("reftoken-set", REAL).reply("reftoken-subject", REAL).await.reference();
    for path in ["/", "/open", "/admin", "/open/../admin"] {
        gateway
            .get(path)
            .reference(&reference)
            .cookie(&reference)
            .header("reftoken_ref_token", &reference)
            .await;
    }
    assert_hidden(&reference, &app.received());
    let careless = gateway
        .post(&format!("/{reference}?x={reference}"))
        .reference(&reference)
        .body(reference.clone())
        .await;
    assert!(careless.text().contains(REAL), "the app shows the token in its body");
    gateway.line_of(&careless).await;
    for secret in [REAL, &reference] {
        assert_hidden(secret, &(gateway.log(), gateway.admin("/metrics").await.text()));
    }
}

#[tokio::test]
async fn two_an_owned_header_reaches_the_app_only_from_the_gateway() {
    let app = App::start().await.h2c();
    let config = "sessions: {user: {real_header: X-Real, logout_header: X-Bye}}\nclaim_headers: {X-User: sub, X-Role: role}\nroutes: [{path: /open, auth: none}, {path: /login, auth: optional}]";
    let gateway = app.gateway(config).await;
    let reference = gateway.login_as("ann").await;
    let names = [
        "Reftoken-Real-Token",
        "Reftoken_Real.Token",
        "reftoken-error",
        "X-Real",
        "x_real",
        "X-User",
        "X.USER",
        "x-role",
        "X-Bye",
        "X-Forwarded-For",
        "x_forwarded_host",
        "X-Forwarded-Prefix",
        "X-Real-IP",
        "Forwarded",
        "X_Request_Id",
    ];
    let forged = names.map(|name| (name, "forged"));
    for (path, http2) in [("/open", false), ("/login", true), ("/private", false), ("/private", true)] {
        let reply = gateway
            .post(path)
            .http2(http2)
            .reference(&reference)
            .headers(&forged)
            .trailers(&[&forged[..], &[("kept", "1")]].concat())
            .await;
        assert_eq!(reply.json["trailers"], json!({ "kept": "1" }));
        assert_hidden("forged", &reply.json);
    }
}

#[tokio::test]
async fn two_a_client_cannot_have_our_headers_dropped_as_hop_by_hop() {
    let gateway = App::start().await.gateway("claim_headers: {X-User: sub}").await;
    let ours = ["reftoken-real-token", "x-user", "x-forwarded-for", "x-request-id", "host"];
    let reply = gateway
        .get("/")
        .reference(&gateway.login_as("ann").await)
        .header("connection", ours.join(", "))
        .await;
    assert!(ours.iter().all(|name| reply.saw(name).is_some()), "{reply:?}");
}

#[tokio::test]
async fn three_the_app_sees_no_unverified_bearer_token() {
    let (app, key) = (App::start().await.h2c(), Key::new("ES256", "k"));
    let provider = Provider::start(&key).await;
    let forged = Key::new("ES256", "k").token(json!({ "sub": "root" }));
    let routes =
        "routes: [{path: /open, auth: none}, {path: /login, auth: optional}, {path: /users, accept: [user]}]";
    for verifying in [provider.config(""), provider.config("token_from: [{cookie: jwt}]"), SIGNING.into()] {
        let gateway = app.gateway(&format!("{verifying}\n{routes}")).await;
        let reference = gateway.login("ann").await;
        for before in
            ["Bearer ", "BEARER\t", "Bearer", "Token ", "", "Basic eDp5, Bearer ", "Bearer=", "xxxxxxx"]
        {
            let value = format!("{before}{forged}");
            for path in ["/open", "/login", "/users"] {
                let reply = gateway
                    .post(path)
                    .http2(true)
                    .reference(&reference)
                    .header("authorization", &value)
                    .trailers(&[("authorization", &value)])
                    .await;
                assert_eq!(
                    (reply.saw("authorization"), &reply.json["trailers"]),
                    (None, &json!({})),
                    "{path} {value}"
                );
            }
        }
        assert_eq!(gateway.get("/open").bearer(&forged).bearer(&forged).await.saw("authorization"), None);
        assert_eq!(
            gateway.get("/login").header("authorization", "Basic eDp5").await.saw("authorization"),
            Some("Basic eDp5")
        );
    }
    assert_eq!(
        app.gateway("").await.get("/").bearer("the-apps-own").await.saw("authorization"),
        Some("Bearer the-apps-own")
    );
}

#[tokio::test]
async fn four_an_outage_is_never_taken_for_a_bad_credential() {
    let (app, redis, key) = (App::start().await, Redis::start(&[]).await, Key::new("ES256", "k"));
    let provider = Provider::start(&key).await;
    let routes =
        "routes: [{path: /open, auth: none}, {path: /login, auth: optional}, {path: /, redirect: /login}]";
    let gateway = app
        .gateway(&[&store(&redis.url(), "timeout: 1s"), &provider.config(""), SIGNING, routes].join("\n"))
        .await;
    let (reference, pair) = (gateway.login("ann").await, gateway.issue(json!({ "subject": "ann" })).await);
    let before = app.received().len();

    redis.signal(Signal::STOP);
    provider.served().down = true;
    for path in ["/", "/login"] {
        let page = || gateway.get(path).header("sec-fetch-mode", "navigate");
        let reply = page().cookie(&reference).await;
        assert_eq!(
            (reply.outcome(), reply.header("set-cookie"), reply.header("retry-after")),
            ((503, "store_unavailable"), None, Some("1"))
        );
        assert_eq!(page().bearer(pair.field("access_token")).await.outcome(), (503, "store_unavailable"));
        assert_eq!(
            page().bearer(&Key::new("ES256", "new").token(json!({}))).await.outcome(),
            (503, "keys_unavailable")
        );
    }
    assert_eq!(app.received().len(), before);
    assert_eq!(
        [gateway.get("/open").cookie(&reference).await.status, gateway.admin("/readyz").await.status],
        [200, 200]
    );

    redis.signal(Signal::CONT);
    eventually("the store is back", async || gateway.get("/").cookie(&reference).await.status != 503).await;
    assert!(gateway.knows(&reference).await);
}

#[tokio::test]
async fn five_nothing_is_reported_before_the_store_confirms_it() {
    let redis = Redis::start(&[]).await;
    let gateway =
        App::start().await.gateway(&[&store(&redis.url(), "cache_ttl: 1h"), SIGNING].join("\n")).await;
    let (reference, pair) = (gateway.login_as("ann").await, gateway.issue(json!({ "subject": "ann" })).await);
    // Reads go on working, so only the write itself can fail.
    redis.ask::<()>(&["ACL", "SETUSER", "default", "-eval", "-getdel"]).await;
    for call in [
        gateway.get("/").reply("reftoken-set", "bob"),
        gateway.get("/").cookie(&reference).reply("reftoken-logout", "1"),
        gateway.get("/").cookie(&reference).reply("reftoken-logout", "all"),
        gateway.refresh(pair.field("refresh_token"), &[]),
        gateway.post("/.reftoken/revoke").form(&[("token", pair.field("refresh_token"))]),
        gateway.control("revocations", json!({ "subject": "ann" })),
        gateway.control("tokens", json!({ "subject": "bob" })),
        gateway.control("links", json!({ "purpose": "reset", "subject": "bob" })),
        gateway.control("keys", json!({})),
    ] {
        let reply = call.await;
        assert_eq!(
            (reply.status, reply.header("set-cookie"), reply.header("reftoken-ref-token")),
            (503, None, None),
            "{reply:?}"
        );
    }
}

async fn everything_in(redis: &Redis) -> String {
    let mut copy = Vec::new();
    for key in redis.keys("*").await {
        copy.extend([key.clone().into_bytes(), redis.ask(&["DUMP", &key]).await].concat());
    }
    String::from_utf8_lossy(&copy).into_owned()
}

#[tokio::test]
async fn six_a_copy_of_the_store_holds_nothing_usable() {
    let (app, redis) = (App::start().await, Redis::start(&["rdbcompression no"]).await);
    for url in [redis.url(), "sqlite://store.db".into()] {
        let gateway = app.gateway(&[&store(&url, ""), SIGNING].join("\n")).await;
        let reference = gateway
            .get("/")
            .reply("reftoken-set", REAL)
            .reply("reftoken-subject", "ann@example.com")
            .await
            .reference();
        let first = gateway.issue(json!({ "subject": "ann@example.com", "client_id": "mobile-app", "claims": { "note": REAL } })).await;
        let pair = gateway.refresh(first.field("refresh_token"), &[]).await;
        let link = gateway
            .control("links", json!({ "purpose": "reset", "subject": "ann@example.com", "data": REAL }))
            .await;

        let copy = if url.starts_with("redis") {
            everything_in(&redis).await
        } else {
            gateway.control("backup", Value::Null).await.text()
        };
        assert!(copy.len() > 1000);
        for secret in [
            REAL,
            &reference,
            "ann@example.com",
            "mobile-app",
            "private_key",
            pair.field("access_token"),
            pair.field("refresh_token"),
            link.field("token"),
        ] {
            assert!(!copy.contains(secret), "{secret}");
        }
        for listed in gateway.control("sessions?subject=ann@example.com", Value::Null).await.json["sessions"]
            .as_array()
            .unwrap()
        {
            assert!(!gateway.knows(listed["id"].as_str().unwrap()).await);
        }
    }
}

#[tokio::test]
async fn six_write_access_forges_no_session() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let config = store(&redis.url(), "cache_ttl: 0s");
    let (gateway, forger) =
        (app.gateway(&config).await, app.gateway(&config.replace(SECRET, OTHER_SECRET)).await);
    let login = async |token: &str, ttl: &str| {
        let before = redis.keys("*:r:*").await;
        let reference =
            gateway.get("/").reply("reftoken-set", token).reply("reftoken-ttl", ttl).await.reference();
        (reference, redis.keys("*:r:*").await.into_iter().find(|key| !before.contains(key)).unwrap())
    };
    let ((_, admins_key), (own, own_key)) = (login("admin", "1h").await, login("guest", "1h").await);

    redis.ask::<()>(&["COPY", &admins_key, &own_key, "REPLACE"]).await;
    assert!(!gateway.knows(&own).await, "another's record under one's own reference");
    assert!(!gateway.knows(&forger.login("admin").await).await, "a record made without the secret");
    gateway.logged("does not open").await;

    let (brief, key) = login("guest", "3s").await;
    assert!(redis.ask::<bool>(&["PERSIST", &key]).await);
    eventually("the session ends though its key stays", async || !gateway.knows(&brief).await).await;
}
