//! Stopping on SIGTERM.

use bytes::Bytes;
use futures_util::future::join_all;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use rustix::process::Signal;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn it_goes_unready_at_once_and_serves_through_the_delay() {
    let gateway = App::start().await.gateway("timeouts: {drain_delay: 1h}").await;
    gateway.signal(Signal::TERM);
    gateway.logged("draining").await;
    let ready = gateway.admin("/readyz").await;
    assert_eq!((ready.status, ready.text()), (503, "draining\n".into()));
    assert_eq!([gateway.admin("/healthz").await.status, gateway.get("/").await.status], [200, 200]);
    gateway.signal(Signal::INT);
    assert!(gateway.exit().await.success(), "a second signal ends it");
}

#[tokio::test]
async fn requests_in_flight_finish_and_idle_connections_do_not_hold_it_up() {
    let app = App::start().await;
    let gateway = app.gateway("timeouts: {drain: 1h, idle: 1h, header: 1h}").await;
    let mut idle = Raw::send(&gateway.address, "HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    idle.until("\r\n\r\n").await;
    let silent = Raw::send(&gateway.address, "").await;
    let http2 = Raw::send(&gateway.address, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await;
    let stop = async {
        eventually("the app has both", async || app.received().len() == 3).await;
        gateway.signal(Signal::TERM);
        assert_eq!((idle.rest().await, silent.rest().await), (String::new(), String::new()));
        assert!(http2.rest().await.contains("\0\0\x08\x07"), "a GOAWAY frame");
        assert!(TcpStream::connect(&gateway.address).await.is_err());
        assert_eq!(gateway.control("sessions?subject=a", Value::Null).await.status, 200);
        app.release(2);
    };
    let held = |http2| gateway.get("/held").http2(http2).reply("reftoken-set", "ann").into_future();
    let (first, second, ()) = tokio::join!(held(false), held(true), stop);
    assert_eq!((first.status, first.header("connection"), second.status), (200, Some("close"), 200));
    assert!(gateway.exit().await.success());
    gateway.line_of(&second).await;
}

#[tokio::test]
async fn a_revocation_whose_caller_hung_up_is_finished_before_the_exit() {
    let (app, redis) = (App::start().await, Redis::start(&[]).await);
    let relay = Relay::start(redis.address()).await;
    let gateway = app.gateway(&store(&relay.url, "")).await;
    let other = app.gateway(&store(&redis.url(), "cache_ttl: 0s")).await;
    let reference = other.login_as("ann").await;

    relay.set(Flow::HoldAfter("ZREVRANGEBYLEX"));
    tokio::select! {
        reply = gateway.control("revocations", json!({ "subject": "ann" })).into_future() => panic!("{reply:?}"),
        () = relay.holding() => {}
    }
    gateway.signal(Signal::TERM);
    eventually("the control port closes", async || TcpStream::connect(&gateway.control).await.is_err()).await;
    // A gateway that did not wait for the revocation would exit in this time.
    pause(700).await;
    relay.set(Flow::Open);
    assert!(gateway.exit().await.success());
    assert!(!other.knows(&reference).await);
}

#[tokio::test]
async fn what_outlasts_the_drain_is_cut() {
    let gateway = App::start().await.gateway("timeouts: {drain: 200ms}").await;
    let _open = Raw::websocket(&gateway.address, "").await;
    gateway.signal(Signal::TERM);
    assert!(gateway.exit().await.success());
    gateway.logged("timeouts.drain ran out").await;
}

#[tokio::test]
async fn a_drain_under_load_fails_no_request() {
    let app = App::start().await;
    let gateway = app.gateway("log: {access: false}").await;
    let client = async |number: usize| {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(
            TcpStream::connect(&gateway.address).await.unwrap(),
        ))
        .await
        .unwrap();
        tokio::spawn(connection);
        for sent in 1.. {
            sender.ready().await.unwrap();
            let request = http::Request::post(["/", "/slow"][number % 2])
                .header("host", "a")
                .body(Empty::<Bytes>::new())
                .unwrap();
            let (head, body) = sender.send_request(request).await.unwrap().into_parts();
            body.collect().await.unwrap();
            assert_eq!(head.status, 200);
            if head.headers.contains_key("connection") {
                return sent;
            }
        }
        0
    };
    let stop = async {
        eventually("the load is on", async || app.received().len() > 300).await;
        gateway.signal(Signal::TERM);
    };
    let (sent, ()) = tokio::join!(join_all((0..16).map(client)), stop);
    assert_eq!(sent.iter().sum::<usize>(), app.received().len());
    assert!(gateway.exit().await.success());
}

#[tokio::test]
async fn the_drain_command_sends_clients_away_and_serves_whoever_still_comes() {
    let (app, admin) = (App::start().await, format!("admin: {{listen: '127.0.0.1:{}'}}", free_port()));
    let gateway = app.gateway(&format!("{admin}\ntimeouts: {{idle: 1h}}")).await;
    let mut idle = Raw::send(&gateway.address, "HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    idle.until("\r\n\r\n").await;
    let drain = async {
        eventually("the app has the request", async || app.received().len() == 2).await;
        // The hook must work when the file has a fault that the running gateway refused.
        gateway.setup.configure(&format!("{admin}\nroutse: ['${{UNSET}}']"));
        for _ in 0..2 {
            assert_eq!(
                gateway.setup.run(&["drain", "--config", "config.yaml"]).await,
                (0, "draining\n".into())
            );
        }
        assert_eq!(idle.rest().await, "");
        app.release(1);
    };
    let (held, ()) = tokio::join!(gateway.get("/held").into_future(), drain);
    assert_eq!((held.status, held.header("connection")), (200, Some("close")));
    assert_eq!([gateway.admin("/readyz").await.status, gateway.admin("/healthz").await.status], [503, 200]);

    let (mut late, mut late_http2) =
        (Raw::send(&gateway.address, "").await, frames::Peer::client(&gateway.address, &[]).await);
    pause(1500).await;
    late.write("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let answer = late.rest().await;
    assert!(answer.starts_with("HTTP/1.1 200") && answer.contains("connection: close"), "{answer}");
    late_http2.send(frames::get(1, "/held")).await;
    late_http2.until(frames::GOAWAY).await;
    app.release(1);
    assert!(late_http2.until(frames::HEADERS).await.is_200());
    drop(late_http2);

    gateway.signal(Signal::TERM);
    assert!(gateway.exit().await.success());
    let (code, output) = gateway.setup.run(&["drain", "--config", "config.yaml"]).await;
    assert!(code == 1 && output.contains("did not drain"), "{output}");
}

#[tokio::test]
async fn only_a_local_program_may_drain() {
    let gateway = App::start().await.gateway("").await;
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.6:0".parse().unwrap()).unwrap();
    let mut mesh = Raw(socket.connect(gateway.admin.parse().unwrap()).await.unwrap());
    mesh.write("POST /drain HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 127.0.0.1\r\n\r\n").await;
    assert!(mesh.until("\r\n").await.contains("403"));
    let from_page = Call::new(&gateway.admin, "POST", "/drain").header("origin", "https://evil.example");
    assert_eq!([from_page.await.status, gateway.admin("/drain").await.status], [403, 405]);
    assert_eq!(gateway.admin("/readyz").await.status, 200);
}
