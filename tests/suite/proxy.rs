//! Forwarding: protocols, upstreams, headers and failures.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::stream;
use hyper::body::Frame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::support::*;

#[tokio::test]
async fn every_protocol_in_meets_every_protocol_out() {
    let app = App::start().await;
    for (app, version) in [(app.clone(), "HTTP/1.1"), (app.h2c(), "HTTP/2.0")] {
        let gateway = app.gateway("").await;
        for http2 in [false, true] {
            let reply = gateway
                .post("/a?b=c")
                .http2(http2)
                .body("hello")
                .reply("x-made", "1")
                .header("answer-status", "201")
                .await;
            assert_eq!((reply.status, reply.header("x-made")), (201, Some("1")));
            assert_eq!((reply.field("version"), reply.field("body")), (version, "hello"));
            // The host is in `Host` or in `:authority`, never both.
            let in_target = format!("http://{}/a?b=c", gateway.address);
            let expected =
                if version == "HTTP/1.1" { ("/a?b=c", Some(&*gateway.address)) } else { (&*in_target, None) };
            assert_eq!((reply.field("target"), reply.saw("host")), expected);
        }
    }
}

#[tokio::test]
async fn routes_choose_among_unix_and_ipv6_upstreams() {
    let folder = tempfile::tempdir().unwrap();
    let (on_socket, on_ipv6) =
        (App::on_socket(&folder.path().join("app.sock")), App::listen("[::1]:0", None).await);
    let routes = format!(
        "routes: [{{path: /unix, auth: none, upstream: '{}'}}, {{path: /, auth: none}}]",
        on_socket.url
    );
    let gateway = on_ipv6.gateway(&format!("listen: '[::1]:0'\n{routes}")).await;
    assert_eq!(gateway.get("/unix/a").await.saw("x-forwarded-for"), Some("::1"));
    assert_eq!(gateway.get("/other").await.status, 200);
    assert_eq!(
        (&on_socket.received()[0]["target"], &on_ipv6.received()[0]["target"]),
        (&json!("/unix/a"), &json!("/other"))
    );
}

#[tokio::test]
async fn connections_to_the_app_are_reused() {
    for http2 in [false, true] {
        let app = App::start().await;
        let gateway =
            if http2 { app.h2c() } else { app.clone() }.gateway("timeouts: {upstream_idle: 1h}").await;
        for _ in 0..30 {
            assert_eq!(gateway.get("/").await.status, 200);
        }
        assert!(app.connections() < 5, "{} connections", app.connections());
    }
}

#[tokio::test]
async fn hop_by_hop_headers_stop_here() {
    let gateway = App::start().await.gateway("").await;
    let hops = [
        ("connection", "x-private, keep-alive"),
        ("x-private", "1"),
        ("keep-alive", "timeout=5"),
        ("proxy-authorization", "Basic eA=="),
        ("te", "gzip"),
    ];
    let reply = gateway
        .get("/")
        .headers(&hops)
        .header("x-public", "1")
        .reply("connection", "x-inner")
        .reply("x-inner", "1")
        .await;
    assert_eq!(hops.map(|(name, _)| reply.saw(name)), [None; 5]);
    assert_eq!((reply.saw("x-public"), reply.header("x-inner")), (Some("1"), None));
}

#[tokio::test]
async fn only_a_trusted_proxy_is_believed() {
    let app = App::start().await;
    let claimed = [
        ("x-forwarded-for", "203.0.113.9"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", "shop.example"),
        ("x-request-id", "theirs"),
        ("forwarded", "for=203.0.113.9"),
    ];
    let gateway = app.gateway("trusted_proxies: [10.0.0.0/8]").await;
    let reply = gateway.get("/").headers(&claimed).await;
    assert_eq!(
        claimed.map(|(name, _)| reply.saw(name)),
        [Some("127.0.0.1"), Some("http"), Some(&gateway.address), reply.header("x-request-id"), None]
    );
    assert_ne!(reply.header("x-request-id"), Some("theirs"));

    let gateway = app.gateway("trusted_proxies: [127.0.0.1]").await;
    let reply = gateway.get("/").headers(&claimed).header("x_forwarded_for", "10.9.9.9").await;
    assert_eq!(
        claimed.map(|(name, _)| reply.saw(name).unwrap()),
        ["203.0.113.9, 127.0.0.1", "https", "shop.example", "theirs", "for=203.0.113.9"]
    );
    assert_eq!(reply.saw("x_forwarded_for"), None);
    assert_eq!(gateway.line_of(&reply).await["client"], "203.0.113.9");
}

#[tokio::test]
async fn other_upgrades_are_dropped_and_connect_is_refused() {
    let app = App::start().await;
    let gateway = app.gateway("").await;
    for offer in ["h2c", "TLS/1.2"] {
        let reply = gateway
            .get("/")
            .headers(&[
                ("connection", "Upgrade, HTTP2-Settings"),
                ("upgrade", offer),
                ("http2-settings", "AA"),
            ])
            .await;
        assert_eq!((reply.status, reply.saw("upgrade"), reply.saw("http2-settings")), (200, None, None));
    }
    assert_eq!(
        gateway.call("CONNECT", app.url.trim_start_matches("http://")).await.outcome(),
        (405, "method_not_allowed")
    );
    assert_eq!(
        gateway.get("/socket").await.outcome(),
        (502, "upstream_unavailable"),
        "a 101 that nobody asked for"
    );
}

#[tokio::test]
async fn a_host_or_framing_that_can_be_read_two_ways_is_refused() {
    let app = App::start().await;
    let gateway = app.gateway("").await;
    for rest in [
        "",
        "Host: a\r\nHost: b\r\n",
        "Host: a@b\r\n",
        "Host: a,b\r\n",
        "Host: a:b\r\n",
        "Host: a\r\nTransfer-Encoding: gzip, chunked\r\n",
        "Host: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n",
    ] {
        let answer = Raw::send(&gateway.address, &format!("POST / HTTP/1.1\r\n{rest}\r\n0\r\n\r\n"))
            .await
            .until("\r\n")
            .await;
        assert!(answer.starts_with("HTTP/1.1 400"), "{rest:?}: {answer}");
    }
    assert!(app.received().is_empty());

    let both = "POST http://target.example/x HTTP/1.1\r\nHost: header.example\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n5\r\nhello\r\n0\r\n\r\n";
    Raw::send(&gateway.address, both).await.rest().await;
    let seen = &app.received()[0];
    assert_eq!(
        [&seen["target"], &seen["body"], &seen["headers"]["host"], &seen["headers"]["content-length"]],
        [&json!("/x"), &json!("hello"), &json!("target.example"), &Value::Null]
    );
    assert!(
        Raw::send(&gateway.address, "GET / HTTP/1.0\r\n\r\n").await.rest().await.starts_with("HTTP/1.0 200")
    );
}

#[tokio::test]
async fn an_http10_client_is_told_keep_alive_only_if_the_connection_stays_open() {
    let (app, gateway) = Scripted::behind_gateway("http", "").await;
    let request = "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n";
    let mut client = Raw::send(&gateway.address, request).await;
    let mut connection = app.accept().await;
    connection.until("\r\n\r\n").await;
    connection.write("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nfirst").await;
    assert!(client.until("first").await.to_lowercase().contains("connection: keep-alive"));

    client.write(request).await;
    connection.until("\r\n\r\n").await;
    connection.write("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nlast\r\n0\r\n\r\n").await;
    let answer = client.rest().await;
    assert!(answer.ends_with("\r\n\r\nlast") && !answer.contains("keep-alive"), "{answer}");
}

#[tokio::test]
async fn a_get_keeps_a_body_of_unknown_length() {
    let gateway = App::start().await.gateway("").await;
    assert_eq!(
        gateway
            .get("/search")
            .http2(true)
            .frames(stream::iter([Frame::data("query".into())]))
            .await
            .field("body"),
        "query"
    );
}

#[tokio::test]
async fn expect_is_answered_only_once_the_request_is_admitted() {
    let gateway = App::start().await.gateway(GUARDED).await;
    let head = |path| {
        format!("POST {path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n")
    };
    assert!(
        Raw::send(&gateway.address, &head("/private")).await.until("\r\n").await.starts_with("HTTP/1.1 401")
    );
    let mut client = Raw::send(&gateway.address, &head("/login")).await;
    assert_eq!(client.until("\r\n\r\n").await, "HTTP/1.1 100 Continue\r\n\r\n");
    client.write("hi").await;
    client.until(r#""body":"hi""#).await;
}

#[tokio::test]
async fn a_client_that_is_still_uploading_sees_its_refusal() {
    let gateway = App::start().await.gateway(GUARDED).await;
    let mut client =
        Raw::send(&gateway.address, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 8000000\r\n\r\n").await;
    client.write(&"x".repeat(8_000_000)).await;
    assert!(client.rest().await.contains("token_missing"));
}

#[tokio::test]
async fn a_dead_app_is_a_502_and_a_silent_one_a_504() {
    let gateway = Setup::new(&format!("http://127.0.0.1:{}", free_port())).start("").await;
    let reply = gateway.get("/").await;
    assert_eq!(reply.outcome(), (502, "upstream_unavailable"));
    assert!(gateway.line_of(&reply).await["detail"].as_str().unwrap().contains("refused"));
    assert_eq!(
        App::start().await.gateway("timeouts: {response: 100ms}").await.get("/held").await.outcome(),
        (504, "upstream_timeout")
    );
}

/// An app that answers one request on each connection, and closes it on reading a second.
async fn closing_app() -> (String, Arc<AtomicUsize>) {
    let (listener, posts) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(AtomicUsize::new(0)));
    let (url, counted) = (format!("http://{}", listener.local_addr().unwrap()), posts.clone());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let counted = counted.clone();
            tokio::spawn(async move {
                let mut head = [0; 4096];
                for reply in [&b"HTTP/1.1 204 No Content\r\n\r\n"[..], b""] {
                    let count = stream.read(&mut head).await.unwrap_or(0);
                    counted.fetch_add(head[..count].starts_with(b"POST").into(), Relaxed);
                    let _ = stream.write_all(reply).await;
                }
            });
        }
    });
    (url, posts)
}

#[tokio::test]
async fn a_connection_that_the_app_closes_is_retried_only_when_that_is_safe() {
    let (url, posts) = closing_app().await;
    let gateway = Setup::new(&url).start("workers: 1\ntimeouts: {upstream_idle: 1h}").await;
    for method in ["GET", "GET", "PUT", "DELETE"] {
        assert_eq!(gateway.call(method, "/").await.status, 204, "{method}");
    }
    assert_eq!(gateway.post("/").await.outcome(), (502, "upstream_unavailable"));
    assert_eq!(posts.load(Relaxed), 1);
}

#[tokio::test]
async fn a_connection_that_the_app_closed_while_idle_is_not_used() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let gateway = Setup::new(&format!("http://{}", listener.local_addr().unwrap()))
        .start("timeouts: {upstream_idle: 1h}")
        .await;
    for _ in 0..3 {
        let app = async {
            let mut connection = Raw(listener.accept().await.unwrap().0);
            connection.until("order").await;
            connection.write("HTTP/1.1 204 No Content\r\n\r\n").await;
            connection
        };
        let (reply, mut connection) = tokio::join!(gateway.post("/").body("order").into_future(), app);
        assert_eq!(reply.status, 204);
        connection.0.shutdown().await.unwrap();
        connection.rest().await;
    }
}

#[tokio::test]
async fn a_trusted_proxys_forwarded_header_counts_like_the_others() {
    let gateway = App::start().await.gateway("trusted_proxies: [127.0.0.1]").await;
    let reply = gateway
        .get("/")
        .header(
            "forwarded",
            r#"for=10.9.9.9;proto=http, For="[2001:db8::1]:4711";proto=https;host=shop.example"#,
        )
        .await;
    let seen =
        ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host"].map(|name| reply.saw(name).unwrap());
    assert_eq!(seen, ["10.9.9.9, 2001:db8::1, 127.0.0.1", "https", "shop.example"]);
    assert_eq!(gateway.line_of(&reply).await["client"], "2001:db8::1");

    let passed_on = gateway
        .get("/")
        .headers(&[("forwarded", "host=evil.example"), ("x-forwarded-for", "203.0.113.9")])
        .await;
    assert_eq!(passed_on.saw("x-forwarded-host"), Some(&*gateway.address));
    let posing = gateway.get("/").header("forwarded", r#"for=203.0.113.9;host="a;for=10.9.9.9""#).await;
    assert_eq!(posing.saw("x-forwarded-for"), Some("127.0.0.1"));
}

#[tokio::test]
async fn a_declined_upgrade_draws_no_request_away_from_http2() {
    let gateway = App::start().await.h2c().gateway("timeouts: {upstream_idle: 1h}").await;
    assert_eq!(
        gateway
            .get("/")
            .headers(&[("connection", "upgrade"), ("upgrade", "websocket")])
            .await
            .field("version"),
        "HTTP/1.1"
    );
    assert_eq!(gateway.get("/").await.field("version"), "HTTP/2.0");
}

#[tokio::test]
async fn an_app_that_answers_an_upload_early_and_closes_is_heard() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let gateway = Setup::new(&format!("http://{}", listener.local_addr().unwrap())).start("").await;
    for http2 in [false, true, false, true] {
        let app = async {
            let mut connection = Raw(listener.accept().await.unwrap().0);
            connection.until("\r\n\r\n").await;
            connection.write("HTTP/1.1 413 Content Too Large\r\nContent-Length: 0\r\n\r\n").await;
        };
        assert_eq!(
            tokio::join!(gateway.post("/").http2(http2).body(vec![0; 8 << 20]).into_future(), app).0.status,
            413
        );
    }
}

#[tokio::test]
async fn a_response_that_varies_by_user_varies_by_the_clients_credential() {
    let gateway = App::start().await.gateway("claim_headers: {X-User: sub}").await;
    let added = "authorization, cookie, reftoken-ref-token";
    for (vary, expected) in [
        ("Accept, X-User", &["Accept, X-User", added][..]),
        ("Reftoken-Real-Token", &["Reftoken-Real-Token", added]),
        ("Accept", &["Accept"]),
    ] {
        assert_eq!(
            gateway.get("/").reply("vary", vary).await.headers.get_all("vary").iter().collect::<Vec<_>>(),
            expected
        );
    }
}
