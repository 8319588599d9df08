//! One HTTP/1.1 connection to an app.

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::AbortHandle;

use super::attempt::{Failure, Retry};
use super::settings::Settings;
use super::upload::Outbound;

/// Pages that send a preload link for each of their modules have hundreds of headers. The size of
/// the head is bounded too.
const MAX_RESPONSE_HEADERS: usize = 1000;

pub struct Connection {
    sender: SendRequest<Outbound>,
    task: AbortHandle,
    reusable: bool,
}

impl Connection {
    pub async fn open(
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        settings: &Settings,
        reusable: bool,
    ) -> hyper::Result<Self> {
        let (sender, connection) = Builder::new()
            .max_buf_size(settings.head_size)
            .max_headers(MAX_RESPONSE_HEADERS)
            // RFC 9112, 5.1 and 5.2 have a proxy mend these two. A line that is no header is skipped, as
            // browsers skip it. The client gets a head that we wrote, so it cannot read them another way.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .preserve_header_case(settings.preserve_header_case)
            .title_case_headers(settings.preserve_header_case)
            .handshake(TokioIo::new(socket))
            .await?;
        // The connection's errors reach the request that is using it, so its task has none to report.
        // In a task of its own, the writes of many requests come together and wake the app once.
        let task = tokio::spawn(connection.with_upgrades()).abort_handle();
        Ok(Self { sender, task, reusable: reusable && !settings.idle.is_zero() })
    }

    pub async fn send(
        &mut self,
        mut head: Box<Parts>,
        body: Outbound,
    ) -> Result<Response<Incoming>, Failure> {
        let spare = head.method.is_idempotent().then(|| head.clone());
        head.version = Version::HTTP_11;
        // Left to itself, hyper would drop the body of a GET whose length is unknown.
        if !body.is_end_stream() && !head.headers.contains_key(CONTENT_LENGTH) {
            head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        // A connection that is stuck writing to the app would not notice that its request was given up.
        let unanswered = AbortOnDrop(&self.task);
        let outcome = self.sender.try_send_request(Request::from_parts(*head, body)).await;
        std::mem::forget(unanswered);
        let mut error = match outcome {
            Ok(response) => {
                self.reusable &= !announces_forbidden_body(&response);
                return Ok(response);
            }
            Err(error) => error,
        };
        let (unsent, error) = (error.take_message(), error.into_error());
        let retry = match (unsent, spare) {
            (Some(unsent), _) => Retry::Unprocessed(Box::new(unsent.into_parts().0)),
            (None, Some(spare)) if !error.is_parse() => Retry::Idempotent(spare),
            (None, _) => Retry::Never,
        };
        Err(Failure { error: error.into(), retry })
    }

    /// Whether it can take another request now.
    pub fn is_idle(&self) -> bool {
        self.reusable && self.sender.is_ready()
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    /// Waits for the exchange under way to end, and gives whether the connection can be used again.
    pub async fn becomes_idle(&mut self) -> bool {
        self.sender.ready().await.is_ok() && self.reusable
    }

    pub fn close(self) {
        self.task.abort();
    }
}

struct AbortOnDrop<'a>(&'a AbortHandle);

impl Drop for AbortOnDrop<'_> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// If the app does send a body after a 204, its bytes must not be read as the next response.
fn announces_forbidden_body(response: &Response<Incoming>) -> bool {
    let headers = response.headers();
    response.status() == StatusCode::NO_CONTENT
        && (headers.contains_key(TRANSFER_ENCODING)
            || headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0"))
}
