//! The parameters of a posted form or of a query, by the rules of RFC 6749, 3.1 and 3.2.

use std::collections::HashSet;

use http::header::CONTENT_TYPE;
use http::request::Parts;

use crate::config::Config;
use crate::gateway::RequestBody;
use crate::transport::{Unread, read_capped};

/// What a form may hold beside its token.
const ALLOWANCE: usize = 8 << 10;

pub struct Form(Vec<(String, String)>);

#[derive(Clone, Copy, PartialEq)]
pub enum FormError {
    NotAForm,
    TooLarge,
    Incomplete,
    ClientLeft,
    RepeatedParameter,
}

impl Form {
    /// Only the parameters in `repeatable` may be given twice. One with no value counts as omitted.
    pub fn parse(text: &[u8], repeatable: &[&str]) -> Result<Self, FormError> {
        let pairs: Vec<_> =
            form_urlencoded::parse(text).into_owned().filter(|(_, value)| !value.is_empty()).collect();
        let mut seen = HashSet::new();
        if !pairs.iter().all(|(name, _)| repeatable.contains(&name.as_str()) || seen.insert(name)) {
            return Err(FormError::RepeatedParameter);
        }
        Ok(Self(pairs))
    }

    pub async fn read(
        head: &Parts,
        body: Option<Box<RequestBody>>,
        config: &Config,
        repeatable: &[&str],
    ) -> Result<Self, FormError> {
        let content_type =
            head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
        if !content_type
            .is_some_and(|name| name.trim().eq_ignore_ascii_case("application/x-www-form-urlencoded"))
        {
            return Err(FormError::NotAForm);
        }
        let Some(body) = body else { return Ok(Self(Vec::new())) };
        match read_capped(body, config.limits.token_size.0 + ALLOWANCE, config.timeouts.header.0).await {
            Ok(text) => Self::parse(&text, repeatable),
            Err(Unread::TooLarge) => Err(FormError::TooLarge),
            Err(Unread::Incomplete) => Err(FormError::Incomplete),
            Err(Unread::Abandoned) => Err(FormError::ClientLeft),
        }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(given, _)| given == name).map(|(_, value)| value.as_str())
    }
}

impl FormError {
    pub fn describe(self) -> &'static str {
        match self {
            Self::NotAForm => "the body must be application/x-www-form-urlencoded",
            Self::TooLarge => "the body is too large",
            Self::Incomplete | Self::ClientLeft => "the body did not arrive whole",
            Self::RepeatedParameter => "a parameter is given twice",
        }
    }
}
