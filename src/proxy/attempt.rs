//! How one attempt to send a request can fail, and what that says about another.

use http::request::Parts;

pub type Error = Box<dyn std::error::Error + Send + Sync>;

pub struct Failure {
    pub error: Error,
    pub retry: Retry,
}

/// Whether the request may be sent again. If so, this holds its head.
pub enum Retry {
    /// The app did not process the request, so any request may be sent again.
    Unprocessed(Box<Parts>),
    /// The app may have processed the request, but its method is idempotent.
    Idempotent(Box<Parts>),
    Never,
}
