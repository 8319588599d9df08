//! What a provider answers at a login, and who is let in on it.

use crate::support::*;

/// The status that a new browser's login ends with.
async fn outcome(gateway: &Gateway) -> u16 {
    let browser = Browser::new(gateway);
    let reply = browser.visit("/").await;
    assert_eq!(reply.status == 200, browser.has_session_cookie(), "{reply:?}");
    reply.status
}

#[tokio::test]
async fn an_id_token_must_be_this_providers_for_this_client_and_this_login() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config("userinfo: true", "")).await;
    for (claims, expected) in [
        (json!({ "iss": "https://other.example" }), 400),
        (json!({ "aud": "other" }), 400),
        (json!({ "azp": "other" }), 400),
        (json!({ "aud": ["shop", "other"] }), 400),
        (json!({ "aud": ["shop", "other"], "azp": "shop" }), 200),
        (json!({ "nonce": "other" }), 400),
        (json!({ "nonce": null }), 400),
        (json!({ "sub": null }), 400),
        (json!({ "sub": "bo" }), 400),
        (json!({ "iat": null }), 400),
        (json!({ "iat": now() + 600 }), 400),
        (json!({ "exp": now() - 600 }), 400),
        (json!({}), 200),
    ] {
        provider.script().id_claims = claims.clone();
        assert_eq!(outcome(&gateway).await, expected, "{claims}");
    }
    for forger in [Key::new("ES256", "first"), Key::hmac("HS256", CLIENT_SECRET.as_bytes())] {
        provider.script().forger = Some(forger);
        assert_eq!(outcome(&gateway).await, 400);
    }
    provider.script().forger = None;
    for kid in ["second", "third", "third"] {
        provider.script().key = Key::new("ES256", kid);
        assert_eq!(outcome(&gateway).await, 200, "a key that is a moment old");
    }
    assert!(Browser::new(&gateway).visit("/").await.real_token().unwrap().contains(r#""phone":"123""#));
}

#[tokio::test]
async fn token_answers_work_as_providers_write_them_and_fail_cleanly() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config("real_token: access_token", "")).await;
    let large = "x".repeat(20_000);
    provider.script().id_claims = json!({ "email": null, "groups": large });
    for (answer, expected) in [
        (json!({ "expires_in": "600" }), 200),
        (json!({ "expires_in": 0, "refresh_token": null }), 200),
        (json!({ "expires_in": -1, "refresh_token": null }), 200),
        (json!({ "expires_in": -5, "refresh_token": null }), 400),
        (json!({ "expires_in": null, "token_type": "bearer" }), 200),
        (json!({ "access_token": "eyJ.not.json", "refresh_token": large }), 200),
        (json!({ "access_token": large }), 200),
        (json!({ "access_token": "x".repeat(40_000) }), 400),
        (json!({ "access_token": "a\r\nX: 1" }), 400),
        (json!({ "error": "bad_verification_code" }), 400),
        (json!({ "access_token": null }), 400),
        (json!({ "id_token": null }), 400),
        (json!({ "padding": "x".repeat(2 << 20) }), 503),
    ] {
        provider.script().token_answer = answer.clone();
        assert_eq!(outcome(&gateway).await, expected, "{:.60}", answer.to_string());
    }
    for (status, expected) in [(500, 503), (429, 503), (307, 503), (401, 400)] {
        provider.script().failure = Some(("/token", status, json!({ "error": "invalid_client" })));
        assert_eq!(outcome(&gateway).await, expected, "{status}");
    }
    assert!(provider.calls("/elsewhere").is_empty());
}

#[tokio::test]
async fn neither_a_quoted_client_secret_nor_a_token_among_the_claims_gets_out() {
    let provider = OpenId::start().await;
    let gateway = App::start().await.gateway(&provider.config("", "")).await;
    provider.script().id_claims = json!({ "_claim_sources": { "src1": { "access_token": "for-the-app" } } });
    let me = Browser::logged_in(&gateway).await.call("GET", "/.reftoken/me").await;
    assert!(me.text().contains("ann@shop.example") && !me.text().contains("for-the-app"), "{me:?}");

    let quoting =
        json!({ "error": "invalid_client", "error_description": format!("{CLIENT_SECRET} is wrong") });
    provider.script().failure = Some(("/token", 401, quoting));
    assert_eq!(outcome(&gateway).await, 400);
    gateway.logged(" is wrong").await;
    assert!(!gateway.log().contains(CLIENT_SECRET));
}

#[tokio::test]
async fn allow_needs_a_verified_address_in_the_whole_domain_and_every_claim() {
    let provider = OpenId::start().await;
    let config = provider.config("allow: {email_domains: [Shop.example], claims: {groups: [staff]}}", "");
    let gateway = App::start().await.gateway(&config).await;
    for (changes, expected) in [
        (json!({ "email": "Ann@SHOP.EXAMPLE" }), 200),
        (json!({ "email_verified": "true" }), 200),
        (json!({ "email_verified": false }), 403),
        (json!({ "email_verified": null }), 403),
        (json!({ "email": "ann@evilshop.example" }), 403),
        (json!({ "email": "ann@sub.shop.example" }), 403),
        (json!({ "email": "ann@shop.example@evil.example" }), 403),
        (json!({ "groups": ["guests"] }), 403),
        (json!({ "groups": null, "_claim_names": { "groups": "src1" } }), 403),
    ] {
        let mut claims = json!({ "groups": ["staff"] });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        provider.script().id_claims = claims;
        assert_eq!(outcome(&gateway).await, expected, "{changes}");
    }
    gateway.logged("group overage").await;

    provider.script().id_claims = json!({ "groups": ["staff"] });
    let reference = Browser::logged_in(&gateway).await.reference();
    assert!(gateway.reload(&config.replace("staff", "admins")).await && !gateway.knows(&reference).await);
}

#[tokio::test]
async fn an_id_token_cannot_vouch_for_an_address_from_userinfo() {
    let provider = OpenId::start().await;
    let config = provider.config("allow: {email_domains: [shop.example]}, userinfo: true", "");
    let gateway = App::start().await.gateway(&config).await;
    provider.script().id_claims = json!({ "email": null, "email_verified": true });
    for (is_verified, expected) in [(true, 200), (false, 403)] {
        provider.script().userinfo = json!({ "email": "ann@shop.example", "email_verified": is_verified });
        assert_eq!(outcome(&gateway).await, expected);
    }
}

#[tokio::test]
async fn a_plain_oauth_provider_is_known_by_userinfo_alone() {
    let provider = OpenId::start().await;
    provider.script().userinfo = json!({ "sub": null, "id": 583231, "acr": "mfa" });
    provider.script().token_answer =
        json!({ "id_token": null, "refresh_token": null, "expires_in": null, "scope": "repo,user" });
    let endpoints =
        format!("authorization: '{0}/authorize', token: '{0}/token', userinfo: '{0}/userinfo'", provider.url);
    let entry = format!(
        "client: {{id: shop, secret: s, auth: post}}, endpoints: {{{endpoints}}}, login: {{allow: any, scopes: [user], subject_claim: id}}"
    );
    let routes = "routes: [{login: hub, require: {scopes: [repo]}}]";
    let gateway = App::start()
        .await
        .gateway(&format!("public_url: {SHOP}\nissuers: {{hub: {{{entry}}}}}\n{routes}"))
        .await;
    let me = Browser::logged_in(&gateway).await.call("GET", "/.reftoken/me").await;
    assert_eq!((me.field("subject"), &me.json["claims"]["acr"]), ("hub:583231", &Value::Null));
    assert_eq!(provider.calls("/token")[0]["client_secret"], "s");
    assert!(provider.calls("/.well-known/openid-configuration").is_empty());
}

#[tokio::test]
async fn discovery_can_be_elsewhere_incomplete_and_demand_pushed_requests() {
    let (provider, setup) = (OpenId::start().await, App::start().await.setup());
    provider.script().discovery = json!({ "issuer": "https://idp.example", "token_endpoint": null, "require_pushed_authorization_requests": true });
    provider.script().id_claims = json!({ "iss": "https://idp.example" });
    let entry = format!(
        "issuer: 'https://idp.example', discovery_url: '{0}/.well-known/openid-configuration', endpoints: {{token: '{0}/token'}}, \
         client: {{id: shop, assertion_file: assertion}}, login: {{allow: any}}",
        provider.url
    );
    let gateway = setup
        .file("assertion", "first\n")
        .start(&format!("public_url: {SHOP}\nissuers: {{idp: {{{entry}}}}}"))
        .await;
    let browser = Browser::new(&gateway);
    let callback = browser.until("/", "callback").await;
    setup.file("assertion", "second\n");
    assert_eq!(
        browser
            .visit(&format!("{}&iss=https://idp.example", callback.split("&iss=").next().unwrap()))
            .await
            .status,
        200
    );
    assert_eq!(provider.calls("/authorize")[0].len(), 2, "only client_id and request_uri");
    assert_eq!(
        ["/push", "/token"].map(|path| provider.calls(path)[0]["client_assertion"].clone()),
        ["first", "second"]
    );
}

#[tokio::test]
async fn a_login_alone_accepts_no_bearer_token_and_lets_none_through() {
    let provider = OpenId::start().await;
    let routes = "routes: [{path: /open, auth: optional}, {login: idp}]";
    let gateway = App::start().await.gateway(&provider.config("real_token: id_token", routes)).await;
    let id_token = Browser::new(&gateway).visit("/").await.real_token().unwrap().to_owned();
    assert_eq!(gateway.get("/").bearer(&id_token).await.outcome(), (401, "token_missing"));
    assert_eq!(gateway.get("/open").bearer(&id_token).await.saw("authorization"), None);
}
