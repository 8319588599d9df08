//! Past each limit comes a refusal, and the gateway goes on serving in bounded memory.

use futures_util::future::join_all;
use http_body_util::Empty;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::{Resource, Rlimit, prlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

/// In MB, for the unoptimised binary.
const MEMORY_CAP: u64 = 64;

/// The kernel also counts what is mapped and never touched, such as threads' stacks.
fn capped(app: &App) -> Setup {
    app.setup().capped_at(4 * MEMORY_CAP)
}

/// Sends `count` requests down one connection, and gives the answers.
async fn flood(gateway: &Gateway, count: usize, headers: impl Fn(usize) -> String) -> String {
    let (reader, mut writer) = TcpStream::connect(&gateway.address).await.unwrap().into_split();
    let send = async {
        for number in 1..=count {
            let close = if number == count { "Connection: close\r\n" } else { "" };
            writer
                .write_all(
                    format!("GET / HTTP/1.1\r\nHost: a\r\n{close}{}\r\n\r\n", headers(number)).as_bytes(),
                )
                .await
                .unwrap();
        }
    };
    let (mut reader, mut answers) = (reader, String::new());
    tokio::join!(send, patiently(tokio::io::AsyncReadExt::read_to_string(&mut reader, &mut answers)))
        .1
        .unwrap();
    answers
}

#[tokio::test]
async fn a_head_or_token_past_its_limit_is_refused() {
    let (app, key) = (App::start().await, Key::new("ES256", "k"));
    let provider = Provider::start(&key).await;
    let gateway = capped(&app)
        .start(&format!("{}\nlimits: {{header_size: 8KiB, token_size: 2KiB}}", provider.config("")))
        .await;
    for http2 in [false, true] {
        let padded = async |size| {
            gateway
                .get("/")
                .http2(http2)
                .bearer(&key.token(json!({})))
                .header("x-pad", "x".repeat(size))
                .await
                .status
        };
        assert_eq!([padded(7000).await, padded(9000).await], [200, 431]);
    }
    assert_eq!(
        (0..120).fold(gateway.get("/"), |call, number| call.header(&format!("x-{number}"), "1")).await.status,
        431
    );
    assert_eq!(
        gateway.get("/").bearer(&key.token(json!({ "pad": "x".repeat(2048) }))).await.outcome(),
        (401, "token_malformed")
    );

    let nested = |depth| {
        key.sign(
            &json!({ "alg": "ES256" }),
            &claims(json!({ "deep": "HERE" }))
                .to_string()
                .replace("\"HERE\"", &("[".repeat(depth) + &"]".repeat(depth))),
        )
    };
    assert_eq!(
        [
            gateway.get("/").bearer(&nested(100)).await.outcome(),
            gateway.get("/").bearer(&nested(500)).await.outcome()
        ],
        [(200, ""), (401, "token_malformed")]
    );
}

#[tokio::test]
async fn a_path_with_endless_readings_is_refused() {
    let gateway = capped(&App::start().await).start("routes: [{path: /, auth: none}]").await;
    for path in [format!("/%{}41", "25".repeat(500)), "/%252e%2e\\;a//./%3B".repeat(3000)] {
        assert_eq!(gateway.get(&path).await.outcome(), (400, "ambiguous_path"));
    }
}

#[tokio::test]
async fn connections_past_the_limit_are_closed_at_once() {
    let gateway = capped(&App::start().await).start("limits: {connections: 2}\ntimeouts: {header: 1h}").await;
    let held = (Raw::websocket(&gateway.address, "").await, Raw::send(&gateway.address, "").await);
    assert_eq!(Raw::send(&gateway.address, "").await.rest().await, "");
    assert_eq!(gateway.metric(r#"reftoken_rejections_total{reason="connection_limit"}"#).await, 1.0);
    drop(held);
    eventually("there is room again", async || gateway.get("/").try_send().await.is_ok()).await;
}

#[tokio::test]
async fn a_slow_handshake_or_head_times_out() {
    let (app, (certificate, key)) = (App::start().await, Authority::new().issue(2100));
    let config = "timeouts: {header: 300ms, idle: 1h}";
    let secure = app
        .setup()
        .file("crt", certificate)
        .file("key", key)
        .start(&format!("{config}\ntls: {{cert: crt, key: key}}"))
        .await;
    Raw::send(&secure.address, "\x16\x03\x01").await.rest().await;

    let gateway = capped(&app).start(config).await;
    for start in ["", "GE", "GET / HTTP/1.1\r\nHost:", "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
        Raw::send(&gateway.address, start).await.rest().await;
    }
    // The wait between requests is not a slow head, and a byte now and then does not save one.
    let mut client = Raw::send(&gateway.address, "HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    client.until("\r\n\r\n").await;
    pause(700).await;
    client.write("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    client.until("\r\n\r\n").await;
    client.write("GET /").await;
    eventually("the trickle is cut off", async || client.0.write_all(b"a").await.is_err()).await;
}

#[tokio::test]
async fn a_client_that_idles_or_stops_reading_is_closed() {
    let gateway = capped(&App::start().await).start("timeouts: {idle: 300ms, header: 1h}").await;
    assert!(
        Raw::send(&gateway.address, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            .await
            .rest()
            .await
            .starts_with("HTTP/1.1 200")
    );
    let _unread = (
        gateway.get("/gibibyte").open().await.unwrap(),
        gateway.get("/gibibyte").http2(true).open().await.unwrap(),
    );
    eventually("both are closed", async || gateway.metric("reftoken_connections").await == 0.0).await;
}

#[tokio::test]
async fn one_connection_gets_two_hundred_streams() {
    let app = App::start().await;
    let gateway = capped(&app.h2c()).start("").await;
    let stream = TokioIo::new(TcpStream::connect(&gateway.address).await.unwrap());
    let (sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    let requests = (0..300).map(|_| {
        sender
            .clone()
            .send_request(http::Request::get("http://a/held").body(Empty::<bytes::Bytes>::new()).unwrap())
    });
    let responses = tokio::spawn(join_all(
        requests.collect::<Vec<_>>().into_iter().map(|response| async { response.await.unwrap().status() }),
    ));
    eventually("the app has them", async || app.received().len() >= 200).await;
    pause(200).await;
    assert_eq!(app.received().len(), 200);
    app.release(300);
    assert_eq!(patiently(responses).await.unwrap(), [200; 300]);
}

#[tokio::test]
async fn running_out_of_descriptors_passes() {
    let gateway = capped(&App::start().await).start("timeouts: {header: 1h, upstream_idle: 1h}").await;
    let mut open = Raw::send(&gateway.address, "HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    open.until("\r\n\r\n").await;
    prlimit(Some(gateway.pid()), Resource::Nofile, Rlimit { current: Some(48), maximum: Some(48) }).unwrap();
    let crowd = join_all((0..80).map(|_| Raw::send(&gateway.address, ""))).await;
    gateway.logged("cannot accept").await;
    pause(700).await;
    open.write("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert!(open.until("\r\n\r\n").await.starts_with("HTTP/1.1 200"));
    drop(crowd);
    eventually("it serves again", async || gateway.get("/").await.status == 200).await;
}

#[tokio::test]
async fn floods_of_unknown_references_and_kids_leave_nothing_behind() {
    let (key, redis) = (Key::new("ES256", "k"), Redis::start(&[]).await);
    let provider = Provider::start(&key).await;
    let gateway = App::start()
        .await
        .gateway(
            &[
                provider.config("jwks: {cooldown: 10m}"),
                store(&redis.url(), ""),
                "log: {access: false}".into(),
            ]
            .join("\n"),
        )
        .await;
    let answers = flood(&gateway, 5000, |number| format!("Reftoken-Ref-Token: {number:0300}")).await;
    assert_eq!(answers.matches(r#""code":"session_unknown""#).count(), 5000);
    let payload = base64url(claims(json!({})).to_string());
    let answers = flood(&gateway, 5000, |number| {
        format!(
            "Authorization: Bearer {}.{payload}.AA",
            base64url(format!(r#"{{"alg":"ES256","kid":"{number:010000}"}}"#))
        )
    })
    .await;
    assert_eq!((answers.matches(r#""code":"key_unknown""#).count(), provider.fetches()), (5000, 2));
    assert_eq!(gateway.get("/").bearer(&key.token(json!({}))).await.status, 200);
    assert!(gateway.peak_memory() < MEMORY_CAP, "{} MB", gateway.peak_memory());
}

#[tokio::test]
async fn a_blocked_standard_output_costs_lines_and_not_requests() {
    let gateway = capped(&App::start().await).start(GUARDED).await;
    let blocked = gateway.reading.lock().await;
    let answers = flood(&gateway, 4000, |_| format!("User-Agent: {}", "x".repeat(2000))).await;
    assert_eq!(answers.matches("HTTP/1.1 401").count(), 4000);
    assert!(gateway.metric("reftoken_log_lines_dropped_total").await > 1000.0);
    assert!(gateway.peak_memory() < MEMORY_CAP, "{} MB", gateway.peak_memory());
    drop(blocked);
    eventually("lines are written again", async || {
        gateway.get("/afterwards").await.status == 401 && gateway.log().contains("/afterwards")
    })
    .await;
}

#[tokio::test]
async fn a_stalled_upload_is_the_clients_fault_and_a_moving_one_is_no_slow_head() {
    let gateway = capped(&App::start().await).start("timeouts: {response: 1s, header: 1s, idle: 1h}").await;
    let head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 21\r\n\r\n";
    assert!(Raw::send(&gateway.address, head).await.rest().await.contains("request_timeout"));

    // This app answers first and reads the body afterwards.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let gateway = Setup::new(&format!("http://{}", listener.local_addr().unwrap()))
        .start("timeouts: {header: 500ms, idle: 2s}")
        .await;
    let mut client = Raw::send(&gateway.address, head).await;
    let mut app = Raw(listener.accept().await.unwrap().0);
    app.until("\r\n\r\n").await;
    app.write("HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n").await;
    client.until("\r\n\r\n").await;
    for _ in 0..20 {
        client.write("x").await;
        pause(60).await;
    }
    app.until(&"x".repeat(20)).await;
    // The last byte never comes.
    client.rest().await;
}

#[tokio::test]
async fn an_upload_that_the_app_does_not_read_blocks_no_other_stream() {
    let (app, deaf) = (App::start().await, tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let gateway = capped(&app)
        .start(&format!(
            "routes: [{{path: /deaf, auth: none, upstream: 'http://{}'}}, {{auth: none}}]",
            deaf.local_addr().unwrap()
        ))
        .await;
    let stream = TokioIo::new(TcpStream::connect(&gateway.address).await.unwrap());
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    let mut post = |url: &str, size| {
        sender.send_request(
            http::Request::post(url)
                .body(http_body_util::Full::new(bytes::Bytes::from(vec![0; size])))
                .unwrap(),
        )
    };
    let _stuck = post("http://a/deaf", 64 << 20);
    pause(1000).await;
    assert_eq!(patiently(post("http://a/", 5)).await.unwrap().status(), 200);
}
