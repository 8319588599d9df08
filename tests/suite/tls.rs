//! TLS from clients and to apps.

use rustls::version::{TLS12, TLS13};

use crate::support::*;

fn with_certificate(app: &App, authority: &Authority) -> Setup {
    let (setup, (certificate, key)) = (app.setup(), authority.issue(2100));
    setup.file("tls.crt", certificate).file("tls.key", key.replace('\n', "\r\n"));
    setup
}

#[tokio::test]
async fn both_versions_carry_both_protocols() {
    let authority = Authority::new();
    let gateway =
        with_certificate(&App::start().await, &authority).start("tls: {cert: tls.crt, key: tls.key}").await;
    for (version, http2) in [(&TLS12, false), (&TLS12, true), (&TLS13, false), (&TLS13, true)] {
        let reply = gateway.get("/").tls(authority.client(version, None)).http2(http2).await;
        assert_eq!(reply.saw("x-forwarded-proto"), Some("https"));
        assert_eq!(gateway.line_of(&reply).await["protocol"], if http2 { "HTTP/2.0" } else { "HTTP/1.1" });
    }
    assert!(gateway.get("/").try_send().await.is_err());
    assert_eq!(gateway.metric("reftoken_tls_certificate_expiry_timestamp_seconds").await, 4_102_444_800.0);
}

#[tokio::test]
async fn a_client_ca_admits_only_its_clients_and_a_new_one_ends_their_connections() {
    let (server, clients, strangers) = (Authority::new(), Authority::new(), Authority::new());
    let config = "tls: {cert: tls.crt, key: tls.key, client_ca: ca.pem}\ntimeouts: {idle: 1h}";
    let gateway =
        with_certificate(&App::start().await, &server).file("ca.pem", clients.pem()).start(config).await;
    let passes =
        async |vouching| gateway.get("/").tls(server.client(&TLS13, vouching)).try_send().await.is_ok();
    assert_eq!(
        [passes(Some(&clients)).await, passes(Some(&strangers)).await, passes(None).await],
        [true, false, false]
    );

    let connector =
        tokio_rustls::TlsConnector::from(std::sync::Arc::new(server.client(&TLS12, Some(&clients))));
    let tcp = tokio::net::TcpStream::connect(&gateway.address).await.unwrap();
    let mut open = connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap();
    tokio::io::AsyncWriteExt::write_all(&mut open, b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
    gateway.setup.file("ca.pem", strangers.pem());
    assert!(gateway.reload(config).await);
    patiently(tokio::io::AsyncReadExt::read_to_end(&mut open, &mut Vec::new())).await.unwrap();
    assert_eq!([passes(Some(&clients)).await, passes(Some(&strangers)).await], [false, true]);
}

#[tokio::test]
async fn an_https_app_is_verified_and_spoken_to_as_it_prefers() {
    let authority = Authority::new();
    for (protocols, version) in
        [(&["h2", "http/1.1"][..], "HTTP/2.0"), (&["http/1.1"], "HTTP/1.1"), (&[], "HTTP/1.1")]
    {
        let app = App::listen("127.0.0.1:0", Some(authority.acceptor(protocols))).await;
        let gateway = app.setup().file("ca.pem", authority.pem()).start("upstream_ca: ca.pem").await;
        assert_eq!(gateway.get("/").await.field("version"), version);
        assert!(Raw::websocket(&gateway.address, "").await.1.starts_with("HTTP/1.1 101"));

        let gateway = app.setup().file("ca.pem", Authority::new().pem()).start("upstream_ca: ca.pem").await;
        assert_eq!(gateway.get("/").await.outcome(), (502, "upstream_unavailable"));
        gateway.logged("invalid peer certificate").await;
    }
}

#[tokio::test]
async fn a_client_gets_the_certificate_for_the_name_that_it_asks_for() {
    let (authority, setup) = (Authority::new(), App::start().await.setup());
    let mut certificates = Vec::new();
    for (file, names, year) in
        [("a", &["127.0.0.1"][..], 2100), ("b", &["*.shop.test"], 2090), ("c", &["Pay.shop.test"], 2100)]
    {
        let (certificate, key) = authority.issue_for(names, year);
        setup.file(&format!("{file}.crt"), &certificate).file(&format!("{file}.key"), key);
        certificates.push(pem::parse(certificate).unwrap().into_contents());
    }
    let config =
        "tls: {cert: a.crt, key: a.key, more: [{cert: b.crt, key: b.key}, {cert: c.crt, key: c.key}]}";
    let gateway = setup.start(config).await;
    let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(authority.client(&TLS13, None)));
    let connect = async |name: &'static str| {
        connector
            .connect(
                name.try_into().unwrap(),
                tokio::net::TcpStream::connect(&gateway.address).await.unwrap(),
            )
            .await
    };
    for (name, at) in [("127.0.0.1", 0), ("www.shop.test", 1), ("pay.shop.test", 2)] {
        assert_eq!(
            *connect(name).await.unwrap().get_ref().1.peer_certificates().unwrap()[0],
            certificates[at],
            "{name}"
        );
    }
    let for_unknown_name = connect("a.b.shop.test").await.unwrap_err().to_string();
    assert!(for_unknown_name.contains("only valid for IpAddress(127.0.0.1)"), "{for_unknown_name}");
    assert_eq!(gateway.metric("reftoken_tls_certificate_expiry_timestamp_seconds").await, 3_786_912_000.0);

    let (code, output) = setup.check(&config.replace("b.key", "c.key")).await;
    assert!(code == 2 && output.contains("tls.more[0].key: c.key is not the key of"), "{output}");
}

#[tokio::test]
async fn a_self_signed_app_is_trusted_by_exact_match_within_its_name_and_dates() {
    let made = Authority::self_signed;
    let (own, other, misnamed, expired) =
        (made("127.0.0.1", 2100), made("127.0.0.1", 2100), made("b", 2100), made("127.0.0.1", 2001));
    let without_key = (own.0.clone(), other.1.clone());
    let trusted = [&*own.0, &misnamed.0, &expired.0].concat();
    for (pair, status) in [(&own, 200), (&other, 502), (&misnamed, 502), (&expired, 502), (&without_key, 502)]
    {
        let app = App::listen("127.0.0.1:0", Some(Authority::acceptor_with(pair, &[]))).await;
        let gateway = app.setup().file("ca.pem", &trusted).start("upstream_ca: ca.pem").await;
        assert_eq!(gateway.get("/").await.status, status);
    }
}

#[tokio::test]
async fn a_self_signed_provider_and_client_are_trusted_by_exact_match_too() {
    let (own, other) = (Authority::self_signed("127.0.0.1", 2100), Authority::self_signed("127.0.0.1", 2100));
    let (server, key) = (Authority::new(), Key::new("ES256", "k"));
    let provider = Provider::listen(&key, Some(Authority::acceptor_with(&own, &[]))).await;
    let config =
        provider.config("jwks: {ca: own.pem}") + "\ntls: {cert: tls.crt, key: tls.key, client_ca: own.pem}";
    let gateway = with_certificate(&App::start().await, &server).file("own.pem", &own.0).start(&config).await;
    let call =
        |pair| gateway.get("/").bearer(&key.token(json!({}))).tls(server.client_with(&TLS13, Some(pair)));
    assert_eq!(call(&own).await.status, 200);
    assert!(call(&other).try_send().await.is_err());
}
