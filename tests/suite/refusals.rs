//! Refusals that a person can read and a script can fetch.

use crate::support::*;

const NAVIGATE: (&str, &str) = ("sec-fetch-mode", "navigate");
const SPA: &str = "https://spa.example";

#[tokio::test]
async fn only_a_browsers_navigation_gets_a_page() {
    let gateway = App::start().await.gateway(GUARDED).await;
    let insecure = ("upgrade-insecure-requests", "1");
    for (headers, is_page) in [
        (&[NAVIGATE][..], true),
        (&[insecure], true),
        (&[("accept", "text/html, image/gif, image/jpeg, */*; q=.2")], false),
        (&[("sec-fetch-mode", "cors"), insecure], false),
    ] {
        let reply = gateway.post("/").headers(headers).await;
        let kind = if is_page { "text/html; charset=utf-8" } else { "application/problem+json" };
        assert_eq!(
            (reply.status, reply.header("content-type"), reply.header("cache-control")),
            (401, Some(kind), Some("no-store"))
        );
        assert!(
            reply.text().contains("token_missing")
                && reply.text().contains(reply.header("x-request-id").unwrap())
        );
        assert_eq!(
            (reply.text().contains("You need to log in"), reply.header("www-authenticate").is_some()),
            (is_page, true)
        );
    }
}

#[tokio::test]
async fn a_custom_page_gets_its_values_as_text_and_is_reloaded() {
    let setup = Setup::new(&format!("http://127.0.0.1:{}", free_port()));
    setup.file(
        "error.html",
        "<style>p{color:red}</style>{status} {title}|{detail}|{code}|{request_id}|{other}",
    );
    let gateway = setup.start("error_page: error.html\ntrusted_proxies: [127.0.0.1]").await;
    let page = async || gateway.get("/").headers(&[NAVIGATE, ("x-request-id", "<b>'{code}\"&")]).await;
    let reply = page().await;
    assert_eq!((reply.status, reply.header("content-security-policy")), (502, None));
    assert_eq!(
        reply.text(),
        "<style>p{color:red}</style>502 Bad Gateway|The app could not be reached.|upstream_unavailable|\
         &lt;b&gt;&#39;{code}&quot;&amp;|{other}"
    );
    setup.file("error.html", "new {status}");
    eventually("the new page is in use", async || page().await.text() == "new 502").await;
}

#[tokio::test]
async fn a_refusal_has_the_cors_headers_that_its_origin_is_due() {
    let dead = format!("{{path: /dead, auth: none, upstream: 'http://127.0.0.1:{}'}}", free_port());
    let config = format!(
        "trusted_origins: ['{SPA}']\nroutes: [{{path: /api, allow_preflight: true}}, {dead}, {{path: /open, auth: none}}]"
    );
    let gateway = App::start().await.gateway(&config).await;
    for (path, origin, allowed, credentials) in [
        ("/api", SPA, Some(SPA), Some("true")),
        ("/private", SPA, Some(SPA), Some("true")),
        ("/dead", SPA, Some(SPA), Some("true")),
        ("/open/../api", SPA, Some(SPA), Some("true")),
        ("/api", "https://other.example", Some("*"), None),
        ("/api", "null", Some("*"), None),
        ("/private", "https://spa.example.evil.example", None, None),
        ("/open", SPA, None, None),
    ] {
        let reply = gateway.get(path).header("origin", origin).await;
        let cors =
            ["allow-origin", "allow-credentials"].map(|name| reply.header(&format!("access-control-{name}")));
        assert_eq!(cors, [allowed, credentials], "{path} from {origin}");
        assert_eq!(reply.header("vary"), allowed.and(Some("Origin")));
    }
}

#[tokio::test]
async fn a_redirect_carries_the_target_and_never_another_origin() {
    let key = Key::new("ES256", "k");
    let issuers = Provider::start(&key).await.config("token_from: [{query: access_token}]");
    let routes = "routes: [{path: /login, auth: none}, {path: /, redirect: '/login?next={target}'}]";
    let gateway = App::start().await.gateway(&format!("{issuers}\n{routes}")).await;
    for (target, next) in [
        ("/a/b%20c?x=1&y=%26", "%2Fa%2Fb%2520c%3Fx%3D1%26y%3D%2526"),
        ("/a?access_token=secret&b=1", "%2Fa%3Fb%3D1"),
        ("http://evil.example/a", "%2Fa"),
        ("//evil.example/a", "%2F"),
        ("/\\evil.example", "%2F"),
        ("/%09/evil.example", "%2F"),
        (&format!("/{}", "a".repeat(5000)), "%2F"),
    ] {
        let reply = gateway.get(target).headers(&[NAVIGATE]).await;
        assert_eq!(
            (reply.status, reply.header("location")),
            (302, Some(&*format!("/login?next={next}"))),
            "{target:.50}"
        );
    }
}
