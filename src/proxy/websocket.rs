//! The one upgrade that is relayed.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, split};

/// How long one direction stays open after the other has closed.
const LAST_WORDS: Duration = Duration::from_secs(5);

pub fn announce(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Whether the headers of a 101 agree to a WebSocket.
pub fn is_accepted(headers: &HeaderMap) -> bool {
    crate::names::items(headers, UPGRADE).any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
}

/// Copies bytes both ways until one side closes or `cut` completes.
pub async fn tunnel(client: OnUpgrade, app: OnUpgrade, cut: impl Future<Output = ()>) {
    let copy = async {
        let Ok((client, app)) = tokio::try_join!(client, app) else { return };
        let ((from_client, to_client), (from_app, to_app)) =
            (split(TokioIo::new(client)), split(TokioIo::new(app)));
        let (up, down) = (pin!(pass(from_client, to_app)), pin!(pass(from_app, to_client)));
        let (_, other) = select(up, down).await.factor_first();
        let _ = tokio::time::timeout(LAST_WORDS, other).await;
    };
    tokio::select! {
        () = copy => {}
        () = cut => {}
    }
}

/// A reset is an ordinary end.
async fn pass(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    let _ = tokio::io::copy(&mut from, &mut to).await;
    let _ = to.shutdown().await;
}
