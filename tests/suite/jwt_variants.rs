//! JWTs as they really come: of many tenants, under other schemes, in a subprotocol, from Kubernetes.

use crate::support::*;

#[tokio::test]
async fn a_tenant_must_be_listed_and_be_the_tokens_own() {
    let (key, app) = (Key::new("ES256", "k"), App::start().await);
    let provider = Provider::start(&key).await;
    let config = |tenants| provider.config(tenants).replace(ISSUER, "https://login.example/{tenantid}/v2.0");
    let (listed, open) =
        (app.gateway(&config("tenants: [a]")).await, app.gateway(&config("tenants: any")).await);
    for (tenant, tid, expected) in [
        ("a", json!("a"), [200, 200]),
        ("b", json!("b"), [401, 200]),
        ("b", json!("a"), [401, 401]),
        ("a", Value::Null, [401, 401]),
        ("a/b", json!("a/b"), [401, 401]),
        ("{tenantid}", json!("{tenantid}"), [401, 401]),
    ] {
        let token = key.token(json!({ "iss": format!("https://login.example/{tenant}/v2.0"), "tid": tid }));
        assert_eq!(
            [listed.get("/").bearer(&token).await.status, open.get("/").bearer(&token).await.status],
            expected,
            "{tenant}"
        );
    }
    assert!(app.setup().check(&config("")).await.1.contains("tenants: is missing"));
}

#[tokio::test]
async fn other_schemes_are_read_and_the_app_gets_bearer() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let places = "token_from: [{header: Authorization, scheme: JWT}, {header: Authorization, scheme: none}, {header: X-Token, scheme: Token}]";
    let gateway = App::start()
        .await
        .gateway(&format!("{}\nroutes: [{{auth: optional}}]", provider.config(places)))
        .await;
    let (good, forged) = (key.token(json!({})), Key::new("ES256", "k").token(json!({})));
    for (name, value, is_read) in [
        ("authorization", "jwt  @", true),
        ("authorization", "@", true),
        ("x-token", "Token @", true),
        ("authorization", "Bearer @", false),
        ("x-token", "@", false),
    ] {
        let reply = gateway.get("/").header(name, value.replace('@', &good)).await;
        assert_eq!(
            reply.saw("authorization").map(str::to_owned),
            is_read.then(|| format!("Bearer {good}")),
            "{value}"
        );
        assert!(!gateway.get("/").header(name, value.replace('@', &forged)).await.text().contains(&forged));
    }
    assert_eq!(
        gateway.get("/").header("authorization", "Basic YTpi").await.saw("authorization"),
        Some("Basic YTpi")
    );
}

#[tokio::test]
async fn a_subprotocol_token_is_removed_and_the_handshake_stays_valid() {
    let (key, app) = (Key::new("ES256", "k"), App::start().await);
    let provider = Provider::start(&key).await;
    let config = format!(
        "{}\nroutes: [{{path: /open, auth: none}}, {{path: /}}]",
        provider.config("token_from: [{subprotocol: bearer.}]")
    );
    let (gateway, token) = (app.gateway(&config).await, key.token(json!({})));
    let (_, head) =
        Raw::websocket(&gateway.address, &format!("Sec-WebSocket-Protocol: bearer.{token}\r\n")).await;
    assert!(
        head.starts_with("HTTP/1.1 101") && head.contains(&format!("sec-websocket-protocol: bearer.{token}")),
        "{head}"
    );
    assert_eq!(gateway.get("/").header("sec-websocket-protocol", "bearer.forged").await.status, 401);
    for (sent, left) in
        [("chat, bearer.@,v2", Some("chat, v2")), ("BEARER.@", None), ("chat bearer.@, v2", Some("v2"))]
    {
        let reply = gateway.get("/open").header("sec-websocket-protocol", sent.replace('@', &token)).await;
        assert_eq!(reply.saw("sec-websocket-protocol"), left);
    }
    let misspelt = gateway.get("/open").header("sec_websocket_protocol", "bearer.forged").await;
    assert_eq!((misspelt.status, misspelt.saw("sec_websocket_protocol")), (200, None));
}

#[tokio::test]
async fn types_and_words_are_required() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let config = format!(
        "{}\nroutes: [{{require: {{words: {{roles: [editor, owner]}}}}}}]",
        provider.config("types: [at+jwt]")
    );
    let gateway = App::start().await.gateway(&config).await;
    for (kind, roles, expected) in [
        (json!("at+jwt"), json!("viewer editor"), 200),
        (json!("application/AT+JWT"), json!(["a", "b owner"]), 200),
        (json!("at+jwt"), json!("viewer editors"), 403),
        (json!("at+jwt"), Value::Null, 403),
        (json!("JWT"), json!("editor"), 401),
        (Value::Null, json!("editor"), 401),
    ] {
        let token =
            key.sign(&json!({ "alg": "ES256", "typ": kind }), &claims(json!({ "roles": roles })).to_string());
        let reply = gateway.get("/").bearer(&token).await;
        assert_eq!(
            (reply.status, reply.header("www-authenticate").is_some()),
            (expected, expected == 401),
            "{kind} {roles}"
        );
    }
}

#[tokio::test]
async fn the_token_for_fetching_keys_is_read_each_time_and_stays_with_its_origin() {
    let (key, setup) = (Key::new("ES256", "k"), App::start().await.setup());
    let (provider, elsewhere) = (Provider::start(&key).await, Provider::start(&key).await);
    let jwks = "jwks: {bearer_token_file: token, refresh: 50ms}";
    let _gateway = setup.file("token", "first\n").start(&provider.config(jwks)).await;
    assert_eq!(provider.served().fetches[0]["authorization"], "Bearer first");
    setup.file("token", "second");
    eventually("the new token is sent", async || {
        provider.served().fetches.last().unwrap()["authorization"] == "Bearer second"
    })
    .await;

    provider.served().discovery =
        json!({ "issuer": provider.url, "jwks_uri": format!("{}/keys", elsewhere.url) });
    let _gateway = setup
        .start(&format!("issuers: {{idp: {{issuer: '{}', audiences: any, {jwks}}}}}", provider.url))
        .await;
    assert!(!elsewhere.served().fetches[0].contains_key("authorization"));
}
