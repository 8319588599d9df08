//! The credentials that were taken out of a request. None of them has been checked yet.

use http::HeaderValue;

use crate::login::cookies::LoginCookies;

/// More than browsers send of one name, and a bound on the look-ups for one request.
const MAX_COOKIES: usize = 8;

/// Names one header, cookie or query parameter that a source reads.
#[derive(Clone, Copy, PartialEq)]
pub struct PlaceId(pub(super) usize);

#[derive(Clone)]
pub struct Credential {
    pub(super) place: PlaceId,
    pub in_cookie: bool,
    pub(super) value: HeaderValue,
    /// Where the token starts in `value`: past the scheme, if there is one.
    pub(super) start: usize,
}

#[derive(Clone, Default)]
pub struct Credentials {
    found: Vec<Credential>,
    /// Set when the request repeats a credential. It names what was repeated, for the error.
    pub repeated: Option<&'static str>,
    pub login_cookies: LoginCookies,
    /// The WebSocket subprotocol that held a token, as the client offered it.
    pub subprotocol: Option<HeaderValue>,
}

impl Credentials {
    pub fn all(&self) -> &[Credential] {
        &self.found
    }

    pub(super) fn at(&self, place: PlaceId) -> impl Iterator<Item = &Credential> + Clone {
        self.found.iter().filter(move |credential| credential.place == place)
    }

    /// A browser can hold several cookies of one name. Any other place may hold one credential.
    pub(super) fn add(&mut self, new: Credential) {
        if new.in_cookie && self.at(new.place).any(|other| other.value == new.value) {
            return;
        }
        let (limit, what) =
            if new.in_cookie { (MAX_COOKIES, "cookies of one name") } else { (1, "tokens in one place") };
        if self.at(new.place).count() < limit {
            self.found.push(new);
        } else {
            self.repeated = Some(what);
        }
    }
}

impl Credential {
    pub fn token(&self) -> &[u8] {
        &self.value.as_bytes()[self.start..]
    }

    /// The value as it came, if that is `Bearer TOKEN` in its usual spelling.
    pub fn as_authorization(&self) -> Option<&HeaderValue> {
        (&self.value.as_bytes()[..self.start] == b"Bearer ").then_some(&self.value)
    }
}

/// Where the token starts in `SCHEME TOKEN`. The scheme has no case, and any number of spaces follow it.
pub fn after_scheme(scheme: &str, value: &[u8]) -> Option<usize> {
    let (word, rest) = value.split_at_checked(scheme.len())?;
    let has_scheme =
        word.eq_ignore_ascii_case(scheme.as_bytes()) && rest.first().is_none_or(u8::is_ascii_whitespace);
    has_scheme.then(|| value.len() - rest.trim_ascii_start().len())
}
