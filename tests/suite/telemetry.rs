//! Metrics, probes and the log.

use crate::support::*;

#[tokio::test]
async fn a_request_has_one_line_and_one_id() {
    let gateway = App::start().await.gateway(GUARDED).await;
    let reference = gateway.login_as("ann\n\"x").await;
    let reply = gateway
        .get("/a?page=2&api_key=hunter2&next=eyJhbGciOiJ9.e30.x")
        .reference(&reference)
        .header("user-agent", r#"odd","status":1"#)
        .await;
    let line = gateway.line_of(&reply).await;
    assert_eq!(reply.saw("x-request-id"), line["request_id"].as_str());
    let fields =
        ["method", "path", "query", "route", "status", "identity", "subject", "bytes_sent", "user_agent"]
            .map(|name| line[name].clone());
    assert_eq!(
        json!(fields),
        json!([
            "GET",
            "/a",
            "page=2&api_key=[masked]&next=[masked]",
            "/",
            200,
            "user",
            "ann\n\"x",
            reply.body.len(),
            r#"odd","status":1"#
        ])
    );
    assert_eq!(gateway.log().matches(r#""message":"request""#).count(), 2);
}

#[tokio::test]
async fn the_log_has_the_detail_that_the_client_does_not_get() {
    let key = Key::new("ES256", "k");
    let provider = Provider::start(&key).await;
    for log in ["log: {access: true}", "log: {access: false}", "log: {format: text}"] {
        let gateway = App::start().await.gateway(&format!("{}\n{log}", provider.config(""))).await;
        let passed = gateway.get("/").bearer(&key.token(json!({}))).await;
        let refused =
            gateway.get("/").bearer(&key.token(json!({ "iss": "https://other.example\nforged" }))).await;
        let line = gateway.logged(refused.header("x-request-id").unwrap()).await;
        assert!(
            ["issuer_unknown", ISSUER, "other.example", "forged"].iter().all(|text| line.contains(text)),
            "{line}"
        );
        assert!(!refused.text().contains(ISSUER));
        assert_eq!(gateway.log().contains(passed.header("x-request-id").unwrap()), !log.contains("false"));
    }
}

#[tokio::test]
async fn bodies_are_logged_only_on_request_capped_and_masked() {
    let app = App::start().await;
    let body = r#"{"user":"ann","password":"hunter2","note":"0123456789012345678901234567890123456789"}"#;
    let gateway = app.gateway("").await;
    assert_eq!(gateway.line_of(&gateway.post("/mirror").body(body).await).await["request_body"], Value::Null);

    let gateway = app.gateway("log: {bodies: 50}").await;
    let reply = gateway.post("/mirror").body(body).await;
    let (line, masked) =
        (gateway.line_of(&reply).await, json!(r#"{"user":"ann","password":[masked],"note":"0123456"#));
    assert_eq!(
        (reply.text(), &line["request_body"], &line["response_body"]),
        (body.into(), &masked, &masked)
    );
    let packed = gateway
        .post("/mirror")
        .header("content-encoding", "gzip")
        .reply("content-type", "image/png")
        .body(body)
        .await;
    assert!(!gateway.line_of(&packed).await.to_string().contains("_body"));
}

#[tokio::test]
async fn metrics_count_what_happened_under_labels_that_no_client_chose() {
    let app = App::start().await;
    let gateway = app.gateway(GUARDED).await;
    let reference = gateway.login("ann").await;
    gateway.logout(&reference).await;
    gateway.call("CHOSEN", "/chosen").header("host", "chosen").reference(&reference).await;
    let abandoned = Raw::send(
        &gateway.address,
        &format!(
            "GET /held HTTP/1.1\r\nHost: a\r\nReftoken-Ref-Token: {}\r\n\r\n",
            gateway.login("bob").await
        ),
    )
    .await;
    eventually("the app has the request", async || app.received().len() == 4).await;
    assert!(gateway.metric("reftoken_connections").await >= 1.0);
    drop(abandoned);

    for (series, value) in [
        (r#"reftoken_requests_total{route="/",status="499"}"#, 1.0),
        (r#"reftoken_requests_total{route="/",status="401"}"#, 1.0),
        (r#"reftoken_requests_total{route="/login",status="200"}"#, 2.0),
        (r#"reftoken_request_duration_seconds_bucket{route="/",le="+Inf"}"#, 3.0),
        (r#"reftoken_translation_duration_seconds_bucket{le="+Inf"}"#, 5.0),
        (r#"reftoken_rejections_total{reason="session_unknown"}"#, 1.0),
        (r#"reftoken_sessions_total{rule="user",event="created"}"#, 2.0),
        (r#"reftoken_sessions_total{rule="user",event="logged_out"}"#, 1.0),
        (concat!(r#"reftoken_build_info{version=""#, env!("CARGO_PKG_VERSION"), r#""}"#), 1.0),
        ("reftoken_connections", 0.0),
    ] {
        eventually(series, async || gateway.metric(series).await == value).await;
    }
    assert!(gateway.metric("process_resident_memory_bytes").await > 1e6);
    assert!(!gateway.admin("/metrics").await.text().to_lowercase().contains("chosen"));
}

#[tokio::test]
async fn an_app_probe_passes_on_the_status_and_nothing_else() {
    let app = App::start().await;
    let config = "admin: {listen: '127.0.0.1:0', app_probes: {ready: '/health?deep=1', stuck: /held}}\ntimeouts: {response: 1s}\nroutes: [{path: /}]";
    let gateway = app.gateway(config).await;
    let reply = gateway
        .admin("/app/ready?x")
        .header("reftoken-real-token", "forged")
        .header("answer-status", "500")
        .await;
    assert_eq!(
        (reply.status, reply.text(), &app.received()[0]["target"]),
        (200, "200 OK\n".into(), &json!("/health?deep=1"))
    );
    assert_eq!(
        [gateway.admin("/app/stuck").await.status, gateway.admin("/app/other").await.status],
        [504, 404]
    );
    assert_eq!(
        Setup::new(&format!("http://127.0.0.1:{}", free_port()))
            .start(config)
            .await
            .admin("/app/ready")
            .await
            .status,
        502
    );
}

#[tokio::test]
async fn a_line_loses_its_bodies_before_it_is_lost_itself() {
    let gateway = App::start().await.gateway("log: {bodies: 64KiB}").await;
    let blocked = gateway.reading.lock().await;
    for _ in 0..600 {
        gateway.post("/mirror").header("content-type", "text/plain").body("password=a&".repeat(200)).await;
    }
    drop(blocked);
    gateway.signal(rustix::process::Signal::TERM);
    gateway.logged("stopped").await;
    let log = gateway.log();
    assert_eq!(log.matches(r#""path":"/mirror""#).count(), 600);
    assert!(
        log.contains(r#""bodies_dropped":true"#)
            && log.contains("password=[masked]")
            && !log.contains("password=a")
    );
}
