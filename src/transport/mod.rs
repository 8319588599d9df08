//! Sockets and message bodies, as both sides of the gateway use them: the listeners and the proxy.
//!
//! hyper speaks HTTP/1.1. HTTP/2 is spoken through the h2 crate itself, because hyper hides what a proxy
//! must know: each stream's flow-control window, the peer's stream limit, and interim responses.

mod body;
mod capped;
mod client_body;
pub mod http2;
mod read_ahead;
mod shutdown;
mod socket;

pub use body::{BodyError, ReceivedBody};
pub use capped::{Unread, read_capped};
pub use client_body::{ClientBody, UploadStatus};
pub use read_ahead::ReadAhead;
pub use shutdown::Shutdown;
pub use socket::{Socket, tune};
