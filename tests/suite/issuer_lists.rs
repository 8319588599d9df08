//! A key vouches only for its own issuer, and only for tokens that grant access.

use crate::support::*;

fn announce(provider: &Provider, keys_at: &Provider) {
    provider.served().discovery =
        json!({ "issuer": provider.url, "jwks_uri": format!("{}/keys", keys_at.url) });
}

async fn gateway_for(first: &Provider, second: &Provider) -> Gateway {
    let issuer = format!("issuer: ['{}', '{}']", first.url, second.url);
    App::start()
        .await
        .gateway(&format!("issuers: {{idp: {{{issuer}, audiences: [orders], jwks: {{cooldown: 50ms}}}}}}"))
        .await
}

async fn status(gateway: &Gateway, key: &Key, issuer: &str) -> u16 {
    gateway.get("/").bearer(&key.token(json!({ "iss": issuer }))).await.status
}

#[tokio::test]
async fn two_providers_in_one_list_each_get_their_own_keys() {
    let (first_key, second_key) = (Key::new("ES256", "same"), Key::new("ES256", "same"));
    let (first, second) = (Provider::start(&first_key).await, Provider::start(&second_key).await);
    announce(&first, &first);
    announce(&second, &second);
    let gateway = gateway_for(&first, &second).await;
    for (key, issuer, expected) in [
        (&first_key, &second, 401),
        (&second_key, &first, 401),
        (&first_key, &first, 200),
        (&second_key, &second, 200),
    ] {
        assert_eq!(status(&gateway, key, &issuer.url).await, expected);
    }
}

#[tokio::test]
async fn a_discovery_url_of_the_second_provider_does_not_vouch_for_the_first() {
    let (first_key, second_key) = (Key::new("ES256", "same"), Key::new("ES256", "same"));
    let (first, second) = (Provider::start(&first_key).await, Provider::start(&second_key).await);
    announce(&first, &first);
    announce(&second, &second);
    let discovery_url = format!("{}/.well-known/openid-configuration", second.url);
    let entry =
        json!({ "issuer": [first.url, second.url], "audiences": "any", "discovery_url": discovery_url });
    let gateway = App::start().await.gateway(&format!("issuers: {{idp: {entry}}}")).await;
    assert_eq!(status(&gateway, &second_key, &first.url).await, 401);
    assert_eq!(status(&gateway, &first_key, &first.url).await, 200);
    assert_eq!(status(&gateway, &second_key, &second.url).await, 200);
}

#[tokio::test]
async fn a_url_is_an_alias_until_its_own_keys_are_seen() {
    let (first_key, second_key) = (Key::new("ES256", "a"), Key::new("ES256", "b"));
    let (first, second) = (Provider::start(&first_key).await, Provider::start(&second_key).await);
    announce(&first, &first);
    second.served().down = true;
    let gateway = gateway_for(&first, &second).await;
    let by_first = first_key.token(json!({ "iss": second.url }));
    assert_eq!(gateway.get("/").bearer(&by_first).await.status, 200);
    assert!(gateway.logged("has no discovery document of its own").await.contains("an entry of its own"));

    announce(&second, &second);
    second.served().down = false;
    eventually("its own keys count", async || status(&gateway, &second_key, &second.url).await == 200).await;
    assert_eq!(gateway.get("/").bearer(&by_first).await.status, 401, "the cached verdict is gone too");
}

#[tokio::test]
async fn a_key_that_names_its_issuer_signs_for_no_other() {
    let tenant = |name: &str| format!("https://login.example/{name}/v2.0");
    let (mut of_one, mut of_any) = (Key::new("ES256", "one"), Key::new("ES256", "any"));
    (of_one.jwk["issuer"], of_any.jwk["issuer"]) = (tenant("a").into(), tenant("{tenantid}").into());
    let setup = App::start().await.setup();
    setup.file("keys.json", json!({ "keys": [of_one.jwk, of_any.jwk] }).to_string());
    let issuers = json!([tenant("a"), tenant("b"), "https://other.example"]);
    let gateway = setup
        .start(&format!("issuers: {{idp: {{issuer: {issuers}, audiences: [orders], jwks_file: keys.json}}}}"))
        .await;
    for (key, issuer, expected) in [
        (&of_one, tenant("a"), 200),
        (&of_one, tenant("b"), 401),
        (&of_any, tenant("b"), 200),
        (&of_any, "https://other.example".into(), 401),
    ] {
        assert_eq!(status(&gateway, key, &issuer).await, expected, "{issuer}");
    }
}

#[tokio::test]
async fn ed25519_is_a_name_for_eddsa_and_a_logout_token_opens_nothing() {
    let key = Key::new("EdDSA", "k");
    let provider = Provider::start(&key).await;
    let gateway = App::start().await.gateway(&provider.config("algorithms: [Ed25519]")).await;
    let event = json!({ "events": { "http://schemas.openid.net/event/backchannel-logout": {} } });
    for (header, changes, expected) in [
        (json!({ "alg": "Ed25519" }), json!({}), (200, "")),
        (json!({ "alg": "EdDSA", "typ": "at+jwt" }), json!({}), (200, "")),
        (json!({ "alg": "EdDSA", "typ": "logout+jwt" }), json!({}), (401, "token_malformed")),
        (json!({ "alg": "EdDSA", "typ": "application/Logout+JWT" }), json!({}), (401, "token_malformed")),
        (json!({ "alg": "EdDSA", "typ": "JWT" }), event, (401, "token_malformed")),
    ] {
        let token = key.sign(&header, &claims(changes).to_string());
        assert_eq!(gateway.get("/").bearer(&token).await.outcome(), expected, "{header}");
    }
}

#[tokio::test]
async fn the_entra_recipe_admits_only_what_was_granted() {
    let recipe = include_str!("../../docs/jwt.md").split("### Microsoft Entra ID").nth(1).unwrap();
    let recipe = recipe.split("```").nth(1).unwrap().trim_start_matches("yaml");
    let (key, setup) = (Key::new("RS256", "k"), App::start().await.setup());
    setup.file("keys.json", key.set());
    let gateway =
        setup.start(&recipe.replace("    audiences:", "    jwks_file: keys.json\n    audiences:")).await;
    let (v1, v2) = ("https://sts.windows.net/TENANT_ID/", "https://login.microsoftonline.com/TENANT_ID/v2.0");
    for (claims, expected) in [
        (json!({ "iss": v2, "aud": "API_CLIENT_ID" }), 403),
        (json!({ "iss": v2, "aud": "API_CLIENT_ID", "scp": "access_as_user" }), 200),
        (json!({ "iss": v1, "aud": "api://API_CLIENT_ID", "scp": "access_as_user" }), 200),
    ] {
        assert_eq!(
            gateway.get("/customers").bearer(&key.token(claims.clone())).await.status,
            expected,
            "{claims}"
        );
    }
}
