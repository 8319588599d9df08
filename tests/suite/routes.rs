//! Routes: matching, `auth`, `require`, claim headers and refusals.

use crate::support::*;

#[tokio::test]
async fn the_first_match_wins_on_host_method_and_whole_segments() {
    let config = "
routes:
  - {name: exact, path: /a, exact: true, auth: none}
  - {name: reads, path: /a/, methods: [get], auth: none}
  - {name: host, host: API.example, auth: none}
  - {name: subdomains, host: '*.shop.example', auth: none}
  - {name: accents, path: /café, auth: none}
  - {name: prefix, path: /a, auth: none}";
    let gateway = App::start().await.gateway(config).await;
    for (method, host, target, route) in [
        ("GET", "x", "/a?b", "exact"),
        ("GET", "x", "/a/b/", "reads"),
        ("HEAD", "x", "/a/b", "reads"),
        ("POST", "x", "/a/b", "prefix"),
        ("POST", "api.EXAMPLE.:8443", "/a/b", "host"),
        ("GET", "eu.shop.example", "/", "subdomains"),
        ("GET", "x", "/caf%c3%A9/menu", "accents"),
        ("GET", "evilshop.example", "/", "default"),
        ("GET", "x", "/ab", "default"),
        ("GET", "x", "/b?/a", "default"),
    ] {
        let reply = gateway.call(method, target).header("host", host).await;
        assert_eq!(gateway.line_of(&reply).await["route"], route, "{method} {host} {target}");
        assert_eq!(reply.status, if route == "default" { 401 } else { 200 });
    }
}

#[tokio::test]
async fn a_path_with_two_routes_is_refused_and_any_other_passes_untouched() {
    let app = App::start().await;
    let gateway =
        app.gateway("routes: [{path: /admin}, {path: /report, exact: true}, {path: /, auth: none}]").await;
    let ambiguous = [
        "/%61dmin",
        "/ADMIN",
        "//admin",
        "/x/../admin",
        "/x/%2e%2e/admin",
        "/x/%252E%252E/admin",
        "/x/..;/admin",
        "/admin;x",
        "/admin%2Fx",
        "/admin\\x",
        "/x\\..\\admin",
        "/./admin",
        "/admin/../x",
        "/adm%C4%B1n",
        "/report/",
        "/x//../admin",
        "//host/admin",
        "/\\host/admin",
    ];
    for path in ambiguous {
        assert_eq!(gateway.get(path).await.outcome(), (400, "ambiguous_path"), "{path}");
    }
    assert!(app.received().is_empty());
    for target in [
        "/vhosts/%2F/permissions",
        "/app//graphql",
        "/a/../b;v=1/?x=%zz&y=/../admin",
        "/Files/100%/",
        "/.well-known/x",
        "/a?",
        "/wiki/Zo%C3%AB%20X",
    ] {
        assert_eq!(gateway.get(target).await.field("target"), target);
    }
}

#[tokio::test]
async fn required_optional_and_none_treat_a_bad_credential_differently() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let gateway = App::start()
        .await
        .gateway(&format!(
            "{}\nroutes: [{{path: /open, auth: none}}, {{path: /login, auth: optional}}]",
            provider.config("")
        ))
        .await;
    let (good, expired) = (key.token(json!({})), key.token(json!({ "exp": 1 })));
    assert_eq!(gateway.get("/").bearer(&expired).await.outcome(), (401, "token_expired"));
    let optional = gateway.get("/login").bearer(&expired).await;
    assert_eq!(
        (optional.saw("authorization"), optional.saw("reftoken-error")),
        (None, Some("token_expired"))
    );
    let none = gateway.get("/open").bearer(&good).reference(&gateway.login("ann").await).await;
    assert_eq!(
        ["authorization", "reftoken-real-token", "reftoken-ref-token", "reftoken-error"]
            .map(|name| none.saw(name)),
        [None; 4]
    );
}

#[tokio::test]
async fn the_first_accepted_credential_decides_and_the_others_are_removed() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let gateway = App::start()
        .await
        .gateway(&format!(
            "{}\nroutes: [{{path: /login, auth: none}}, {{path: /user-first, accept: [user, idp]}}]",
            provider.config("")
        ))
        .await;
    let (token, reference) = (key.token(json!({})), gateway.login("ann").await);
    let seen = |reply: Reply| (reply.saw("authorization").is_some(), reply.real_token().is_some());
    assert_eq!(seen(gateway.get("/").bearer(&token).cookie(&reference).await), (true, false));
    assert_eq!(seen(gateway.get("/user-first").bearer(&token).cookie(&reference).await), (false, true));
    assert_eq!(gateway.get("/").bearer("bad").cookie(&reference).await.outcome(), (401, "token_malformed"));
}

#[tokio::test]
async fn requirements_hold_for_tokens_and_sessions_alike_cached_or_not() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    let routes = "
routes:
  - {path: /login, auth: none}
  - {path: /scopes, require: {scopes: [read, 'orders:write']}}
  - {path: /claims, require: {claims: {/realm/roles: [admin, owner], 'https://shop.example/level': [3], verified: true}}}";
    let gateway = App::start().await.gateway(&(provider.config("") + routes)).await;
    let entitled = |roles: Value, level: Value| json!({ "realm": { "roles": roles }, "https://shop.example/level": level, "verified": true });
    for (path, changes, expected) in [
        ("/scopes", json!({ "scope": "orders:write x read" }), ""),
        ("/scopes", json!({ "scope": ["read", "orders:write"] }), ""),
        ("/scopes", json!({ "scp": "read orders:write" }), ""),
        ("/scopes", json!({ "scp": ["read", "orders:write"] }), ""),
        ("/scopes", json!({ "scope": "read orders:writes" }), "insufficient_scope"),
        ("/scopes", json!({}), "insufficient_scope"),
        ("/claims", entitled(json!(["guest", "owner"]), json!(3)), ""),
        ("/claims", entitled(json!("admin"), json!(3.0)), ""),
        ("/claims", entitled(json!("admin owner"), json!(3)), "claim_mismatch"),
        ("/claims", entitled(json!(["admin"]), json!("3")), "claim_mismatch"),
        ("/claims", json!({}), "claim_mismatch"),
    ] {
        let token = key.token(changes.clone());
        let (as_json, as_jwt) = (gateway.login(&changes.to_string()).await, gateway.login(&token).await);
        assert_eq!(gateway.get("/elsewhere").bearer(&token).await.status, 200);
        for call in [
            gateway.get(path).bearer(&token),
            gateway.get(path).reference(&as_json),
            gateway.get(path).reference(&as_jwt),
        ] {
            assert_eq!(
                call.await.outcome(),
                (if expected.is_empty() { 200 } else { 403 }, expected),
                "{changes}"
            );
        }
    }
    assert_eq!(
        gateway.get("/scopes").reference(&gateway.login("read orders:write").await).await.status,
        403,
        "plain text has no claims"
    );
}

#[tokio::test]
async fn claim_headers_carry_any_value_as_one_header() {
    let gateway = App::start()
        .await
        .gateway("claim_headers: {X-Value: 'https://shop.example/v', X-Inner: /a~1b/0, X-Absent: nothing}")
        .await;
    for (value, expected) in [
        (json!("Zoë 山"), "Zo%C3%AB %E5%B1%B1"),
        (json!("a\r\nX-Admin: 1"), "a%0D%0AX-Admin: 1"),
        (json!(" 5%, net "), "%205%25, net%20"),
        (json!(["a,b", " c", 1, { "d": [1, 2] }]), r#"a%2Cb,%20c,1,{"d":[1%2C2]}"#),
        (json!({ "a": [1, true] }), r#"{"a":[1,true]}"#),
        (json!(false), "false"),
    ] {
        let reference =
            gateway.login(&json!({ "https://shop.example/v": value, "a/b": ["first"] }).to_string()).await;
        let reply = gateway.get("/").reference(&reference).await;
        assert_eq!(
            [reply.saw("x-value"), reply.saw("x-inner"), reply.saw("x-absent")],
            [Some(expected), Some("first"), None]
        );
    }
}

#[tokio::test]
async fn a_refusal_suits_its_caller() {
    let gateway = App::start().await.gateway("routes: [{path: /login, auth: none}, {path: /, redirect: '/login?from=app', require: {scopes: [a]}}]").await;
    let missing = gateway.get("/").await;
    assert_eq!(
        (missing.header("content-type"), missing.header("www-authenticate")),
        (Some("application/problem+json"), Some(r#"Bearer realm="reftoken""#))
    );
    assert_eq!(
        (&missing.json["status"], Some(missing.field("request_id"))),
        (&json!(401), missing.header("x-request-id"))
    );
    assert!(
        gateway
            .get("/")
            .reference("stale")
            .await
            .header("www-authenticate")
            .unwrap()
            .contains(r#"error="invalid_token""#)
    );
    let forbidden =
        gateway.get("/").reference(&gateway.login("ann").await).header("sec-fetch-mode", "navigate").await;
    assert!(
        forbidden.status == 403
            && forbidden.header("www-authenticate").unwrap().contains(r#"error="insufficient_scope""#)
    );

    for (method, header, status) in [
        ("GET", ("sec-fetch-mode", "navigate"), 302),
        ("POST", ("sec-fetch-mode", "navigate"), 303),
        ("GET", ("accept", "text/html,*/*"), 302),
        ("GET", ("sec-fetch-mode", "cors"), 401),
    ] {
        let reply = gateway.call(method, "/").headers(&[header]).await;
        assert_eq!(
            (reply.status, reply.header("location")),
            (status, (status != 401).then_some("/login?from=app"))
        );
    }
    let grpc =
        gateway.post("/shop.Orders/List").http2(true).header("content-type", "application/grpc+proto").await;
    assert_eq!(
        (grpc.status, grpc.header("grpc-status"), grpc.header("grpc-message"), grpc.body.len()),
        (200, Some("16"), Some("token_missing"), 0)
    );
    assert_eq!(gateway.call("HEAD", "/").http2(true).await.status, 401);
}

#[tokio::test]
async fn a_preflight_passes_only_where_allowed_and_with_no_identity() {
    let gateway = App::start().await.gateway("routes: [{path: /login, auth: none}, {path: /api, methods: [PUT], allow_preflight: true, require: {scopes: [a]}}]").await;
    let preflight = |path| {
        gateway
            .call("OPTIONS", path)
            .headers(&[("origin", "https://a.example"), ("access-control-request-method", "PUT")])
    };
    assert_eq!(preflight("/api").reference(&gateway.login("ann").await).await.real_token(), None);
    assert_eq!([preflight("/other").await.status, gateway.call("OPTIONS", "/api").await.status], [401, 401]);
    assert_eq!(
        gateway
            .call("PUT", "/api")
            .headers(&[("origin", "https://a.example"), ("access-control-request-method", "PUT")])
            .await
            .status,
        401
    );
}

#[tokio::test]
async fn a_forwarded_host_cannot_lead_the_app_to_another_route() {
    let gateway = App::start()
        .await
        .gateway("trusted_proxies: [127.0.0.1]\nroutes: [{host: admin.example}, {auth: none}]")
        .await;
    for (header, status) in [
        (("x-forwarded-host", "shop.example"), 200),
        (("x-forwarded-host", "admin.example:443, a"), 400),
        (("forwarded", "host=admin.example"), 400),
    ] {
        assert_eq!(gateway.get("/").headers(&[header]).await.status, status, "{header:?}");
    }
}

#[tokio::test]
async fn a_long_number_reaches_a_claim_header_unrounded() {
    let gateway = App::start().await.gateway("claim_headers: {X-A: id, X-B: /id}").await;
    let reply =
        gateway.get("/").reference(&gateway.login(r#"{"id":123456789012345678901234567}"#).await).await;
    assert_eq!([reply.saw("x-a"), reply.saw("x-b")], [Some("123456789012345678901234567"); 2]);
}
