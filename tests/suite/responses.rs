//! An app's sloppy responses are mended where a proxy may mend them, and refused where it may not.

use crate::support::*;

#[tokio::test]
async fn what_can_be_mended_is_relayed_in_both_versions() {
    let (app, gateway) = Scripted::behind_gateway("http", "timeouts: {upstream_idle: 0s}").await;
    let links = "Link: </a.js>; rel=modulepreload\r\n".repeat(990);
    for (method, response, header, expected, body) in [
        ("GET", &*format!("200 OK\r\n{links}Content-Length: 2\r\n\r\nok"), "content-length", Some("2"), "ok"),
        ("GET", "204 No Content\r\nContent-Length: 5\r\n\r\n", "content-length", None, ""),
        (
            "GET",
            "204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
            "transfer-encoding",
            None,
            "",
        ),
        (
            "GET",
            "200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok",
            "content-length",
            Some("2"),
            "ok",
        ),
        ("GET", "200 OK\r\nContent-Length: 2, 2\r\n\r\nok", "content-length", Some("2"), "ok"),
        ("HEAD", "200 OK\r\nContent-Length: 7\r\nContent-Length: 7\r\n\r\n", "content-length", Some("7"), ""),
        ("HEAD", "200 OK\r\nContent-Length: -1\r\n\r\n", "content-length", None, ""),
        (
            "GET",
            "200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
            "x",
            None,
            "ok",
        ),
        ("GET", "200 OK\r\nTransfer-Encoding: identity\r\n\r\nok", "x", None, "ok"),
        ("GET", "200\nX-Spaced : a\n\nok", "x-spaced", Some("a"), "ok"),
        ("GET", "200 OK\r\nX-Folded: a\r\n\tb\r\n\r\nok", "x-folded", Some("a b"), "ok"),
        ("GET", "200 OK\r\nNo colon here\r\nX[1]: a\r\nX-Kept: a\r\n\r\nok", "x-kept", Some("a"), "ok"),
        ("GET", "103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\r\nok", "link", None, "ok"),
        ("GET", "200 OK\r\nReftoken-Set : secret\r\n\r\nok", "reftoken-set", None, "ok"),
    ] {
        for http2 in [false, true] {
            let reply =
                answering(&app, gateway.call(method, "/").http2(http2), &format!("HTTP/1.1 {response}"))
                    .await;
            let values: Vec<_> =
                reply.headers.get_all(header).iter().map(|value| value.to_str().unwrap()).collect();
            assert_eq!(
                (reply.status / 100, values, &*reply.text()),
                (2, Vec::from_iter(expected), body),
                "{response:.80}"
            );
            assert!(reply.header("date").is_some());
        }
    }
}

#[tokio::test]
async fn unclear_framing_and_endless_heads_are_refused_and_counted() {
    let (app, gateway) = Scripted::behind_gateway("http", "timeouts: {upstream_idle: 0s}").await;
    for headers in [
        "Transfer-Encoding: gzip, chunked\r\n",
        "Transfer-Encoding: gzip\r\n",
        "Transfer-Encoding: chunked, identity\r\n",
        "Content-Length: 2\r\nContent-Length: 3\r\n",
        &"X: 1\r\n".repeat(1001),
    ] {
        let reply = answering(
            &app,
            gateway.get("/"),
            &format!("HTTP/1.1 200 OK\r\n{headers}\r\n2\r\nok\r\n0\r\n\r\n"),
        )
        .await;
        assert_eq!(reply.outcome(), (502, "upstream_unavailable"), "{headers:.80}");
    }
    assert_eq!(gateway.metric(r#"reftoken_rejections_total{reason="upstream_unavailable"}"#).await, 5.0);
}

#[tokio::test]
async fn a_body_that_follows_a_204_is_not_taken_for_the_next_response() {
    let (app, gateway) = Scripted::behind_gateway("http", "timeouts: {upstream_idle: 1h}").await;
    let script = async {
        let mut connection = app.accept().await;
        connection.until("\r\n\r\n").await;
        connection.write("HTTP/1.1 204 No Content\r\nContent-Length: 50\r\n\r\n").await;
        connection.rest().await
    };
    let (reply, rest) = tokio::join!(gateway.get("/").into_future(), script);
    assert_eq!((reply.status, &*rest), (204, ""));
}

#[tokio::test]
async fn header_case_is_kept_on_request() {
    for (config, sent, answered) in
        [("", "soapaction:", "etag:"), ("preserve_header_case: true", "SOAPAction:", "ETag:")]
    {
        let (app, gateway) = Scripted::behind_gateway("http", config).await;
        let request = "GET / HTTP/1.1\r\nHost: a\r\nSOAPAction: x\r\nREFTOKEN-real-token: forged\r\n\r\n";
        let mut client = Raw::send(&gateway.address, request).await;
        let mut connection = app.accept().await;
        let seen = connection.until("\r\n\r\n").await;
        assert!(seen.contains(sent) && !seen.contains("forged"), "{seen}");
        connection.write("HTTP/1.1 204 X\r\nETag: x\r\n\r\n").await;
        assert!(client.until("\r\n\r\n").await.contains(answered));
    }
}

/// The manual lists these as what the gateway cannot relay as it came.
#[tokio::test]
async fn a_fragment_is_cut_before_routing_and_a_raw_quote_in_a_query_is_refused() {
    let app = App::start().await;
    let gateway = app.gateway("routes: [{path: /dir/, exact: true}, {auth: none}]").await;
    for (target, status) in [("/dir/#x", "401"), (r#"/?q={"a":1}"#, "400"), ("/?q={%22a%22:1}", "200")] {
        let line = Raw::send(&gateway.address, &format!("DELETE {target} HTTP/1.1\r\nHost: a\r\n\r\n"))
            .await
            .until("\r\n")
            .await;
        assert!(line.contains(status), "{target}: {line}");
    }
}
