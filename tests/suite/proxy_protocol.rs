//! The PROXY protocol: a TCP load balancer names the client.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

const CONFIG: &str = "proxy_protocol: true\ntrusted_proxies: [127.0.0.1, 10.0.0.0/8]";
const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 1.2.3.4\r\nConnection: close\r\n\r\n";
const V1: &[u8] = b"PROXY TCP4 203.0.113.9 10.0.0.1 4711 443\r\n";

/// `rest` has the addresses and any further fields.
fn v2(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
    [b"\r\n\r\n\0\r\nQUIT\n", &[0x20 | command, family][..], &(rest.len() as u16).to_be_bytes(), rest]
        .concat()
}

/// Sends `bytes` in pieces of `size`, and gives the answer.
async fn exchange(gateway: &Gateway, bytes: &[u8], size: usize) -> String {
    let mut client = Raw::send(&gateway.address, "").await;
    client.0.set_nodelay(true).unwrap();
    for piece in bytes.chunks(size) {
        let _ = client.0.write_all(piece).await;
        pause(1).await;
    }
    client.rest().await
}

#[tokio::test]
async fn the_header_names_the_client_who_is_then_trusted_or_not_by_its_own_address() {
    let app = App::start().await;
    let gateway = app.gateway(CONFIG).await;
    let ipv4 = [203, 0, 113, 9, 10, 0, 0, 1, 0x12, 0x67, 1, 0xBB];
    let ipv6 = "2001:db8::9".parse::<std::net::Ipv6Addr>().unwrap().octets();
    for (header, forwarded_for) in [
        (V1.to_vec(), "203.0.113.9"),
        (b"PROXY TCP6 2001:db8::9 2001:db8::1 4711 443\r\n".to_vec(), "2001:db8::9"),
        (b"PROXY TCP4 10.1.1.1 10.0.0.1 4711 443\r\n".to_vec(), "1.2.3.4, 10.1.1.1"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (v2(1, 0x11, &ipv4), "203.0.113.9"),
        (v2(1, 0x11, &[&ipv4[..], &[0xEA, 0, 3, 1, 2, 3]].concat()), "203.0.113.9"),
        (v2(1, 0x21, &[&ipv6[..], &ipv6, &[0x12, 0x67, 1, 0xBB]].concat()), "2001:db8::9"),
        (v2(0, 0x11, &ipv4), "127.0.0.1"),
        (v2(0, 0, &[]), "127.0.0.1"),
    ] {
        for size in [1000, 3] {
            assert!(
                exchange(&gateway, &[&header, REQUEST].concat(), size).await.starts_with("HTTP/1.1 200"),
                "{header:?}"
            );
            assert_eq!(app.received().last().unwrap()["headers"]["x-forwarded-for"], forwarded_for);
        }
    }
    gateway.logged(r#""client":"203.0.113.9""#).await;
}

#[tokio::test]
async fn a_trusted_peer_must_send_a_header_and_no_other_peer_may() {
    let app = App::start().await;
    let gateway = app.gateway(&format!("{CONFIG}\ntimeouts: {{header: 1s}}")).await;
    let endless = format!("PROXY {}", "x".repeat(200));
    for header in [&b""[..], b"PROXY TCP4 1.2.3 4 5 6\r\n", endless.as_bytes(), &v2(1, 0x11, &[1, 2])] {
        assert_eq!(exchange(&gateway, &[header, REQUEST].concat(), 1000).await, "");
    }
    assert_eq!(exchange(&gateway, b"PROXY TCP4 203.0", 1000).await, "");
    assert_eq!(gateway.metric(r#"reftoken_rejections_total{reason="proxy_protocol"}"#).await, 4.0);
    gateway.logged("sent no valid PROXY header").await;
    assert_eq!((gateway.log().matches("PROXY header").count(), app.received().len()), (1, 0));

    assert!(gateway.reload("proxy_protocol: true\ntrusted_proxies: [10.0.0.0/8]").await);
    assert!(exchange(&gateway, &[V1, REQUEST].concat(), 1000).await.starts_with("HTTP/1.1 400"));
    assert_eq!(gateway.get("/").await.status, 200);
}

#[tokio::test]
async fn the_header_comes_before_tls() {
    let (authority, app) = (Authority::new(), App::start().await);
    let (certificate, key) = authority.issue(2100);
    let config = format!("{CONFIG}\ntls: {{cert: crt, key: key}}");
    let gateway = app.setup().file("crt", certificate).file("key", key).start(&config).await;
    let mut tcp = TcpStream::connect(&gateway.address).await.unwrap();
    tcp.write_all(V1).await.unwrap();
    let connector = tokio_rustls::TlsConnector::from(std::sync::Arc::new(
        authority.client(&rustls::version::TLS13, None),
    ));
    let mut stream = connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap();
    stream.write_all(REQUEST).await.unwrap();
    patiently(stream.read_to_end(&mut Vec::new())).await.unwrap();
    let seen = &app.received()[0]["headers"];
    assert_eq!([&seen["x-forwarded-for"], &seen["x-forwarded-proto"]], ["203.0.113.9", "https"]);
}
