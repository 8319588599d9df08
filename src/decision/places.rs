//! Taking every credential out of a request, on every route and before anything is decided.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, Entry};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::percent_decode_str;

use super::credentials::{Credential, Credentials, PlaceId, after_bearer};
use crate::config::TokenSource;
use crate::jwt::looks_like_jwt;
use crate::login::cookies::LoginCookies;
use crate::names::{alike, reads_as_parameter};
use crate::session::cookies;

/// Everywhere that a credential can be. Each source adds its own places.
#[derive(Default)]
pub struct Places {
    places: Vec<Place>,
    /// Set when there are issuers. Then no bearer token may reach the app unchecked.
    pub checks_tokens: bool,
    /// Set when browsers log in here. Then the cookies of that flow are taken out too.
    pub has_logins: bool,
}

struct Place {
    id: PlaceId,
    source: TokenSource,
    holds: Holds,
}

#[derive(Clone, PartialEq)]
pub enum Holds {
    /// The references of one session rule, with the length of one.
    References { length: usize },
    /// The tokens of any issuer that reads this place.
    Tokens,
}

impl Places {
    pub fn add(&mut self, source: TokenSource, holds: Holds) -> PlaceId {
        let is_shared =
            |place: &&Place| place.source == source && place.holds == Holds::Tokens && holds == Holds::Tokens;
        if let Some(place) = self.places.iter().find(is_shared) {
            return place.id;
        }
        let id = PlaceId(self.places.len());
        self.places.push(Place { id, source, holds });
        id
    }

    pub fn take(&self, head: &mut Parts) -> Credentials {
        let mut found = Credentials::default();
        // Comparing a few names is cheaper than hashing one.
        let has = |headers: &HeaderMap, name: &HeaderName| headers.keys().any(|other| other == name);
        if has(&head.headers, &AUTHORIZATION) {
            self.take_authorization(&mut head.headers, &mut found);
        }
        let mut reads_queries = false;
        for place in &self.places {
            match &place.source {
                TokenSource::Header(name) if name != AUTHORIZATION && has(&head.headers, name) => {
                    place.take_header(&mut head.headers, name, &mut found);
                }
                TokenSource::Query(_) => reads_queries = true,
                TokenSource::Header(_) | TokenSource::Cookie(_) => {}
            }
        }
        if has(&head.headers, &COOKIE) {
            self.take_cookies(&mut head.headers, &mut found);
        }
        if reads_queries {
            self.take_query(&mut head.uri, &mut found);
        }
        found
    }

    fn find(&self, wanted: impl Fn(&TokenSource) -> bool) -> Option<&Place> {
        self.places.iter().find(|place| wanted(&place.source))
    }

    fn take_cookies(&self, headers: &mut HeaderMap, found: &mut Credentials) {
        let place_of = |name: &[u8]| {
            self.find(|source| matches!(source, TokenSource::Cookie(ours) if ours.as_bytes() == name))
        };
        cookies::take(
            headers,
            |name| place_of(name).is_some() || (self.has_logins && LoginCookies::is_one(name)),
            |name, value| self.places.iter().any(|place| place.could_be_this_cookie(name, value)),
            |name, value| match place_of(name) {
                Some(place) => place.add_copy(value, found),
                None => found.login_cookies.add(name, value),
            },
        );
    }

    fn take_authorization(&self, headers: &mut HeaderMap, found: &mut Credentials) {
        let Entry::Occupied(entry) = headers.entry(AUTHORIZATION) else { return };
        if entry.iter().nth(1).is_some() {
            found.repeated = Some("Authorization headers");
            entry.remove();
            return;
        }
        let value = entry.get().as_bytes();
        let mut readers = self
            .places
            .iter()
            .filter(|place| matches!(&place.source, TokenSource::Header(name) if name == AUTHORIZATION));
        let for_issuers = readers.clone().find(|place| place.holds == Holds::Tokens);
        let for_rule = readers.find(|place| place.holds != Holds::Tokens);
        // Where a rule and the issuers both read the header, a dot tells a JWT from a reference.
        let place = if value.contains(&b'.') { for_issuers.or(for_rule) } else { for_rule.or(for_issuers) };
        match (place, after_bearer(value)) {
            (Some(place), Some(start)) => place.add(entry.remove(), start, found),
            // Apps read this header loosely, so whatever one could take for a bearer token must go.
            _ if self.checks_tokens && could_pass_for_bearer(value) => drop(entry.remove()),
            _ if for_rule.is_some() && could_be_reference(value) => drop(entry.remove()),
            _ => {}
        }
    }

    /// The other parameters stay byte for byte.
    fn take_query(&self, uri: &mut Uri, found: &mut Credentials) {
        let Some(query) = uri.query() else { return };
        let mut kept = Vec::new();
        for pair in query.split('&') {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = percent_decode_str(name).decode_utf8_lossy();
            match self.find(|source| matches!(source, TokenSource::Query(ours) if alike(&name, ours))) {
                Some(place) => {
                    let decoded: Vec<u8> = percent_decode_str(value).collect();
                    let is_text = decoded.iter().all(u8::is_ascii_graphic);
                    place.add_copy(if is_text { &decoded } else { value.as_bytes() }, found);
                }
                None => kept.extend(self.without_hidden_parameters(pair)),
            }
        }
        if !kept.iter().map(Cow::as_ref).eq(query.split('&')) {
            let target = if kept.is_empty() {
                uri.path().to_owned()
            } else {
                format!("{}?{}", uri.path(), kept.join("&"))
            };
            let mut parts = std::mem::take(uri).into_parts();
            parts.path_and_query = target.try_into().ok();
            *uri = Uri::from_parts(parts).expect("a target less some parameters is still one");
        }
    }

    /// A query's pair without the parts that some app would read as one of our parameters. Some
    /// frameworks split at `;` too. Gives `None` if nothing is left.
    fn without_hidden_parameters<'a>(&self, pair: &'a str) -> Option<Cow<'a, str>> {
        let is_ours = |part: &&str| {
            let name = part.split('=').next().unwrap_or_default().as_bytes();
            self.find(|source| matches!(source, TokenSource::Query(ours) if reads_as_parameter(name, ours)))
                .is_some()
        };
        if !pair.split(';').any(|part| is_ours(&part)) {
            return Some(pair.into());
        }
        let others: Vec<_> = pair.split(';').filter(|part| !is_ours(part)).collect();
        (!others.is_empty()).then(|| others.join(";").into())
    }
}

impl Place {
    fn take_header(&self, headers: &mut HeaderMap, name: &HeaderName, found: &mut Credentials) {
        let Entry::Occupied(entry) = headers.entry(name) else { return };
        for value in entry.remove_entry_mult().1.filter(|value| !value.is_empty()) {
            let start = after_bearer(value.as_bytes()).unwrap_or(0);
            self.add(value, start, found);
        }
    }

    /// An app's own cookie may differ from a session's only in case, so there the value must look like a reference.
    fn could_be_this_cookie(&self, name: &[u8], value: &[u8]) -> bool {
        let TokenSource::Cookie(ours) = &self.source else { return false };
        let shortest = match self.holds {
            Holds::References { length } => length,
            Holds::Tokens => 0,
        };
        let word = value.iter().skip_while(|byte| b" \t\"".contains(byte)).take(shortest);
        reads_as_parameter(name, ours) && word.take_while(|byte| is_base64url(byte)).count() == shortest
    }

    fn add_copy(&self, value: &[u8], found: &mut Credentials) {
        if let Some(value) = HeaderValue::from_bytes(value).ok().filter(|value| !value.is_empty()) {
            self.add(value, 0, found);
        }
    }

    fn add(&self, value: HeaderValue, start: usize, found: &mut Credentials) {
        let in_cookie = matches!(self.source, TokenSource::Cookie(_));
        found.add(Credential { place: self.id, in_cookie, value, start });
    }
}

fn is_base64url(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(byte)
}

fn could_pass_for_bearer(value: &[u8]) -> bool {
    let mut words = value.split(|byte| !(byte.is_ascii_alphanumeric() || b"-_.+/".contains(byte)));
    // Some apps skip as many bytes as "Bearer " has, without looking at them.
    value.get(7..).is_some_and(looks_like_jwt)
        || words.any(|word| {
            word.get(..6).is_some_and(|start| start.eq_ignore_ascii_case(b"bearer")) || looks_like_jwt(word)
        })
}

/// A client that leaves out `Bearer`, or writes another word for it, must not hand the app its reference.
fn could_be_reference(value: &[u8]) -> bool {
    let mut words = value.rsplit(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let ends_in_reference = words
        .next()
        .is_some_and(|last| crate::session::has_reference_length(last) && last.iter().all(is_base64url));
    ends_in_reference
        && !words.any(|scheme| {
            ["basic", "negotiate", "ntlm"].iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
        })
}
