//! The cookie carrier, and the cross-origin check that comes with it.

use crate::support::*;

#[tokio::test]
async fn the_cookie_has_its_attributes_and_logout_expires_it() {
    let app = App::start().await;
    let custom = "sessions: {user: {cookie: {name: sid, path: /shop, domain: shop.example, secure: false, http_only: false, same_site: strict}}}";
    for (config, name, attributes) in [
        ("", "reftoken", "HttpOnly; SameSite=Lax; Secure; Path=/"),
        (custom, "sid", "SameSite=Strict; Path=/shop; Domain=shop.example"),
    ] {
        let gateway = app.gateway(config).await;
        let login = gateway.get("/").reply("reftoken-set-cookie", "ann").await;
        assert_eq!(
            login.header("set-cookie").unwrap(),
            format!("{name}={}; {attributes}; Max-Age=10800", login.cookie())
        );
        let logout = gateway.get("/").reply("set-cookie", "theirs=1").reply("reftoken-logout", "1").await;
        assert_eq!(
            logout.headers.get_all("set-cookie").iter().collect::<Vec<_>>(),
            ["theirs=1", &format!("{name}=; {attributes}; Max-Age=0")]
        );
    }
}

#[tokio::test]
async fn only_our_pair_is_cut() {
    let gateway = App::start().await.gateway("").await;
    let (reference, stale) = (gateway.login("ann").await, "s".repeat(43));
    for (fields, left) in [
        (&[r#"a={"b":"c"}; reftoken=REF; n=Zoë; flag"#][..], Some(r#"a={"b":"c"}; n=Zoë; flag"#)),
        (&["reftoken=REF"], None),
        (&["reftoken=REF;"], None),
        (&[r#"reftoken="REF""#], None),
        (&["reftoken=STALE; reftoken=REF; reftoken=; a=1"], Some("a=1")),
        (&["a=1;b=2;reftoken=REF;xreftoken=3"], Some("a=1;b=2;xreftoken=3")),
        (&["a=1", "reftoken=REF", "b=2"], Some("a=1; b=2")),
    ] {
        for http2 in [false, true] {
            let call = fields.iter().fold(gateway.get("/").http2(http2), |call, field| {
                call.header("cookie", field.replace("STALE", &stale).replace("REF", &reference))
            });
            let reply = call.await;
            assert_eq!((reply.real_token(), reply.saw("cookie")), (Some("ann"), left), "{fields:?}");
        }
    }
}

#[tokio::test]
async fn two_live_cookies_must_be_one_users() {
    let gateway = App::start().await.gateway("").await;
    let (ann, again, bob) =
        (gateway.login_as("ann").await, gateway.login_as("ann").await, gateway.login_as("bob").await);
    assert_eq!(gateway.get("/").cookie(&ann).cookie(&again).await.status, 200);
    assert_eq!(gateway.get("/").cookie(&ann).cookie(&bob).await.outcome(), (400, "ambiguous_credentials"));
    // Padding must not push the second one past those that are tried.
    let padded =
        (0..20).fold(gateway.get("/").cookie(&bob), |call, number| call.cookie(&format!("{number:043}")));
    assert_eq!(padded.cookie(&ann).await.outcome(), (400, "ambiguous_credentials"));
}

#[tokio::test]
async fn another_origin_cannot_write_with_the_cookie() {
    let gateway = App::start().await.gateway("trusted_origins: ['https://Friend.example:443/']").await;
    let reference = gateway.login("ann").await;
    for (headers, passes) in [
        (&[][..], true),
        (&[("sec-fetch-site", "same-origin"), ("origin", "null")], true),
        (&[("sec-fetch-site", "none")], true),
        (&[("sec-fetch-site", "same-site"), ("origin", "https://blog.shop.example")], false),
        (&[("sec-fetch-site", "cross-site"), ("origin", "http://shop.example")], false),
        (&[("sec-fetch-site", "cross-site"), ("origin", "https://friend.example")], true),
        (&[("origin", "http://shop.example")], true),
        (&[("origin", "https://shop.example")], true),
        (&[("origin", "http://shop.example:8080")], false),
        (&[("origin", "https://evil.example"), ("x-forwarded-host", "evil.example")], false),
        (&[("origin", "null")], false),
    ] {
        let call = |method| gateway.call(method, "/").header("host", "shop.example").headers(headers);
        assert_eq!(
            call("POST").cookie(&reference).await.outcome(),
            if passes { (200, "") } else { (403, "cross_origin") },
            "{headers:?}"
        );
        assert_eq!(
            [
                call("GET").cookie(&reference).await.status,
                call("POST").reference(&reference).await.status,
                call("POST").await.status
            ],
            [200; 3]
        );
    }
    let (_, head) = Raw::websocket(
        &gateway.address,
        &format!("Cookie: reftoken={reference}\r\nOrigin: https://evil.example\r\n"),
    )
    .await;
    assert!(head.starts_with("HTTP/1.1 403"), "{head}");
}

#[tokio::test]
async fn a_partitioned_cookie_is_set_and_expired_as_one() {
    let gateway =
        App::start().await.gateway("sessions: {user: {cookie: {partitioned: true, same_site: none}}}").await;
    for order in ["reftoken-set-cookie", "reftoken-logout"] {
        let reply = gateway.get("/").reply(order, "1").await;
        assert!(
            reply.header("set-cookie").unwrap().contains("; SameSite=None; Partitioned; Secure"),
            "{reply:?}"
        );
    }
}

#[tokio::test]
async fn a_trusted_proxys_port_completes_the_origin() {
    let app = App::start().await;
    for (trusted, origin, status) in [
        ("127.0.0.1", "https://shop.example:8443", 200),
        ("127.0.0.1", "https://shop.example", 200),
        ("127.0.0.1", "https://shop.example:9000", 403),
        ("10.0.0.1", "https://shop.example:8443", 403),
    ] {
        let gateway = app.gateway(&format!("trusted_proxies: [{trusted}]")).await;
        let call = gateway.post("/").cookie(&gateway.login("ann").await);
        let reply =
            call.headers(&[("host", "shop.example"), ("x-forwarded-port", "8443"), ("origin", origin)]).await;
        assert_eq!(reply.status, status, "{origin} by way of {trusted}");
    }
}
