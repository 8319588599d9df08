//! A client's HTTP/2 connection: each stream is judged alone, and the guards against floods hold.

use rustix::process::Signal;
use tokio::io::AsyncWriteExt;

use crate::support::frames::*;
use crate::support::*;

fn cancelled(count: u32) -> Vec<u8> {
    let streams = || (0..count).map(|number| 3 + 2 * number);
    streams()
        .flat_map(|stream| get(stream, "/held"))
        .chain(streams().flat_map(|stream| reset(stream, CANCEL)))
        .collect()
}

#[tokio::test]
async fn cancelling_every_open_request_keeps_the_connection() {
    let gateway = App::start().await.gateway("").await;
    let mut client = Peer::client(&gateway.address, &[]).await;
    client.send([cancelled(199), get(1001, "/")].concat()).await;
    let answer = client.until(HEADERS).await;
    assert_eq!((answer.stream, answer.is_200()), (1001, true));
}

#[tokio::test]
async fn a_flood_of_resets_ends_the_connection() {
    let gateway = App::start().await.gateway("log: {access: false}").await;
    let mut client = Peer::client(&gateway.address, &[]).await;
    let flood: Vec<_> = (0..5000)
        .flat_map(|number| [get(1 + 2 * number, "/"), reset(1 + 2 * number, CANCEL)].concat())
        .collect();
    let _ = client.0.write_all(&flood).await;
    assert!(client.until(GOAWAY).await.payload.ends_with(b"too_many_resets"));
}

#[tokio::test]
async fn many_malformed_requests_end_a_clients_connection_but_not_a_trusted_proxys() {
    for (config, expected) in [("", GOAWAY), ("trusted_proxies: [127.0.0.1/32]", HEADERS)] {
        let gateway = App::start().await.gateway(config).await;
        let mut client = Peer::client(&gateway.address, &[]).await;
        for stream in (1..).step_by(2).take(1024) {
            client.send(get(stream, "/?q=<a>")).await;
            client.until(RESET).await;
        }
        client.send([get(3001, "/?q=<a>"), get(3003, "/")].concat()).await;
        assert_eq!(client.until(expected).await.is_200(), expected == HEADERS);
    }
}

#[tokio::test]
async fn a_trusted_proxys_malformed_requests_have_a_limit_too() {
    let gateway = App::start().await.gateway("trusted_proxies: [127.0.0.1/32]").await;
    let mut client = Peer::client(&gateway.address, &[]).await;
    let mut malformed = (1..).step_by(2).map(|stream| get(stream, "/?q=<a>"));
    for _ in 0..1024 {
        client.send(malformed.by_ref().take(100).flatten().collect()).await;
        for _ in 0..100 {
            client.until(RESET).await;
        }
    }
    client.send(malformed.next().unwrap()).await;
    assert!(client.until(GOAWAY).await.payload.ends_with(b"too_many_internal_resets"));
}

#[tokio::test]
async fn an_unread_stream_times_out_beside_busy_ones() {
    let gateway = App::start().await.gateway("timeouts: {idle: 1s}").await;
    let mut client = Peer::client(&gateway.address, &[]).await;
    client.send([window(0, 1 << 30), get(1, "/gibibyte")].concat()).await;
    for stream in (3..2000).step_by(2) {
        client.send(get(stream, "/slow")).await;
        loop {
            let frame = client.next().await.expect("the connection stays");
            if frame.kind == RESET {
                return assert_eq!((frame.stream, &frame.payload[..]), (1, &CANCEL.to_be_bytes()[..]));
            } else if frame.stream == stream && frame.ends_stream() {
                break;
            }
        }
    }
    panic!("the unread stream is still open");
}

#[tokio::test]
async fn a_stream_that_is_read_slowly_outlives_the_idle_timeout_and_finishes_in_a_drain() {
    let gateway = App::start().await.gateway("timeouts: {idle: 2s, header: 1s, drain: 1h}").await;
    let mut client = Peer::client(&gateway.address, &[(INITIAL_WINDOW_SIZE, 100)]).await;
    client.send([request(1, "POST", "/mirror", &[], false), data(1, &[7; 5000], true)].concat()).await;
    let mut length = client.until(DATA).await.payload.len();
    gateway.signal(Signal::TERM);
    while length < 5000 {
        pause(100).await;
        client.send(window(1, 100)).await;
        length += client.until(DATA).await.payload.len();
    }
    while client.next().await.is_some() {}
    assert!(gateway.exit().await.success());
}

#[tokio::test]
async fn expect_is_answered_once_the_request_is_admitted() {
    let app = App::start().await;
    for app in [app.clone(), app.h2c()] {
        let gateway = app.gateway(GUARDED).await;
        let mut client = Peer::client(&gateway.address, &[]).await;
        let expect = [("expect", "100-continue"), ("content-length", "2")];
        client.send(request(1, "POST", "/private", &expect, false)).await;
        client.until(HEADERS).await;
        let after_one_head = client.next().await.unwrap();
        assert!(String::from_utf8_lossy(&after_one_head.payload).contains("token_missing"));

        client.send(request(3, "POST", "/login", &expect, false)).await;
        assert!(!client.until(HEADERS).await.is_200());
        client.send(data(3, b"hi", true)).await;
        assert!(client.until(HEADERS).await.is_200());
        assert_eq!(app.received().last().unwrap()["body"], "hi");
    }
}

#[tokio::test]
async fn tiny_frames_within_the_window_never_end_the_connection() {
    const MESSAGES: usize = 100_000;
    let (app, gateway) = Scripted::behind_gateway("h2c", "").await;
    let mut client = Peer::client(&gateway.address, &[]).await;
    client.send(request(1, "POST", "/", &[], false)).await;
    let mut paused = app.accept_http2(&[(INITIAL_WINDOW_SIZE, 0)]).await;
    paused.until(HEADERS).await;
    client.send([data(1, b"m", false).repeat(MESSAGES), data(1, b"", true)].concat()).await;
    client.round_trip().await;
    assert!(gateway.peak_memory() < 50, "{} MB", gateway.peak_memory());
    paused.send(window(1, 1000)).await;
    assert_eq!(paused.body_of(1).await.len(), MESSAGES);
}

#[tokio::test]
async fn an_upload_outlasts_its_response_until_it_stalls() {
    let (app, gateway) = Scripted::behind_gateway("http", "timeouts: {header: 1s, idle: 1500ms}").await;
    let mut client = Peer::client(&gateway.address, &[]).await;
    client.send(request(1, "POST", "/", &[("content-length", "41")], false)).await;
    let mut connection = app.accept().await;
    connection.until("\r\n\r\n").await;
    connection.write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await;
    assert!(client.until(HEADERS).await.ends_stream());
    for _ in 0..40 {
        client.send(data(1, b"x", false)).await;
        pause(100).await;
    }
    connection.until(&"x".repeat(40)).await;
    assert_eq!(client.until(RESET).await.stream, 1);
    assert_eq!(connection.rest().await, "");
}

#[tokio::test]
async fn a_head_past_a_limit_is_refused_and_counted() {
    let app = App::start().await.h2c();
    let with = |call: Call, name: &str| {
        (0..150).fold(call, |call, number| call.header(name, format!("a{number}=1")))
    };
    let gateway = app.gateway("").await;
    assert_eq!(with(gateway.get("/").http2(true), "x-many").await.status, 200);
    assert_eq!(gateway.get("/").http2(true).header("x-pad", "x".repeat(70_000)).await.status, 431);
    assert_eq!(gateway.metric(r#"reftoken_rejections_total{reason="header_too_large"}"#).await, 1.0);

    for (limit, status) in [(120, 431), (160, 200)] {
        let gateway = app.gateway(&format!("limits: {{header_count: {limit}}}")).await;
        for http2 in [false, true] {
            assert_eq!(with(gateway.get("/").http2(http2), "x-many").await.status, status);
        }
        assert_eq!(with(gateway.get("/").http2(true), "cookie").await.status, 200);
    }
}
