//! What lasts or is large: bodies, trailers, event streams and WebSockets.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};

use crate::support::*;

async fn next_data(body: &mut Incoming) -> Option<Bytes> {
    patiently(body.frame()).await.map(|frame| frame.unwrap().into_data().unwrap())
}

#[tokio::test]
async fn a_gibibyte_each_way_leaves_memory_small() {
    let gateway = App::start().await.gateway("").await;
    for http2 in [false, true] {
        let upload = stream::repeat(Bytes::from(vec![7; 1 << 16])).take(1 << 14).map(Frame::data);
        assert_eq!(gateway.post("/").http2(http2).frames(upload).await.json["length"], 1 << 30);

        let mut body = gateway.get("/gibibyte").http2(http2).open().await.unwrap().into_body();
        // A client that does not read yet must hold the app back, not fill the gateway.
        pause(500).await;
        let mut length = 0;
        while let Some(data) = next_data(&mut body).await {
            length += data.len();
        }
        assert_eq!(length, 1 << 30);
    }
    assert!(gateway.peak_memory() < 50, "{} MB", gateway.peak_memory());
}

#[tokio::test]
async fn both_directions_stream_at_once_even_with_bodies_logged() {
    let app = App::start().await;
    for (app, http2) in [(app.clone(), false), (app.h2c(), true)] {
        let gateway = app.gateway("log: {bodies: 6}").await;
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel::<&str>();
        let frames = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(|text| Frame::data(text.into()));
        let mut body = gateway.post("/mirror").http2(http2).frames(frames).open().await.unwrap().into_body();
        for word in ["one ", "two ", "three"] {
            sender.send(word).unwrap();
            assert_eq!(next_data(&mut body).await.unwrap(), word);
        }
        drop(sender);
        assert!(
            gateway.logged("/mirror").await.contains(r#""request_body":"one tw","response_body":"one tw""#)
        );
    }
}

#[tokio::test]
async fn the_response_timeout_spares_event_streams_and_moving_uploads() {
    let app = App::start().await;
    let gateway = app.gateway("timeouts: {response: 1s, idle: 1s, header: 1s}").await;
    let mut events = gateway.get("/events").open().await.unwrap().into_body();
    let trickle = stream::repeat(()).take(25).then(async |()| {
        pause(100).await;
        Frame::data("x".into())
    });
    assert_eq!(gateway.post("/").frames(trickle).await.json["length"], 25);
    for number in 0..2 {
        app.release(1);
        assert_eq!(next_data(&mut events).await.unwrap(), format!("data: {number}\n\n"));
    }
}

#[tokio::test]
async fn trailers_pass_both_ways() {
    let app = App::start().await;
    for app in [app.clone(), app.h2c()] {
        let gateway = app.gateway("").await;
        for http2 in [false, true] {
            let call =
                gateway.post("/").http2(http2).header("te", "trailers").trailers(&[("checksum", "abc")]);
            let reply = call.reply("trailer", "grpc-status").header("trail-grpc-status", "5").await;
            assert_eq!(
                (reply.saw("te"), &reply.json["trailers"]),
                (Some("trailers"), &json!({ "checksum": "abc" }))
            );
            assert_eq!(reply.trailers["grpc-status"], "5");
        }
    }
}

#[tokio::test]
async fn a_websocket_opens_only_after_the_apps_own_101() {
    let app = App::start().await;
    for app in [app.clone(), app.h2c()] {
        let gateway = app.gateway("").await;
        let (mut socket, head) = Raw::websocket(
            &gateway.address,
            "Reply-Sec-WebSocket-Protocol: chat\r\nReply-Reftoken-Set: real\r\n",
        )
        .await;
        assert!(
            head.starts_with("HTTP/1.1 101")
                && head.contains("sec-websocket-protocol: chat")
                && head.contains("reftoken-ref-token"),
            "{head}"
        );
        assert!(!head.contains("real"));
        socket.write("ping\n").await;
        assert_eq!(socket.until("\n").await, "ping\n");
    }

    // Where the app declines, what follows on the connection is a request like any other.
    let gateway = app.gateway(GUARDED).await;
    let declined = "GET /login HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    let answers = Raw::send(
        &gateway.address,
        &format!("{declined}GET /private HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"),
    )
    .await
    .rest()
    .await;
    assert!(answers.starts_with("HTTP/1.1 200") && answers.contains("token_missing"), "{answers}");
}

#[tokio::test]
async fn streams_close_when_their_session_ends_and_not_before() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let config = store(&redis.url(), "cache_ttl: 300ms");
    let (gateway, other) = (app.gateway(&config).await, app.gateway(&config).await);
    let reference = gateway.login("ann").await;
    let (mut socket, _) =
        Raw::websocket(&gateway.address, &format!("Reftoken-Ref-Token: {reference}\r\n")).await;
    let mut events = gateway.get("/events").reference(&reference).open().await.unwrap().into_body();
    pause(900).await;
    socket.write("alive\n").await;
    socket.until("alive\n").await;
    app.release(1);
    assert!(next_data(&mut events).await.is_some());

    other.logout(&reference).await;
    assert_eq!((socket.rest().await, next_data(&mut events).await), (String::new(), None));
}

#[tokio::test]
async fn streams_close_when_their_token_expires_or_is_revoked_or_the_store_is_lost() {
    let (key, mut redis) = (Key::new("ES256", "k"), Redis::start(&[]).await);
    let provider = Provider::start(&key).await;
    let gateway = App::start()
        .await
        .gateway(
            &[provider.config(""), SIGNING.into(), store(&redis.url(), "cache_ttl: 300ms, timeout: 3s")]
                .join("\n"),
        )
        .await;
    let open = async |header: String| {
        let (socket, head) = Raw::websocket(&gateway.address, &format!("{header}\r\n")).await;
        assert!(head.starts_with("HTTP/1.1 101"), "{head}");
        socket
    };
    open(format!("Authorization: Bearer {}", key.token(json!({ "exp": now() + 1 })))).await.rest().await;

    let socket = open(format!(
        "Authorization: Bearer {}",
        gateway.issue(json!({ "subject": "ann" })).await.field("access_token")
    ))
    .await;
    gateway.control("revocations", json!({ "subject": "ann" })).await;
    socket.rest().await;

    let reference =
        gateway.get("/").bearer(&key.token(json!({}))).reply("reftoken-set", "ann").await.reference();
    let socket = open(format!("Reftoken-Ref-Token: {reference}")).await;
    redis.kill();
    socket.rest().await;
}

#[tokio::test]
async fn an_event_stream_that_is_read_slowly_stays_open() {
    let app = App::start().await;
    let gateway = app.gateway(&store("sqlite://store.db", "cache_ttl: 200ms")).await;
    let call = gateway
        .get("/gibibyte")
        .reference(&gateway.login("ann").await)
        .reply("content-type", "text/event-stream");
    let (mut events, mut length) = (call.open().await.unwrap().into_body(), 0);
    pause(1000).await;
    while length < 100 << 20 {
        length += next_data(&mut events).await.unwrap().len();
    }
}
