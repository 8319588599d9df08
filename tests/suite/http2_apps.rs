//! Connections to an HTTP/2 app: its limits, its GOAWAYs, its silences, and streams that share one.

use futures_util::future::join_all;

use crate::support::frames::{self, *};
use crate::support::*;

const KEEP: &str = "timeouts: {upstream_idle: 1h}";
const WATCH: &str = "GET /watch HTTP/1.1\r\nHost: a\r\n\r\n";

/// A body in which a lost or repeated piece shows.
fn numbered(length: usize) -> Vec<u8> {
    (0_u32..).flat_map(u32::to_be_bytes).take(length).collect()
}

/// Reads a stream's data until `length` bytes have come, and opens no window.
async fn take_data(peer: &mut Peer, length: usize) {
    let mut taken = 0;
    while taken < length {
        taken += peer.until(DATA).await.payload.len();
    }
}

#[tokio::test]
async fn a_request_that_the_app_did_not_process_is_sent_again_whole() {
    let (app, gateway) = Scripted::behind_gateway("h2c", "timeouts: {upstream_idle: 0s}").await;
    // nginx's first window is 64 KiB, so it can be sent no more of any body before it has looked at it.
    for (length, refusal) in
        [(5, goaway(0)), (5, reset(1, REFUSED_STREAM)), (65_536, goaway(0)), (300_000, goaway(0))]
    {
        let script = async {
            let mut first = app.accept_http2(&[(INITIAL_WINDOW_SIZE, 65_536)]).await;
            first.send(window(0, 1 << 20)).await;
            take_data(&mut first, length.min(65_536)).await;
            first.send(refusal).await;
            let mut second = app.accept_http2(&[]).await;
            let body = second.body_of(1).await;
            second.send(ok(1, true)).await;
            (body, second)
        };
        let (reply, (body, _open)) =
            tokio::join!(gateway.post("/").body(numbered(length)).into_future(), script);
        assert_eq!((reply.status, body == numbered(length)), (200, true), "{length}");
    }
}

#[tokio::test]
async fn a_post_is_not_sent_again_if_it_may_have_been_processed_or_its_start_is_gone() {
    let (app, gateway) = Scripted::behind_gateway("h2c", KEEP).await;
    for (length, last_processed) in [(5, 1), (65_537, 0)] {
        let script = async {
            let mut peer = app.accept_http2(&[(INITIAL_WINDOW_SIZE, 1 << 20)]).await;
            peer.send(window(0, 1 << 20)).await;
            take_data(&mut peer, length).await;
            peer.send(goaway(last_processed)).await;
        };
        // A second attempt would hang on this app, which accepts no other connection.
        let (reply, ()) = tokio::join!(gateway.post("/").body(numbered(length)).into_future(), script);
        assert_eq!(reply.outcome(), (502, "upstream_unavailable"), "{length}");
    }
}

#[tokio::test]
async fn an_app_that_refuses_everything_is_asked_five_times() {
    let (app, gateway) = Scripted::behind_gateway("h2c", KEEP).await;
    let script = async {
        let mut open = Vec::new();
        for _ in 0..5 {
            let mut peer = app.accept_http2(&[]).await;
            peer.until(HEADERS).await;
            peer.send(reset(1, REFUSED_STREAM)).await;
            open.push(peer);
        }
        open
    };
    assert_eq!(
        tokio::join!(gateway.post("/").into_future(), script).0.outcome(),
        (502, "upstream_unavailable")
    );
}

#[tokio::test]
async fn past_the_apps_stream_limit_another_connection_opens() {
    let (app, gateway) = Scripted::behind_gateway("h2c", KEEP).await;
    let (mut clients, mut peers) = (Vec::new(), Vec::new());
    for number in 0..5 {
        let mut client = Raw::send(&gateway.address, WATCH).await;
        if number % 2 == 0 {
            peers.push(app.accept_http2(&[(MAX_CONCURRENT_STREAMS, 2)]).await);
        }
        let peer = peers.last_mut().unwrap();
        let stream = peer.until(HEADERS).await.stream;
        peer.send(ok(stream, false)).await;
        assert!(client.until("\r\n\r\n").await.starts_with("HTTP/1.1 200"));
        clients.push(client);
    }
}

#[tokio::test]
async fn a_burst_of_requests_opens_one_connection() {
    let app = App::start().await;
    let gateway = app.h2c().gateway("timeouts: {connect: 60s}").await;
    let replies = join_all((0..40).map(|_| gateway.get("/slow").into_future())).await;
    assert!(replies.iter().all(|reply| reply.status == 200));
    assert_eq!(app.connections(), 1);
}

#[tokio::test]
async fn a_silent_connection_is_given_up_with_the_streams_on_it() {
    let (app, gateway) = Scripted::behind_gateway("h2c", "timeouts: {response: 1s, upstream_idle: 1h}").await;
    let mut watcher = Raw::send(&gateway.address, WATCH).await;
    let mut silent = app.accept_http2(&[]).await;
    silent.until(HEADERS).await;
    silent.send(ok(1, false)).await;
    watcher.until("\r\n\r\n").await;

    assert_eq!(gateway.post("/").await.outcome(), (504, "upstream_timeout"));
    let script = async {
        let mut fresh = app.accept_http2(&[]).await;
        fresh.until(HEADERS).await;
        fresh.send(ok(1, true)).await;
        fresh
    };
    assert_eq!(tokio::join!(gateway.post("/").into_future(), script).0.status, 200);
    assert!(!watcher.rest().await.ends_with("0\r\n\r\n"), "the broken stream was passed off as whole");
    gateway.logged("answered no ping").await;
}

#[tokio::test]
async fn a_slow_app_that_answers_pings_keeps_its_connection_and_gets_few_of_them() {
    let config = "timeouts: {response: 500ms, connect: 60s}\nroutes: [{auth: none}]";
    let (app, gateway) = Scripted::behind_gateway("h2c", config).await;
    let call = gateway.post("/").headers(&[("content-type", "application/grpc"), ("grpc-timeout", "1M")]);
    let script = async {
        let (mut peer, mut pings) = (app.accept_http2(&[]).await, 0);
        let count = async {
            loop {
                peer.until(PING).await;
                pings += 1;
            }
        };
        tokio::select! { () = count => {}, () = pause(3000) => {} }
        peer.send(ok(1, true)).await;
        (pings, peer)
    };
    let (reply, (pings, _open)) = tokio::join!(call.into_future(), script);
    assert_eq!((reply.status, reply.header("grpc-status"), pings), (200, None, 2));
}

#[tokio::test]
async fn paused_readers_of_tiny_events_end_no_other_stream_and_lose_nothing() {
    const EVENTS: usize = 60_000;
    let (app, gateway) = Scripted::behind_gateway("h2c", "").await;
    let mut bystander = Raw::send(&gateway.address, WATCH).await;
    let mut peer = app.accept_http2(&[]).await;
    peer.until(HEADERS).await;
    peer.send(ok(1, false)).await;

    let mut paused = Vec::new();
    for _ in 0..6 {
        let mut client = Peer::client(&gateway.address, &[(INITIAL_WINDOW_SIZE, 0)]).await;
        client.send(get(1, "/")).await;
        let stream = peer.until(HEADERS).await.stream;
        peer.send(
            [ok(stream, false), data(stream, b"tick", false).repeat(EVENTS), data(stream, b"", true)]
                .concat(),
        )
        .await;
        paused.push(client);
    }
    peer.send(data(1, b"still here", false)).await;
    bystander.until("still here").await;
    assert!(gateway.peak_memory() < 64, "{} MB", gateway.peak_memory());
    paused[0].send(window(1, 1000)).await;
    assert!(paused[0].body_of(1).await == b"tick".repeat(EVENTS));
}

#[tokio::test]
async fn a_large_head_and_a_stalled_upload_share_no_connection_that_they_could_spoil() {
    let (app, gateway) = Scripted::behind_gateway("h2c", KEEP).await;
    let mut uploader =
        Raw::send(&gateway.address, "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n").await;
    uploader.write(&"x".repeat(70_000)).await;
    let mut full = app.accept_http2(&[]).await;
    take_data(&mut full, 65_535).await;
    pause(1000).await;

    for call in [gateway.post("/").body("hello"), gateway.get("/").header("x-pad", "x".repeat(9000))] {
        let script = async {
            let mut own = app.accept_http2(&[]).await;
            own.body_of(1).await;
            own.send([frames::goaway(1), ok(1, true)].concat()).await;
            own
        };
        assert_eq!(tokio::join!(call.into_future(), script).0.status, 200);
    }
}

#[tokio::test]
async fn a_target_in_any_form_reaches_an_http2_app() {
    let app = App::start().await;
    let gateway = app.h2c().gateway("").await;
    for (line, target) in
        [("GET http://b?x=1", "http://b/?x=1"), ("GET http://b", "http://b/"), ("OPTIONS *", "http://a")]
    {
        let request = format!("{line} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
        assert!(
            Raw::send(&gateway.address, &request).await.rest().await.starts_with("HTTP/1.1 200"),
            "{line}"
        );
        assert_eq!(app.received().last().unwrap()["target"], target);
    }
}
