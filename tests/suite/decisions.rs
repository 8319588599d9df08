//! The listener for another proxy's checks, asked directly. `tests/external/proxies` has the real proxies.

use crate::support::*;

async fn start(proxy: &str, rest: &str) -> (Gateway, String) {
    let routes =
        "routes: [{path: /open, auth: none}, {path: /page, redirect: '/login?next={target}'}, {path: /}]";
    let config = format!(
        "decision: {{listen: '127.0.0.1:0', proxy: {proxy}}}\nclaim_headers: {{X-User: sub, X-Team: team}}\n{routes}\n{rest}"
    );
    let gateway = App::start().await.gateway(&config).await;
    let made = gateway.control("sessions", json!({ "real_token": { "sub": "ann" } })).await;
    let reference = made.field("reference").to_owned();
    (gateway, reference)
}

fn described<'a>(method: &'a str, target: &'a str) -> [(&'a str, &'a str); 4] {
    [
        ("x-forwarded-method", method),
        ("x-forwarded-host", "shop.example"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-uri", target),
    ]
}

fn check(gateway: &Gateway, method: &str, target: &str) -> Call {
    Call::new(&gateway.decision, "GET", "/").headers(&described(method, target))
}

#[tokio::test]
async fn an_allow_names_every_managed_header() {
    let (gateway, reference) = start("traefik", "").await;
    let cookies = format!("a=1; reftoken={reference}");
    let forged = [
        ("x-team", "admins"),
        ("connection", "cookie"),
        ("cookie", &cookies),
        ("x-forwarded-for", "192.0.2.7"),
    ];
    let reply = check(&gateway, "GET", "/orders?a=1").headers(&forged).await;
    let names = ["x-user", "x-team", "cookie", "authorization", "reftoken-ref-token", "reftoken-real-token"];
    assert_eq!(
        (reply.status, names.map(|name| reply.header(name).unwrap())),
        (200, ["ann", "", "a=1", "", "", r#"{"sub":"ann"}"#])
    );
    let line = gateway.line_of(&reply).await;
    assert_eq!(
        json!([line["path"], line["client"], line["subject"]]),
        json!(["/orders", "192.0.2.7", "ann"])
    );
}

#[tokio::test]
async fn only_an_allow_is_a_success() {
    let (gateway, reference) = start("caddy", SIGNING).await;
    let cross_site = |call: Call| call.cookie(&reference).header("sec-fetch-site", "cross-site");
    for (call, expected) in [
        (check(&gateway, "POST", "/").header("content-type", "application/grpc"), 401),
        (cross_site(check(&gateway, "POST", "/")), 403),
        (cross_site(check(&gateway, "GET", "/").header("sec-websocket-key", "a")), 403),
        (check(&gateway, "GET", "/.reftoken/token"), 400),
        (check(&gateway, "GET", "/open/../orders"), 400),
        (check(&gateway, "GET", "/open#/../orders"), 400),
        (check(&gateway, "GET", "http://shop.example/open"), 400),
        (check(&gateway, "GET", "/open").header("x-forwarded-uri", "/orders"), 400),
        (check(&gateway, "GET", "/open").header("x~user", "root"), 400),
        (check(&gateway, "GET", "/").header("x-original-url", "/open"), 401),
        (Call::new(&gateway.decision, "GET", "/check/open").header("x-forwarded-proto", "http"), 400),
    ] {
        let reply = call.await;
        assert_eq!(reply.status, expected, "{reply:?}");
    }
    for left_out in 0..4 {
        let mut headers = described("GET", "/open").to_vec();
        headers.remove(left_out);
        assert_eq!(Call::new(&gateway.decision, "GET", "/open").headers(&headers).await.status, 400);
    }
    let redirect = check(&gateway, "GET", "/page").header("sec-fetch-mode", "navigate").await;
    assert_eq!(redirect.header("location"), Some("https://shop.example/login?next=%2Fpage"));
}

#[tokio::test]
async fn envoy_is_read_from_the_request_line_alone_and_told_what_to_remove() {
    let (gateway, _) = start("envoy", "").await;
    let ask = |target| Call::new(&gateway.decision, "GET", target).headers(&described("GET", "/open"));
    assert_eq!(
        [ask("/check/orders").await.status, ask("/open").await.status, ask("/checkopen").await.status],
        [401, 400, 400]
    );
    let forged = [("x_user", "root"), ("reftoken-other", "1"), ("sec_websocket_protocol", "bearer.a")];
    let reply = ask("/check/open").headers(&forged).await;
    let removed: Vec<_> = reply.header("x-envoy-auth-headers-to-remove").unwrap().split(',').collect();
    assert!(
        ["x_user", "x-user", "reftoken-other", "sec_websocket_protocol", "x-forwarded-uri", "cookie"]
            .iter()
            .all(|name| removed.contains(name)),
        "{removed:?}"
    );
}

#[tokio::test]
async fn a_refusal_that_nginx_sends_back_is_played_out_and_never_as_a_success() {
    let (gateway, _) = start("nginx", "").await;
    let replay = |packed: &str| {
        Call::new(&gateway.decision, "GET", "/.reftoken/refusal")
            .header("reftoken-refusal", packed)
            .headers(&described("GET", "/open"))
    };
    let refused = check(&gateway, "GET", "/").await;
    let again = replay(refused.header("reftoken-refusal").unwrap()).await;
    assert_eq!(
        (again.status, &again.json, again.header("www-authenticate")),
        (401, &refused.json, refused.header("www-authenticate"))
    );
    assert_eq!(replay(&base64url(r#"{"status":200,"headers":[],"body":""}"#)).await.status, 400);
}

#[tokio::test]
async fn check_warns_of_what_cannot_work_behind_another_proxy() {
    let setup = Setup::new("unused");
    let issuers = "issuers: {idp: {issuer: 'https://a.example', audiences: any, token_from: {query: token}}}";
    setup.file(
        "c.yaml",
        format!("decision: {{proxy: nginx}}\n{issuers}\nroutes: [{{path: /a, strip_prefix: true}}]"),
    );
    let (status, output) = setup.run(&["check", "-c", "c.yaml"]).await;
    let warned = ["trusted_proxies:", "routes[0].strip_prefix:", "stays in the URL"]
        .iter()
        .all(|text| output.contains(text));
    assert!(status == 0 && warned, "{output}");
    setup.file("c.yaml", "upstream: http://127.0.0.1:1");
    assert!(setup.run(&["snippet", "-c", "c.yaml"]).await.1.contains("has no `decision` section"));
}

#[tokio::test]
async fn a_meshs_loopback_address_may_ask_only_if_it_is_trusted() {
    for (trusted, expected) in [("", "403"), ("trusted_proxies: [127.0.0.6]", "200")] {
        let (gateway, _) = start("traefik", trusted).await;
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.6:0".parse().unwrap()).unwrap();
        let mut mesh = Raw(socket.connect(gateway.decision.parse().unwrap()).await.unwrap());
        let headers = described("GET", "/open").map(|(name, value)| format!("{name}: {value}\r\n")).concat();
        mesh.write(&format!("GET / HTTP/1.1\r\nHost: a\r\n{headers}\r\n")).await;
        assert!(mesh.until("\r\n").await.starts_with(&format!("HTTP/1.1 {expected}")), "{trusted}");
    }
}
