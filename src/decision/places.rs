//! Taking every credential out of a request, on every route and before anything is decided.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, Entry, SEC_WEBSOCKET_PROTOCOL};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::percent_decode_str;

use super::credentials::{Credential, Credentials, PlaceId};
use super::header_places::{Holds, could_be_opaque, could_pass_for_bearer, is_base64url, token_start};
use crate::config::{Scheme, TokenPlace};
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
    /// One entry for each issuer with introspection: how its opaque tokens start, or an empty string if it
    /// has no prefix.
    pub issuer_prefixes: Vec<String>,
}

struct Place {
    id: PlaceId,
    source: TokenPlace,
    holds: Holds,
}

impl Places {
    pub fn add(&mut self, source: TokenPlace, holds: Holds) -> PlaceId {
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
        let (mut reads_queries, mut reads_subprotocols) = (false, false);
        for place in &self.places {
            match &place.source {
                TokenPlace::Header(name, _) if name != AUTHORIZATION && has(&head.headers, name) => {
                    self.take_header(&mut head.headers, name, &mut found);
                }
                TokenPlace::Query(_) => reads_queries = true,
                TokenPlace::Subprotocol(_) => reads_subprotocols = true,
                TokenPlace::Header(..) | TokenPlace::Cookie(_) => {}
            }
        }
        if has(&head.headers, &COOKIE) {
            self.take_cookies(&mut head.headers, &mut found);
        }
        if reads_subprotocols {
            self.take_subprotocols(&mut head.headers, &mut found);
        }
        if reads_queries {
            self.take_query(&mut head.uri, &mut found);
        }
        found
    }

    fn find(&self, wanted: impl Fn(&TokenPlace) -> bool) -> Option<&Place> {
        self.places.iter().find(|place| wanted(&place.source))
    }

    fn take_cookies(&self, headers: &mut HeaderMap, found: &mut Credentials) {
        let place_of = |name: &[u8]| {
            self.find(|source| matches!(source, TokenPlace::Cookie(ours) if ours.as_bytes() == name))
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
        if let Some((place, start)) = self.reader_of(&AUTHORIZATION, value) {
            return place.add(entry.remove(), start, found);
        }
        // Other schemes, such as Basic, are the app's own.
        let could_be_reference =
            self.in_header(&AUTHORIZATION).any(|(place, _)| place.holds.could_be_in(value));
        if could_be_reference
            || (self.checks_tokens && could_pass_for_bearer(value))
            || could_be_opaque(value, &self.issuer_prefixes)
        {
            entry.remove();
        }
    }

    fn take_header(&self, headers: &mut HeaderMap, name: &HeaderName, found: &mut Credentials) {
        let Entry::Occupied(entry) = headers.entry(name) else { return };
        for value in entry.remove_entry_mult().1.filter(|value| !value.is_empty()) {
            if let Some((place, start)) = self.reader_of(name, value.as_bytes()) {
                place.add(value, start, found);
            }
        }
    }

    /// The place that a header's value is for, and where its token starts.
    fn reader_of(&self, name: &HeaderName, value: &[u8]) -> Option<(&Place, usize)> {
        let readers = self
            .in_header(name)
            .filter_map(|(place, scheme)| Some((place, token_start(name, scheme, value)?)));
        let rank = |(place, start): &(&Place, usize)| {
            (*start, place.holds.fit(&value[*start..], &self.issuer_prefixes))
        };
        // With only one reader, nothing is ranked.
        readers.reduce(|best, other| if rank(&other) > rank(&best) { other } else { best })
    }

    fn in_header<'a>(&'a self, wanted: &HeaderName) -> impl Iterator<Item = (&'a Place, &'a Scheme)> {
        self.places.iter().filter_map(move |place| match &place.source {
            TokenPlace::Header(name, scheme) if name == wanted => Some((place, scheme)),
            _ => None,
        })
    }

    /// The app is offered the other subprotocols, in their order.
    fn take_subprotocols(&self, headers: &mut HeaderMap, found: &mut Credentials) {
        let Entry::Occupied(entry) = headers.entry(SEC_WEBSOCKET_PROTOCOL) else { return };
        let (lists, mut kept): (Vec<_>, Vec<&[u8]>) = (entry.remove_entry_mult().1.collect(), Vec::new());
        for offer in
            lists.iter().flat_map(|list| list.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
        {
            // An app could split an offer at spaces, or ignore its case.
            let mut words = offer.split(|byte| byte.is_ascii_whitespace() || b"\";".contains(byte));
            let ours = words.find_map(|word| {
                self.places.iter().find_map(|place| Some((place, word, place.subprotocol_start(word)?)))
            });
            match (ours, HeaderValue::from_bytes(offer)) {
                (Some((place, word, start)), Ok(value)) if word == offer => {
                    found.subprotocol = Some(value.clone());
                    place.add(value, start, found);
                }
                (Some(_), _) => {}
                (None, _) => kept.push(offer),
            }
        }
        if let Some(value) =
            HeaderValue::from_bytes(&kept.join(&b", "[..])).ok().filter(|value| !value.is_empty())
        {
            headers.insert(SEC_WEBSOCKET_PROTOCOL, value);
        }
    }

    /// The other parameters stay byte for byte.
    fn take_query(&self, uri: &mut Uri, found: &mut Credentials) {
        let Some(query) = uri.query() else { return };
        let mut kept = Vec::new();
        for pair in query.split('&') {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = percent_decode_str(name).decode_utf8_lossy();
            match self.find(|source| matches!(source, TokenPlace::Query(ours) if alike(&name, ours))) {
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
            self.find(|source| matches!(source, TokenPlace::Query(ours) if reads_as_parameter(name, ours)))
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
    fn subprotocol_start(&self, offer: &[u8]) -> Option<usize> {
        let TokenPlace::Subprotocol(start) = &self.source else { return None };
        offer.get(..start.len())?.eq_ignore_ascii_case(start.as_bytes()).then_some(start.len())
    }

    /// Whether an app could read this cookie as this place's. An app's own cookie may differ from a session's
    /// only in case, so for a session the value must also look like a reference.
    fn could_be_this_cookie(&self, name: &[u8], value: &[u8]) -> bool {
        let TokenPlace::Cookie(ours) = &self.source else { return false };
        let shortest = match self.holds {
            Holds::References { length, .. } => length,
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
        let in_cookie = matches!(self.source, TokenPlace::Cookie(_));
        found.add(Credential { place: self.id, in_cookie, value, start });
    }
}
