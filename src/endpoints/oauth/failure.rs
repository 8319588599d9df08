//! The error responses of RFC 6749, 5.2.

use http::StatusCode;

use crate::endpoints::form::{Form, FormError};
use crate::rejection::Rejection;
use crate::signing;

pub struct Failure {
    pub status: StatusCode,
    pub code: &'static str,
    /// Holds nothing that the client sent, so it keeps to the characters that the RFC allows.
    pub description: String,
    /// For the log alone.
    pub detail: Option<String>,
    pub client_left: bool,
}

pub fn require<'a>(form: &'a Form, name: &'static str) -> Result<&'a str, Failure> {
    form.get(name).ok_or_else(|| Failure::new("invalid_request", format!("{name} is missing")))
}

impl Failure {
    pub fn new(code: &'static str, description: impl Into<String>) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            code,
            description: description.into(),
            detail: None,
            client_left: false,
        }
    }
}

impl From<Rejection> for Failure {
    fn from(Rejection { reason, detail, .. }: Rejection) -> Self {
        let (status, code, description) = match reason.is_unauthenticated() {
            true => (
                StatusCode::BAD_REQUEST,
                "invalid_request",
                format!("the subject_token was refused: {}", reason.code()),
            ),
            false => (reason.status(), "temporarily_unavailable", reason.code().to_owned()),
        };
        Self { status, code, description, detail: Some(detail), client_left: false }
    }
}

impl From<signing::Error> for Failure {
    fn from(error: signing::Error) -> Self {
        match error {
            signing::Error::InvalidGrant(why) => Self::new("invalid_grant", why),
            signing::Error::Invalid(field, _) => Self::new(
                if field == "scope" { "invalid_scope" } else { "invalid_request" },
                error.to_string(),
            ),
            other => Rejection::from(other).into(),
        }
    }
}

impl From<FormError> for Failure {
    fn from(error: FormError) -> Self {
        let status = if error == FormError::TooLarge {
            StatusCode::PAYLOAD_TOO_LARGE
        } else {
            StatusCode::BAD_REQUEST
        };
        Self {
            status,
            client_left: error == FormError::ClientLeft,
            ..Self::new("invalid_request", error.describe())
        }
    }
}
