//! A route's `strip_prefix`, `host_header` and `timeout`.

use crate::support::*;

#[tokio::test]
async fn the_prefix_is_stripped_and_the_host_replaced() {
    let config = "trusted_proxies: [127.0.0.1]\nroutes:\n\
        - {path: /api/, auth: none, strip_prefix: true, host_header: 'api.example:81'}\n\
        - {path: /café, auth: none, strip_prefix: true}\n\
        - {auth: none}";
    let app = App::start().await;
    let gateway = app.gateway(config).await;
    for (sent, target, prefix) in [
        ("/api/a%2Fb?c=/api", "/a%2Fb?c=/api", "/api"),
        ("/api", "/", "/api"),
        ("/api?a=1", "/?a=1", "/api"),
        ("/caf%C3%A9/menu", "/menu", "/caf%C3%A9"),
        ("/apiary", "/apiary", "/theirs"),
    ] {
        let reply = gateway.get(sent).header("x-forwarded-prefix", "/theirs").await;
        assert_eq!((reply.field("target"), reply.saw("x-forwarded-prefix")), (target, Some(prefix)));
    }
    for sent in ["/%61pi/a", "/API/a", "/caf%c3%a9/menu", "/api/../secret", "//api/a"] {
        assert_eq!(gateway.get(sent).await.outcome(), (400, "ambiguous_path"), "{sent}");
    }
    let reply = gateway.get("/api/a").header("host", "shop.example").await;
    assert_eq!(
        [reply.saw("host"), reply.saw("x-forwarded-host")],
        [Some("api.example:81"), Some("shop.example")]
    );
    assert_eq!(gateway.line_of(&reply).await["path"], "/api/a");
    assert_eq!(
        app.h2c().gateway(config).await.get("/api/a").await.field("target"),
        "http://api.example:81/a"
    );
}

#[tokio::test]
async fn a_routes_timeout_or_a_grpc_deadline_replaces_the_usual_one() {
    let app = App::start().await;
    let routes = "routes: [{host: patient, auth: none, timeout: 1h}, {host: hasty, auth: none, timeout: 100ms}, {auth: none}]";
    let gateway = app.gateway(&format!("timeouts: {{response: 300ms}}\n{routes}")).await;
    let call = |host, kind, deadline| {
        gateway
            .post("/held")
            .headers(&[("host", host), ("content-type", kind), ("grpc-timeout", deadline)])
            .into_future()
    };
    let impatient = async {
        assert_eq!(call("other", "text/plain", "1H").await.status, 504);
        for (host, deadline) in
            [("hasty", "1H"), ("other", "soon"), ("other", "999999999H"), ("other", "600m")]
        {
            assert_eq!(call(host, "application/grpc", deadline).await.header("grpc-status"), Some("4"));
        }
        app.release(100);
    };
    let (by_route, by_deadline, ()) = tokio::join!(
        call("patient", "text/plain", ""),
        call("other", "application/grpc+proto", "99999999H"),
        impatient
    );
    assert_eq!([by_route.field("target"), by_deadline.field("target")], ["/held"; 2]);
}

#[tokio::test]
async fn a_wrong_value_for_a_relaying_key_names_its_fix() {
    let setup = Setup::new("http://127.0.0.1:1");
    for (config, message) in [
        ("routes: [{strip_prefix: true}]", "routes[0].strip_prefix: has no prefix to strip"),
        ("routes: [{host_header: 'https://a'}]", "routes[0].host_header: is not a host"),
        ("routes: [{timeout: 0s}]", "routes[0].timeout: is zero"),
        ("routes: [{redirect: 'https://a{target}'}]", "routes[0].redirect: has {target} in its host"),
        ("proxy_protocol: true", "proxy_protocol: has no effect without `trusted_proxies`"),
        ("error_page: absent.html", "error_page: absent.html cannot be read"),
        ("limits: {header_count: 0}", "limits.header_count: is 0; give 1 to 10000"),
        ("sessions: {user: {cookie: {partitioned: true, secure: false}}}", "must be true with `partitioned`"),
    ] {
        let (code, output) = setup.check(config).await;
        assert!(code == 2 && output.contains(message), "{output}");
    }
}

#[tokio::test]
async fn a_grpc_deadline_does_not_excuse_a_stalled_upload_of_known_length() {
    let gateway = App::start().await.gateway("timeouts: {response: 200ms}").await;
    let head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Type: application/grpc\r\ngrpc-timeout: 99H\r\nContent-Length: 9";
    let mut client = Raw::send(&gateway.address, &format!("{head}\r\n\r\nx")).await;
    assert!(client.until("\r\n\r\n").await.contains("request_timeout"));
}
