//! Verifying a JWT: algorithms, claims, and where it is found.

use crate::support::*;

/// A gateway with `keys` in a file as issuer `idp`, which has `settings`, beside `more` configuration.
async fn trusting(keys: &[&Value], settings: &str, more: &str) -> Gateway {
    let config = format!(
        "issuers: {{idp: {{issuer: ['{ISSUER}', idp.example], audiences: [orders, billing], jwks_file: keys.json, {settings}}}}}\n{more}"
    );
    App::start().await.setup().file("keys.json", json!({ "keys": keys }).to_string()).start(&config).await
}

async fn code(gateway: &Gateway, token: &str) -> String {
    let reply = gateway.get("/").bearer(token).await;
    assert_eq!(reply.status == 200, reply.outcome().1.is_empty(), "{reply:?}");
    reply.outcome().1.to_owned()
}

#[tokio::test]
async fn every_algorithm_verifies_and_notices_a_changed_payload() {
    let secret = "s".repeat(64);
    let public = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"]
        .map(|name| Key::new(name, name));
    let shared = ["HS256", "HS384", "HS512"].map(|name| Key::hmac(name, secret.as_bytes()));
    let by_keys = trusting(&public.each_ref().map(|key| &key.jwk), "", "").await;
    let by_secret =
        App::start().await.gateway(&format!("issuers: {{idp: {{audiences: any, secret: {secret}}}}}")).await;
    for (gateway, key) in
        public.iter().map(|key| (&by_keys, key)).chain(shared.iter().map(|key| (&by_secret, key)))
    {
        let (token, other) = (key.token(json!({})), key.token(json!({ "sub": "root" })));
        assert_eq!(
            gateway.get("/").bearer(&token).await.saw("authorization").unwrap(),
            format!("Bearer {token}"),
            "{}",
            key.algorithm
        );
        let spliced = format!("{}.{}", other.rsplit_once('.').unwrap().0, token.rsplit_once('.').unwrap().1);
        assert_eq!(code(gateway, &spliced).await, "signature_invalid", "{}", key.algorithm);
    }
}

#[tokio::test]
async fn each_claim_is_checked() {
    let key = Key::new("ES256", "k");
    let gateway = trusting(&[&key.jwk], "leeway: 5m, max_age: 1h", "").await;
    for (changes, expected) in [
        (json!({ "aud": ["other", "billing"], "iss": "idp.example" }), ""),
        (json!({ "exp": now() as f64 + 600.5 }), ""),
        (json!({ "exp": 1e30 }), ""),
        (json!({ "exp": now() - 100, "nbf": now() + 100, "iat": now() + 100 }), ""),
        (json!({ "exp": now() - 400 }), "token_expired"),
        (json!({ "exp": -1 }), "token_expired"),
        (json!({ "exp": null }), "token_malformed"),
        (json!({ "exp": "99999999999" }), "token_malformed"),
        (json!({ "nbf": "0" }), "token_malformed"),
        (json!({ "nbf": now() + 500 }), "token_not_yet_valid"),
        (json!({ "iat": now() + 500 }), "token_not_yet_valid"),
        (json!({ "iat": now() - 4000 }), "token_too_old"),
        (json!({ "iat": null }), "token_malformed"),
        (json!({ "aud": "orders2" }), "audience_mismatch"),
        (json!({ "aud": [] }), "audience_mismatch"),
        (json!({ "aud": null }), "audience_mismatch"),
        (json!({ "iss": "https://idp.example/" }), "issuer_unknown"),
        (json!({ "iss": [ISSUER] }), "issuer_unknown"),
        (json!({ "iss": null }), "issuer_unknown"),
    ] {
        assert_eq!(code(&gateway, &key.token(changes.clone())).await, expected, "{changes}");
    }
    let cognito = trusting(&[&key.jwk], "audience_claim: client_id", "").await;
    assert_eq!(code(&cognito, &key.token(json!({ "aud": null, "client_id": "orders" }))).await, "");
    assert_eq!(code(&cognito, &key.token(json!({}))).await, "audience_mismatch");
}

#[tokio::test]
async fn a_token_chooses_neither_its_key_nor_its_algorithm() {
    let (mut key, stranger) = (Key::new("RS256", "k"), Key::new("ES256", "theirs"));
    key.jwk["alg"] = "RS256".into();
    let (planted, their_provider) = (Key::hmac("HS256", &[7; 32]), Provider::start(&stranger).await);
    let gateway = trusting(&[&key.jwk, &planted.jwk], "", "").await;
    let payload = claims(json!({})).to_string();
    let pointing = json!({ "alg": "ES256", "kid": "theirs", "jwk": stranger.jwk, "jku": format!("{}/keys", their_provider.url), "x5u": format!("{}/keys", their_provider.url) });
    for (token, expected) in [
        (format!("{}.{}.", base64url(r#"{"alg":"none"}"#), base64url(&payload)), "algorithm_refused"),
        (
            Key::hmac("HS256", key.jwk["n"].as_str().unwrap().as_bytes())
                .sign(&json!({ "alg": "HS256", "kid": "k" }), &payload),
            "algorithm_refused",
        ),
        (planted.token(json!({})), "algorithm_refused"),
        (Key::new("PS256", "k").token(json!({})), "algorithm_refused"),
        (stranger.sign(&pointing, &payload), "key_unknown"),
        (key.sign(&json!({ "alg": "RS256", "crit": ["b64"], "b64": false }), &payload), "token_malformed"),
        (key.sign(&json!({ "alg": "RS256" }), "[]"), "token_malformed"),
        (key.token(json!({})) + "=", "signature_invalid"),
        (key.token(json!({})) + ".a.b", "token_malformed"),
        ("opaque".into(), "token_malformed"),
    ] {
        assert_eq!(code(&gateway, &token).await, expected, "{token}");
    }
    assert_eq!(their_provider.fetches(), 0);
    assert_eq!(
        code(&trusting(&[&key.jwk, &stranger.jwk], "algorithms: [ES256]", "").await, &key.token(json!({})))
            .await,
        "algorithm_refused"
    );
}

#[tokio::test]
async fn keys_load_as_providers_publish_them() {
    use base64::Engine;
    use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
    let respelt = |mut key: Key, member: &str| {
        let bytes = URL_SAFE_NO_PAD.decode(key.jwk[member].as_str().unwrap()).unwrap();
        key.jwk[member] = STANDARD.encode([&[0][..], &bytes].concat()).into();
        key
    };
    let (rsa, ec, twin) = (
        respelt(Key::new("RS256", "rsa"), "n"),
        respelt(Key::new("ES256", "twin"), "x"),
        Key::new("ES256", "twin"),
    );
    let mut encrypting = Key::new("ES256", "enc");
    encrypting.jwk["use"] = "enc".into();
    let odd = [
        json!({ "kty": "AKP", "kid": "new" }),
        json!({ "kty": "RSA", "n": "AQAB", "e": "AQAB" }),
        json!("text"),
    ];
    let gateway =
        trusting(&[&odd[0], &encrypting.jwk, &odd[1], &rsa.jwk, &odd[2], &ec.jwk, &twin.jwk], "", "").await;
    for token in [
        rsa.token(json!({})),
        ec.token(json!({})),
        twin.token(json!({})),
        twin.sign(&json!({ "alg": "ES256" }), &claims(json!({})).to_string()),
    ] {
        assert_eq!(code(&gateway, &token).await, "");
    }
    assert_eq!(code(&gateway, &encrypting.token(json!({}))).await, "key_unknown");
    assert_eq!(
        (
            gateway.metric(r#"reftoken_jwks_keys{issuer="idp"}"#).await,
            gateway.log().matches("key skipped").count()
        ),
        (3.0, 4)
    );
}

#[tokio::test]
async fn a_key_vouches_only_for_its_own_issuer_and_routes() {
    let (a, b) = (Key::new("ES256", "same"), Key::new("ES256", "same"));
    let config = "
issuers:
  a: {issuer: a, audiences: [orders], jwks_file: a.json}
  b: {issuer: b, audiences: [orders], jwks_file: b.json}
  b-admin: {issuer: b, audiences: [admin], jwks_file: b.json}
routes: [{path: /a, accept: [a]}]";
    let gateway =
        App::start().await.setup().file("a.json", a.set()).file("b.json", b.set()).start(config).await;
    let of_b = b.token(json!({ "iss": "b" }));
    assert_eq!(
        [code(&gateway, &a.token(json!({ "iss": "a" }))).await, code(&gateway, &of_b).await],
        ["", ""]
    );
    assert_eq!(code(&gateway, &b.token(json!({ "iss": "b", "aud": "admin" }))).await, "");
    assert_eq!(code(&gateway, &a.token(json!({ "iss": "b" }))).await, "signature_invalid");
    assert_eq!(
        gateway.get("/a").bearer(&of_b).await.outcome(),
        (401, "issuer_unknown"),
        "though it is cached for b"
    );
}

#[tokio::test]
async fn a_token_is_found_in_its_places_and_always_forwarded_as_bearer() {
    let key = Key::new("ES256", "k");
    let gateway = trusting(
        &[&key.jwk],
        "token_from: [{header: Authorization}, {header: X-Token}, {cookie: jwt}, {query: access}]",
        "",
    )
    .await;
    let token = key.token(json!({}));
    for call in [
        gateway
            .get("/?a=%2f&b")
            .header("authorization", format!("bearer  {token}"))
            .header("x-token", "loses"),
        gateway.get("/?a=%2f&b").header("x-token", &token).header("cookie", "jwt=loses"),
        gateway.get("/?a=%2f&access=loses&b").header("cookie", format!("jwt={token}")),
        gateway.get(&format!("/?a=%2f&acc%65ss={token}&b")),
    ] {
        let reply = call.await;
        assert_eq!(
            (reply.saw("authorization").unwrap(), reply.field("target")),
            (&*format!("Bearer {token}"), "/?a=%2f&b")
        );
        assert_eq!(
            (reply.saw("x-token"), reply.saw("cookie"), &gateway.line_of(&reply).await["query"]),
            (None, None, &json!("a=%2f&b"))
        );
    }
    assert_eq!(
        gateway.get(&format!("/?access={token}&access=x")).await.outcome(),
        (400, "ambiguous_credentials")
    );
    assert_eq!(
        gateway
            .post("/")
            .header("cookie", format!("jwt={token}"))
            .header("sec-fetch-site", "cross-site")
            .await
            .outcome(),
        (403, "cross_origin")
    );
}

#[tokio::test]
async fn a_large_token_works_over_both_protocols() {
    let (key, app) = (Key::new("RS256", "k"), App::start().await);
    let provider = Provider::start(&key).await;
    let groups: Vec<_> = (0..150).map(|number| format!("{number:0100}")).collect();
    let token = key.token(json!({ "groups": groups }));
    for app in [app.clone(), app.h2c()] {
        let gateway =
            app.gateway(&format!("{}\nclaim_headers: {{X-Groups: groups}}", provider.config(""))).await;
        for http2 in [false, true] {
            assert_eq!(
                gateway.get("/").http2(http2).bearer(&token).await.saw("x-groups").unwrap(),
                groups.join(",")
            );
        }
    }
}

#[tokio::test]
async fn a_verdict_is_cached_but_never_past_the_tokens_end() {
    let key = Key::new("ES256", "k");
    let hits = r#"reftoken_cache_requests_total{cache="jwt",result="hit"}"#;
    for (settings, expected) in [("leeway: 0s", 2.0), ("leeway: 0s, cache_size: 0", 0.0)] {
        let (gateway, token) = (trusting(&[&key.jwk], settings, "").await, key.token(json!({})));
        assert_eq!(
            [code(&gateway, &token).await, code(&gateway, &token).await, code(&gateway, &token).await],
            ["", "", ""]
        );
        assert_eq!(gateway.metric(hits).await, expected);
        let brief = key.token(json!({ "exp": now() + 2 }));
        eventually("the token expires", async || code(&gateway, &brief).await == "token_expired").await;
    }
}
