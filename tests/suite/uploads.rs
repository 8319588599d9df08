//! Bodies that are refused, answered early, abandoned or read slowly, over HTTP/1.1.

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const NEXT_REQUEST: &str = "GET /login HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";

fn post(path: &str, headers: &str) -> String {
    format!("POST {path} HTTP/1.1\r\nHost: a\r\n{headers}\r\n\r\n")
}

#[tokio::test]
async fn a_refused_body_is_discarded_and_the_connection_serves_the_next_request() {
    let dead = format!("{{path: /dead, auth: none, upstream: 'http://127.0.0.1:{}'}}", free_port());
    let config = format!("{SIGNING}\nroutes: [{dead}, {{path: /login, auth: none}}]");
    let gateway = App::start().await.gateway(&config).await;
    for (address, path, status, next) in [
        (&gateway.address, "/private", 401, 200),
        (&gateway.address, "/dead", 502, 200),
        (&gateway.address, "/.reftoken/token", 400, 200),
        (&gateway.control, "/v1/tokens", 401, 401),
        (&gateway.admin, "/metrics", 405, 404),
    ] {
        let mut client = Raw::send(address, &post(path, "Content-Length: 500000")).await;
        let head = client.until("\r\n\r\n").await;
        assert!(head.starts_with(&format!("HTTP/1.1 {status}")) && !head.contains("close"), "{head}");
        // The body looks like requests, and must not be taken for any.
        client.write(&"GET /x HTTP/1.1\r\n\r\n ".repeat(25_000)).await;
        client.write(NEXT_REQUEST).await;
        let rest = client.rest().await;
        assert!(
            rest.matches("HTTP/1.1 ").count() == 1 && rest.contains(&format!("HTTP/1.1 {next}")),
            "{rest}"
        );
    }
}

#[tokio::test]
async fn a_refusal_says_close_when_the_body_is_large_endless_or_not_yet_sent() {
    let gateway = App::start().await.gateway(GUARDED).await;
    for framing in
        ["Content-Length: 2000000", "Transfer-Encoding: chunked", "Content-Length: 5\r\nExpect: 100-continue"]
    {
        let answer = Raw::send(&gateway.address, &post("/", framing)).await.rest().await;
        assert!(answer.starts_with("HTTP/1.1 401") && answer.contains("connection: close"), "{answer}");
    }
}

#[tokio::test]
async fn a_refused_body_that_trickles_is_cut_off() {
    let gateway = App::start().await.gateway(&format!("{GUARDED}\ntimeouts: {{header: 1s, idle: 1h}}")).await;
    let mut client = Raw::send(&gateway.address, &post("/", "Content-Length: 1000000")).await;
    eventually("the connection is closed", async || client.0.write_all(b"x").await.is_err()).await;
}

#[tokio::test]
async fn what_the_app_leaves_unread_after_an_early_answer_does_not_cost_the_connection() {
    let (app, gateway) = Scripted::behind_gateway("http", "").await;
    for (status, length) in [(413, 100_000), (200, 5_000_000)] {
        let mut client = Raw::send(&gateway.address, &post("/", &format!("Content-Length: {length}"))).await;
        let mut connection = app.accept().await;
        connection.until("\r\n\r\n").await;
        connection.write(&format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n")).await;
        assert!(!client.until("\r\n\r\n").await.contains("close"));
        drop(connection);
        client.write(&"x".repeat(length)).await;
        client.write(NEXT_REQUEST).await;
        let mut connection = app.accept().await;
        assert!(connection.until("\r\n\r\n").await.starts_with("GET /login"));
        connection.write("HTTP/1.1 204 X\r\nConnection: close\r\n\r\n").await;
        assert!(client.rest().await.starts_with("HTTP/1.1 204"));
    }
}

#[tokio::test]
async fn an_abandoned_upload_is_499_and_a_malformed_one_400() {
    let app = App::start().await;
    for app in [app.clone(), app.h2c()] {
        let gateway = app.gateway(SIGNING).await;
        let form = "Content-Type: application/x-www-form-urlencoded\r\nExpect: 100-continue";
        for (path, framing, body, status) in [
            ("/sized", "Content-Length: 100", "ab", 499),
            ("/chunked", "Transfer-Encoding: chunked", "2\r\nab\r\n", 499),
            ("/.reftoken/token", "Content-Length: 100", "ab", 499),
            ("/malformed", "Transfer-Encoding: chunked", "2\r\nab\r\nzz\r\n", 400),
        ] {
            let mut client = Raw::send(&gateway.address, &post(path, &format!("{form}\r\n{framing}"))).await;
            client.until("100 Continue\r\n\r\n").await;
            client.write(body).await;
            let _open = (status == 400).then_some(client);
            let line: Value = serde_json::from_str(&gateway.logged(path).await).unwrap();
            assert_eq!(line["status"], status, "{line}");
        }
        assert_eq!(gateway.metric(r#"reftoken_rejections_total{reason="bad_request"}"#).await, 1.0);
    }
    assert!(app.received().is_empty(), "the app took a part for the whole");
}

#[tokio::test]
async fn a_put_is_sent_again_with_its_body_when_a_kept_connection_closes() {
    let (app, gateway) = Scripted::behind_gateway("http", "workers: 1\ntimeouts: {upstream_idle: 1h}").await;
    let script = async {
        let mut kept = app.accept().await;
        kept.until("first").await;
        kept.write("HTTP/1.1 204 X\r\n\r\n").await;
        kept.until("second").await;
        drop(kept);
        let mut fresh = app.accept().await;
        fresh.until("\r\n\r\nsecond").await;
        fresh.write("HTTP/1.1 204 X\r\n\r\n").await;
    };
    let puts = async {
        [
            gateway.call("PUT", "/").body("first").await.status,
            gateway.call("PUT", "/").body("second").await.status,
        ]
    };
    assert_eq!(tokio::join!(puts, script).0, [204, 204]);
}

#[tokio::test]
async fn a_slow_steady_download_is_not_idle() {
    let gateway = App::start().await.gateway("timeouts: {idle: 3s}").await;
    let mut client = Raw::send(&gateway.address, "GET /gibibyte HTTP/1.1\r\nHost: a\r\n\r\n").await;
    for _ in 0..100 {
        client.0.read_exact(&mut [0; 12_000]).await.unwrap();
        pause(60).await;
    }
    assert_eq!(gateway.metric("reftoken_connections").await, 1.0);
}

#[tokio::test]
async fn a_burst_waits_for_room_in_a_unix_sockets_backlog() {
    let folder = tempfile::tempdir().unwrap();
    let (path, socket) = (folder.path().join("app.sock"), tokio::net::UnixSocket::new_stream().unwrap());
    socket.bind(&path).unwrap();
    let (listener, setup) = (socket.listen(1).unwrap(), Setup::new(&format!("unix://{}", path.display())));
    let gateway = setup.start("timeouts: {connect: 60s}").await;
    let app = async {
        for _ in 0..12 {
            pause(30).await;
            let mut connection = listener.accept().await.unwrap().0;
            assert!(connection.read(&mut [0; 4096]).await.unwrap() > 0);
            connection.write_all(b"HTTP/1.1 204 X\r\nConnection: close\r\n\r\n").await.unwrap();
        }
    };
    let burst = || join_all((0..12).map(|_| async { gateway.get("/").await.status }));
    assert_eq!(tokio::join!(burst(), patiently(app)).0, [204; 12]);

    assert!(gateway.reload("timeouts: {connect: 200ms, response: 1s}").await);
    assert!(burst().await.contains(&502), "the wait has no end");
}

#[tokio::test]
async fn a_connection_to_an_app_that_never_reads_is_closed_with_the_504() {
    let (app, gateway) = Scripted::behind_gateway("http", "timeouts: {response: 300ms}").await;
    let sockets =
        || std::fs::read_dir(format!("/proc/{}/fd", gateway.pid().as_raw_nonzero())).unwrap().count();
    let before = sockets();
    let (reply, _unread) =
        tokio::join!(gateway.post("/").http2(true).body(vec![0; 32 << 20]).into_future(), app.accept());
    assert_eq!(reply.outcome(), (504, "upstream_timeout"));
    eventually("the gateway lets go of it", async || sockets() <= before).await;
}
