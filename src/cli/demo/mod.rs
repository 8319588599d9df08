//! `reftoken demo`: the real gateway, with a certificate and an app made on the spot.

mod app;

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use serde_json::json;

use super::{Failure, print, serve};
use crate::config::Origin;
use crate::server::Listener;

const USUAL_PORT: u16 = 8443;

#[derive(clap::Args)]
pub struct Arguments {
    /// The address at which clients connect [default: 127.0.0.1:8443, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let port = if TcpListener::bind((Ipv4Addr::LOCALHOST, USUAL_PORT)).is_ok() { USUAL_PORT } else { 0 };
    let listen = arguments.listen.unwrap_or((Ipv4Addr::LOCALHOST, port).into());
    let app_socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    app_socket.set_nonblocking(true)?;

    let folder = tempfile::Builder::new().prefix("reftoken-demo-").tempdir()?;
    let names = ["localhost".into(), "127.0.0.1".into(), listen.ip().to_string()];
    let made = rcgen::generate_simple_self_signed(names)
        .map_err(|error| format!("cannot make a certificate: {error}"))?;
    let config = json!({
        "listen": listen.to_string(),
        "upstream": format!("http://{}", app_socket.local_addr()?),
        "tls": { "cert": "cert.pem", "key": "key.pem" },
        "admin": { "listen": "127.0.0.1:0" },
        "log": { "format": "text", "level": "warn" },
        // Off so that the page can show the cookie. Leave it on in your own app.
        "sessions": { "user": { "cookie": { "http_only": false } } },
        "claim_headers": { "X-User": "sub" },
        "routes": [{ "path": "/me" }, { "path": "/", "auth": "optional" }],
    });
    for (name, content) in [
        ("cert.pem", made.cert.pem()),
        ("key.pem", made.signing_key.serialize_pem()),
        ("reftoken.yaml", format!("{config:#}")),
    ] {
        std::fs::write(folder.path().join(name), content)?;
    }

    serve::until_stopped(
        Origin { file: Some(folder.path().join("reftoken.yaml")), overrides: Vec::new() },
        |server| {
            let app = Listener::start(tokio::net::TcpListener::from_std(app_socket)?, app::App);
            let host = if server.address.ip().is_unspecified() {
                format!("localhost:{}", server.address.port())
            } else {
                server.address.to_string()
            };
            let curl = format!("curl -s --cacert '{}'", folder.path().join("cert.pem").display());
            print(&format!(
                r#"reftoken demo: https://{host}
Open it in a browser and accept the self-signed certificate, or paste these into another terminal:

  # Log in. The app sets a real token, and you get a reference.
  REF=$({curl} -o /dev/null -w '%header{{reftoken-ref-token}}' -d user=alice https://{host}/login); echo "$REF"
  # Use it. The app gets the real token.
  {curl} -H "Reftoken-Ref-Token: $REF" https://{host}/me
  # Log out. The reference is dead.
  {curl} -H "Reftoken-Ref-Token: $REF" -X POST https://{host}/logout
  {curl} -H "Reftoken-Ref-Token: $REF" https://{host}/me

Press Ctrl-C to stop.
"#
            ))?;
            Ok(app)
        },
    )
}
