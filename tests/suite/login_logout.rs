//! Every way in which a session from a provider's login ends.

use crate::support::*;

fn notice(gateway: &Gateway, token: &str) -> Call {
    gateway.post("/.reftoken/backchannel-logout").form(&[("logout_token", token)])
}

#[tokio::test]
async fn ours_the_apps_the_providers_and_the_control_apis_logout_reach_every_replica() {
    let provider = OpenId::start().await;
    on_every_store(&provider.config("", ""), async |a, b| {
        for way in 0..4 {
            let (reference, revoked) =
                (Browser::logged_in(a).await.reference(), provider.calls("/revoke").len());
            assert!(b.knows(&reference).await);
            let reply = match way {
                0 => b.post("/.reftoken/logout").cookie(&reference).await,
                1 => b.logout(&reference).await,
                2 => notice(b, &provider.logout_token(json!({}))).await,
                _ => b.control("revocations", json!({ "subject": "idp:ann" })).await,
            };
            assert!(reply.status < 400 && !a.knows(&reference).await, "{way}: {reply:?}");
            assert_eq!(provider.calls("/revoke").len() - revoked, usize::from(way < 2));
        }
    })
    .await;
}

#[tokio::test]
async fn a_get_only_asks_and_a_post_leads_through_the_provider() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config("after_logout: /bye", "")).await;
    let browser = Browser::logged_in(&gateway).await;
    let reference = browser.reference();
    assert!(browser.step("/.reftoken/logout").await.text().contains(r#"<form method="post""#));
    let foreign = browser.call("POST", "/.reftoken/logout").header("sec-fetch-site", "cross-site").await;
    assert!(foreign.outcome() == (403, "cross_origin") && gateway.knows(&reference).await);

    provider.script().failure = Some(("/revoke", 500, json!({})));
    let reply = browser.keep_cookies(browser.call("POST", "/.reftoken/logout").await);
    let location = reply.header("location").unwrap();
    assert!(reply.status == 303 && location.starts_with(&format!("{}/logout?", provider.url)));
    assert_eq!(parameter(location, "post_logout_redirect_uri"), "http://shop.test/bye");
    assert_eq!(payload_of(&parameter(location, "id_token_hint"))["sub"], "ann");
    assert!(!browser.has_session_cookie() && !gateway.knows(&reference).await);
    let again = browser.call("POST", "/.reftoken/logout").header("sec-fetch-mode", "cors").await;
    let location = again.field("logout_url");
    assert!(location.starts_with(&format!("{}/logout?", provider.url)), "its session may outlast ours");
    assert_eq!([parameter(location, "id_token_hint"), parameter(location, "client_id")], ["", "shop"]);
}

#[tokio::test]
async fn with_two_providers_a_stale_cookie_hides_no_session_and_a_logout_can_name_its_provider() {
    let (a, b) = (OpenId::start().await, OpenId::start().await);
    let config = format!(
        "public_url: {SHOP}\nissuers: {{a: {}, b: {}}}\n\
         sessions: {{old: {{header: false, cookie: {{name: old, set_by: X-Old}}}}, user: {{}}}}\n\
         routes: [{{login: b, accept: [user]}}]",
        a.entry("login: {allow: any, session: old}"),
        b.entry("login: {allow: any, session: user}"),
    );
    let gateway = App::start().await.gateway(&config).await;
    let browser = Browser::logged_in(&gateway).await;
    browser.cookies.borrow_mut().insert("old".into(), "A".repeat(43));
    assert_eq!(browser.call("GET", "/.reftoken/me").await.field("subject"), "b:ann");

    let question = gateway.get("/.reftoken/logout?issuer=b").await.text();
    assert!(question.contains(r#"action="/.reftoken/logout?issuer=b""#), "{question}");
    for (query, start) in [("?issuer=b", b.url.as_str()), ("?issuer=c", SHOP), ("", SHOP)] {
        let reply = gateway.post(&format!("/.reftoken/logout{query}")).await;
        assert!(reply.header("location").unwrap().starts_with(start), "{query}");
    }
}

#[tokio::test]
async fn a_session_that_cannot_be_read_fails_a_logout_token_but_spares_no_other() {
    let (provider, redis) = (OpenId::start().await, Redis::start(&[]).await);
    let gateway =
        App::start().await.gateway(&provider.config("", &store(&redis.url(), "cache_ttl: 0s"))).await;
    Browser::logged_in(&gateway).await;
    // Redis answers a read of a list with an error, as a Cluster does for a shard that is down.
    for key in redis.keys("reftoken:r:*").await {
        redis.ask::<()>(&["DEL", &key]).await;
        redis.ask::<()>(&["RPUSH", &key, "item"]).await;
    }
    let readable = Browser::logged_in(&gateway).await.reference();
    assert_eq!(notice(&gateway, &provider.logout_token(json!({}))).await.status, 503);
    assert!(!gateway.knows(&readable).await);
}

#[tokio::test]
async fn a_logout_that_cannot_lead_through_the_provider_ends_the_session_and_warns() {
    let (provider, app, redis) = (OpenId::start().await, App::start().await, Redis::start(&[]).await);
    let config = provider.config("", &store(&redis.url(), "cache_ttl: 0s"));
    let first = app.gateway(&config).await;
    let reference = Browser::logged_in(&first).await.reference();

    provider.script().failure = Some(("/.well-known", 500, json!({})));
    let second = app.setup().start_unready(&config).await;
    let reply = second.post("/.reftoken/logout").cookie(&reference).await;
    assert_eq!((reply.status, reply.header("location")), (303, Some("http://shop.test/")));
    assert!(!first.knows(&reference).await);
    second.logged("stays logged in at the provider").await;
}

#[tokio::test]
async fn an_id_token_that_is_a_credential_never_reaches_the_browser() {
    let provider = OpenId::start().await;
    let as_bearer = provider.config("", "").replace("login:", "audiences: [orders], login:");
    provider.script().id_claims = json!({ "aud": ["shop", "orders"], "azp": "shop" });
    for config in [provider.config("real_token: id_token", ""), as_bearer] {
        let gateway = App::start().await.gateway(&config).await;
        let reply = Browser::logged_in(&gateway).await.call("POST", "/.reftoken/logout").await;
        let location = reply.header("location").unwrap();
        assert_eq!([parameter(location, "id_token_hint"), parameter(location, "client_id")], ["", "shop"]);
    }
}

#[tokio::test]
async fn a_logout_token_ends_only_what_it_names_and_nothing_later() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config("subject_claim: email", "")).await;
    let log_in = async |sub: &str, sid: &str| {
        provider.script().id_claims = json!({ "sub": sub, "sid": sid });
        Browser::logged_in(&gateway).await.reference()
    };
    let sessions = [
        log_in("ann", "a").await,
        log_in("ann", "b").await,
        log_in("ann", "c").await,
        log_in("bo", "d").await,
    ];
    let alive =
        async || futures_util::future::join_all(sessions.iter().map(|session| gateway.knows(session))).await;
    for (changes, expected) in [
        (json!({ "sub": "bo", "sid": "a" }), [true, true, true, true]),
        (json!({ "iat": now() - 100 }), [true, true, true, true]),
        (json!({ "sub": null, "sid": "a" }), [false, true, true, true]),
        (json!({ "sid": "b", "exp": null }), [false, false, true, true]),
    ] {
        assert_eq!(notice(&gateway, &provider.logout_token(changes.clone())).await.status, 200);
        assert_eq!(alive().await, expected, "{changes}");
    }
    let token = provider.logout_token(json!({}));
    notice(&gateway, &token).await;
    assert_eq!(alive().await, [false, false, false, true]);
    let later = log_in("ann", "a").await;
    assert!(notice(&gateway, &token).await.status == 200 && gateway.knows(&later).await);
}

#[tokio::test]
async fn a_bad_logout_token_is_a_400_and_a_store_that_is_down_a_503() {
    let (provider, mut redis) = (OpenId::start().await, Redis::start(&[]).await);
    let gateway = App::start().await.gateway(&provider.config("", &store(&redis.url(), ""))).await;
    let reference = Browser::logged_in(&gateway).await.reference();
    let payload = provider.logout_token(json!({})).split('.').nth(1).unwrap().to_owned();
    let mut tokens =
        vec![format!("{}.{payload}.", base64url(r#"{"alg":"none"}"#)), "nonsense".into(), String::new()];
    for changes in [
        json!({ "aud": "other" }),
        json!({ "iss": "https://other.example" }),
        json!({ "nonce": "n" }),
        json!({ "events": null }),
        json!({ "events": { "other": {} } }),
        json!({ "sub": null }),
        json!({ "iat": null }),
        json!({ "exp": now() - 600 }),
        json!({ "exp": null, "iat": now() - 600 }),
    ] {
        tokens.push(provider.logout_token(changes));
    }
    for forger in [Key::new("ES256", "first"), Key::hmac("HS256", CLIENT_SECRET.as_bytes())] {
        provider.script().forger = Some(forger);
        tokens.push(provider.logout_token(json!({})));
    }
    for (at, token) in tokens.iter().enumerate() {
        assert_eq!(notice(&gateway, token).await.status, 400, "{at}");
    }
    assert!(gateway.knows(&reference).await);

    provider.script().forger = None;
    redis.kill();
    assert_eq!(notice(&gateway, &provider.logout_token(json!({}))).await.status, 503);
    let ours = gateway.post("/.reftoken/logout").cookie(&reference).await;
    assert_eq!((ours.status, ours.header("set-cookie")), (503, None));
}

#[tokio::test]
async fn a_rate_limit_counts_bad_logout_tokens_and_never_drops_a_good_one() {
    let provider = OpenId::start().await;
    // The login itself uses two of these requests.
    let limits = "limits: {own_endpoints: {requests: 4, per: 1h}}";
    let gateway = App::start().await.gateway(&provider.config("", limits)).await;
    let reference = Browser::logged_in(&gateway).await.reference();
    for _ in 0..5 {
        assert_eq!(notice(&gateway, &provider.logout_token(json!({ "sub": "bo" }))).await.status, 200);
    }
    for expected in [400, 400, 429] {
        assert_eq!(notice(&gateway, "nonsense").await.status, expected);
    }
    assert_eq!(notice(&gateway, &provider.logout_token(json!({}))).await.status, 200);
    assert!(!gateway.knows(&reference).await);
}
