//! Opaque tokens that their provider vouches for, and the metadata by which clients find that provider.

use futures_util::future::join_all;

use crate::support::*;

fn active(changes: Value) -> Value {
    let mut answer =
        json!({ "active": true, "aud": "orders", "sub": "ann", "scope": "read", "exp": now() + 600 });
    answer.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    answer
}

async fn start(settings: &str, rest: &str) -> (OpenId, Gateway) {
    let provider = OpenId::start().await;
    provider.script().opaque_tokens = json!({ "an-opaque-token-of-anns": active(json!({})) });
    let entry = provider.entry(&format!("audiences: [orders], introspection: {{{settings}}}"));
    let gateway = App::start().await.gateway(&format!("issuers: {{idp: {entry}}}\n{rest}")).await;
    (provider, gateway)
}

const TOKEN: &str = "an-opaque-token-of-anns";

#[tokio::test]
async fn one_call_serves_all_waiters_and_each_route_judges_the_claims() {
    let routes =
        "routes: [{path: /write, require: {scopes: [write]}}, {path: /signed, forward: signed}, {path: /}]";
    let (provider, gateway) =
        start("", &format!("{SIGNING}\nclaim_headers: {{X-User: sub}}\n{routes}\nlog: {{bodies: 4096}}"))
            .await;
    provider.script().delay = 100;
    let replies =
        join_all((0..10).map(|_| gateway.get("/").bearer(TOKEN).header("x_user", "root").into_future()))
            .await;
    for reply in &replies {
        assert_eq!(
            [reply.saw("authorization"), reply.saw("x-user"), reply.saw("x_user")],
            [Some(&*format!("Bearer {TOKEN}")), Some("ann"), None]
        );
    }
    let refused = gateway.get("/write").bearer(TOKEN).await;
    assert_eq!(
        refused.header("www-authenticate"),
        Some(r#"Bearer realm="reftoken", error="insufficient_scope", scope="write""#)
    );
    let signed = gateway.get("/signed").bearer(TOKEN).await;
    let claims = payload_of(signed.saw("authorization").unwrap());
    assert_eq!(json!([claims["sub"], claims["reftoken_source"]]), json!(["ann", "idp"]));
    assert_eq!(provider.calls("/introspect").len(), 1);
    assert!(gateway.line_of(&signed).await["subject"] == "ann" && !gateway.log().contains(TOKEN));
}

#[tokio::test]
async fn only_an_active_access_token_for_this_audience_passes() {
    let (provider, gateway) =
        start("cache_ttl: 0s", "routes: [{path: /open, auth: optional}, {path: /}]").await;
    for (changes, expected) in [
        (json!({ "active": false }), (401, "token_inactive")),
        (json!({ "aud": null }), (401, "token_inactive")),
        (json!({ "token_use": "refresh_token", "token_type": "Bearer" }), (401, "token_inactive")),
        (json!({ "typ": "Offline" }), (401, "token_inactive")),
        (json!({ "aud": null, "token_type": "Bearer" }), (401, "audience_mismatch")),
        (json!({ "aud": ["billing"] }), (401, "audience_mismatch")),
        (json!({ "iss": "https://other.example" }), (401, "issuer_unknown")),
        (json!({ "exp": now() - 1 }), (401, "token_expired")),
        (json!({ "active": "true" }), (503, "provider_unavailable")),
        (json!({ "exp": null, "iss": provider.url }), (200, "")),
        (json!({ "nbf": null, "iat": null, "iss": null, "token_type": null }), (200, "")),
    ] {
        provider.script().opaque_tokens[TOKEN] = active(changes.clone());
        assert_eq!(gateway.get("/").bearer(TOKEN).await.outcome(), expected, "{changes}");
    }
    for (value, passes) in [("made-up", false), ("Token made-up", false), ("Basic YTpi", true)] {
        assert_eq!(
            gateway.get("/open").header("authorization", value).await.saw("authorization").is_some(),
            passes
        );
    }
    let anonymous = gateway.get("/open").bearer("made-up").await;
    assert_eq!(
        [anonymous.saw("authorization"), anonymous.saw("reftoken-error")],
        [None, Some("token_inactive")]
    );
}

#[tokio::test]
async fn an_outage_is_a_503_that_is_not_cached_and_a_refusal_is() {
    let (provider, gateway) = start("", "routes: [{auth: optional}]").await;
    for status in [500, 401, 400, 307] {
        provider.script().failure =
            Some(("/introspect", status, json!({ "error": "invalid_client", "error_description": TOKEN })));
        let reply = gateway.get("/").bearer(TOKEN).await;
        assert_eq!(reply.outcome(), (503, "provider_unavailable"));
        assert!(!gateway.line_of(&reply).await.to_string().contains(TOKEN));
    }
    provider.script().failure = None;
    assert!(gateway.get("/").bearer(TOKEN).await.saw("authorization").is_some());
    for _ in 0..5 {
        gateway.get("/").bearer("made-up").await;
    }
    assert_eq!(provider.calls("/introspect").len(), 6);
}

#[tokio::test]
async fn a_revoked_token_stops_and_its_websocket_closes() {
    let (provider, gateway) = start("cache_ttl: 200ms", "store: {cache_ttl: 200ms}").await;
    let (socket, _) = Raw::websocket(&gateway.address, &format!("Authorization: Bearer {TOKEN}\r\n")).await;
    provider.script().opaque_tokens = json!({});
    pause(210).await;
    assert_eq!(gateway.get("/").bearer(TOKEN).await.outcome(), (401, "token_inactive"));
    assert_eq!(socket.rest().await, "");
}

#[tokio::test]
async fn a_token_is_shown_to_one_provider_at_most() {
    let providers = [OpenId::start().await, OpenId::start().await, OpenId::start().await];
    let entry = |at: usize, settings| {
        providers[at].entry(&format!("audiences: [orders], introspection: {{{settings}}}"))
    };
    let config = format!(
        "issuers: {{ory: {}, a: {}, b: {}}}\nsessions: {{keys: {{prefix: shop, header: {{name: Authorization}}}}}}\n\
         routes: [{{path: /a, accept: [ory, a]}}, {{path: /only, accept: [a]}}, {{path: /}}]",
        entry(0, "prefix: ory_at_"),
        entry(1, ""),
        entry(2, "")
    );
    let gateway = App::start().await.gateway(&config).await;
    let jwt = Key::new("ES256", "k").token(json!({}));
    for (path, token) in [
        ("/", "ory_at_1"),
        ("/a", "plain-1"),
        ("/", "plain-2"),
        ("/only", "ory_at_2"),
        ("/a", "shop_mistyped"),
        ("/a", "rtr_own"),
        ("/a", &jwt),
    ] {
        assert_eq!(gateway.get(path).bearer(token).await.status, 401);
    }
    let asked = providers.each_ref().map(|provider| {
        provider.calls("/introspect").iter().map(|call| call["token"].clone()).collect::<Vec<_>>().join(" ")
    });
    assert_eq!(asked, ["ory_at_1", "plain-1", ""]);
    gateway.logged("none is asked").await;

    let shared = config.replace("prefix: shop, ", "");
    assert!(gateway.setup.check(&shared).await.1.contains("give one of the two a `prefix`"));
}

#[tokio::test]
async fn a_flood_of_made_up_tokens_is_capped_and_spares_known_callers() {
    let (provider, gateway) = start("cache_ttl: 1ms", "").await;
    assert_eq!(gateway.get("/").bearer(TOKEN).await.status, 200);
    provider.script().delay = 3500;
    let flood =
        join_all((0..100).map(|number| gateway.get("/").bearer(&format!("made-up-{number}")).into_future()));
    let known = async {
        eventually("the calls are used up", async || provider.calls("/introspect").len() > 64).await;
        gateway.get("/").bearer(TOKEN).await
    };
    let (flood, known) = tokio::join!(flood, known);
    assert_eq!((flood.iter().filter(|reply| reply.status == 503).count(), known.status), (36, 200));
}

#[tokio::test]
async fn a_resource_publishes_its_metadata_and_names_it_in_challenges() {
    let (provider, gateway) = start("", "routes: [{path: /mcp, resource: 'https://shop.example/mcp', require: {scopes: [tools]}}, {auth: none}]").await;
    let path = "/.well-known/oauth-protected-resource/mcp";
    let metadata = gateway.get(path).await;
    assert_eq!(
        metadata.json,
        json!({ "resource": "https://shop.example/mcp", "authorization_servers": [provider.url], "scopes_supported": ["tools"], "bearer_methods_supported": ["header"] })
    );
    assert_eq!(metadata.header("access-control-allow-origin"), Some("*"));
    let ending = format!(r#"scope="tools", resource_metadata="https://shop.example{path}""#);
    for call in
        [gateway.get("/mcp"), gateway.get("/mcp").bearer("made-up"), gateway.get("/mcp").bearer(TOKEN)]
    {
        assert!(call.await.header("www-authenticate").unwrap().ends_with(&ending));
    }
    assert_eq!(gateway.get(&format!("{path}/other")).await.field("target"), format!("{path}/other"));
}
