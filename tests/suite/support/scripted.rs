//! An app whose every byte the test writes.

use tokio::net::TcpListener;

use super::frames::Peer;
use super::{Gateway, Raw, Setup, patiently};

pub struct Scripted(pub TcpListener);

impl Scripted {
    /// The app, and a gateway in front of it. `scheme` is `http` or `h2c`.
    pub async fn behind_gateway(scheme: &str, config: &str) -> (Self, Gateway) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let gateway =
            Setup::new(&format!("{scheme}://{}", listener.local_addr().unwrap())).start(config).await;
        (Self(listener), gateway)
    }

    pub async fn accept(&self) -> Raw {
        Raw(patiently(self.0.accept()).await.unwrap().0)
    }

    /// `settings` are pairs of an identifier and a value.
    pub async fn accept_http2(&self, settings: &[(u16, u32)]) -> Peer {
        Peer::server(self.accept().await, settings).await
    }
}

/// What a client gets when the app answers its request with these bytes, and closes.
pub async fn answering(app: &Scripted, call: super::Call, response: &str) -> super::Reply {
    let answer = async {
        let mut connection = app.accept().await;
        connection.until("\r\n\r\n").await;
        connection.write(response).await;
    };
    tokio::join!(call.into_future(), answer).0
}
