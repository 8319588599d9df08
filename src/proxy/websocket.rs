//! The one upgrade that is relayed.

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

pub fn announce(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Whether the headers of a 101 agree to a WebSocket.
pub fn is_accepted(headers: &HeaderMap) -> bool {
    super::hop::lists(headers, UPGRADE, "websocket")
}

/// Copies bytes both ways until one side closes or `cut` completes.
pub async fn tunnel(client: OnUpgrade, app: OnUpgrade, cut: impl Future<Output = ()>) {
    let copy = async {
        if let Ok((client, app)) = tokio::try_join!(client, app) {
            // A reset by either side is an ordinary end.
            let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(app)).await;
        }
    };
    tokio::select! {
        () = copy => {}
        () = cut => {}
    }
}
