//! How a call to a provider can fail.

use crate::rejection::{Reason, Rejection};

#[derive(Clone)]
pub enum Error {
    /// The request never left, or was turned away unread, so it is safe to make again.
    NotTaken(String),
    /// There was no usable answer. The provider may have acted on the request all the same.
    Unanswered(String),
    /// The provider said no. `code` is its OAuth error code, if it gave one.
    Refused { code: String, detail: String },
}

impl Error {
    pub fn detail(&self) -> &str {
        let (Self::NotTaken(detail) | Self::Unanswered(detail) | Self::Refused { detail, .. }) = self;
        detail
    }

    /// Whether it is certain that the provider did not act on the request.
    pub fn changed_nothing(&self) -> bool {
        match self {
            Self::NotTaken(_) => true,
            Self::Unanswered(_) => false,
            Self::Refused { code, .. } => !code.is_empty(),
        }
    }

    /// Whether the provider says that the grant is over. GitHub says so with `bad_refresh_token`.
    pub fn ends_grant(&self) -> bool {
        matches!(self, Self::Refused { code, .. } if code == "invalid_grant" || code == "bad_refresh_token")
    }
}

/// A provider that fails or refuses the gateway says nothing about the caller, so this is always a 503.
impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        Reason::ProviderUnavailable.because(error.detail())
    }
}
