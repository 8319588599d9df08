//! A panic costs one request. No input is known to cause one, so this runs the server as a library, with a
//! configuration that is broken after it was checked.

use http::HeaderValue;
use reftoken::config::Origin;
use reftoken::server::Server;

use crate::support::*;

#[tokio::test]
async fn a_panic_in_a_request_is_a_500_and_its_connection_lives_on() {
    let setup = App::start().await.setup();
    setup.configure("log: {level: error, access: false}\nroutes: [{path: /bug, auth: none, strip_prefix: true}, {auth: none}]");
    let origin = Origin { file: Some(setup.path("config.yaml")), overrides: Vec::new() };
    let (Ok(mut config), sources) = origin.load() else { panic!("the configuration is valid") };
    config.routes.listed[0].stripped_prefix = Some(HeaderValue::from_bytes(b"\xff").unwrap());
    let server = Server::start(config, origin, sources).await.unwrap();
    // The server's hook hides a panic's message, which the other tests of this process need.
    drop(std::panic::take_hook());
    let address = server.address.to_string();

    let mut client = Raw::send(&address, "GET /bug HTTP/1.1\r\nHost: a\r\n\r\n").await;
    let answer = client.until("}").await;
    assert!(answer.starts_with("HTTP/1.1 500") && answer.contains(r#""code":"internal""#), "{answer}");
    client.write("GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert!(client.until("\r\n\r\n").await.contains("HTTP/1.1 200"));
    assert_eq!(Call::new(&address, "GET", "/bug").http2(true).await.outcome(), (500, "internal"));
}
