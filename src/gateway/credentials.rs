//! Taking every credential out of a request, on every route and before anything is decided.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, Entry};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::percent_decode_str;

use crate::config::{Config, TokenSource};
use crate::jwt::looks_like_jwt;
use crate::names::{alike, reads_as_parameter};
use crate::session::cookies;

/// More than browsers send of one name, and a bound on the look-ups for one request.
const MAX_COOKIES: usize = 8;

/// Everywhere that a credential can be.
pub struct Places {
    places: Vec<(TokenSource, Reader)>,
    /// The places of each issuer, in its order.
    by_issuer: Vec<Vec<usize>>,
    /// Whether JWTs are checked at all, in which case no unchecked one may pass.
    checks_tokens: bool,
    /// The places of `Authorization`: for a session rule, and for the issuers.
    authorization: (Option<usize>, Option<usize>),
    reads_queries: bool,
    /// The name of each cookie place, and the length of the shortest value that could be a credential there.
    cookie_names: Vec<(String, usize)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Reader {
    Rule(usize),
    Issuers,
}

#[derive(Clone)]
pub struct Credential {
    place: usize,
    reader: Reader,
    pub in_cookie: bool,
    value: HeaderValue,
    /// Past the scheme, if there is one.
    start: usize,
}

#[derive(Clone, Default)]
pub struct Presented {
    credentials: Vec<Credential>,
    /// What the request has more of than it may.
    pub repeated: Option<&'static str>,
}

impl Places {
    pub fn new(config: &Config) -> Self {
        let mut places = Vec::new();
        for (at, rule) in config.sessions.iter().enumerate() {
            let header = rule.header.as_ref().map(|header| TokenSource::Header(header.place.clone()));
            let cookie =
                rule.cookie.as_ref().map(|cookie| TokenSource::Cookie(cookie.place.name().to_owned()));
            places.extend([header, cookie].into_iter().flatten().map(|source| (source, Reader::Rule(at))));
        }
        let own = config.signing.as_ref().map(|_| vec![TokenSource::Header(AUTHORIZATION)]);
        let mut position = |source: &TokenSource| {
            let place = (source.clone(), Reader::Issuers);
            places.iter().position(|other| *other == place).unwrap_or_else(|| {
                places.push(place);
                places.len() - 1
            })
        };
        let sources = config.issuers.iter().map(|issuer| &issuer.token_from).chain(&own);
        let by_issuer: Vec<_> = sources.map(|sources| sources.iter().map(&mut position).collect()).collect();
        let reads_queries = places.iter().any(|(source, _)| matches!(source, TokenSource::Query(_)));
        let authorization = |for_issuers| {
            places.iter().position(|(source, reader)| {
                *source == TokenSource::Header(AUTHORIZATION) && (*reader == Reader::Issuers) == for_issuers
            })
        };
        let cookie_names = places.iter().filter_map(|(source, reader)| match (source, reader) {
            (TokenSource::Cookie(name), Reader::Issuers) => Some((name.clone(), 0)),
            (TokenSource::Cookie(name), Reader::Rule(at)) => {
                Some((name.clone(), config.sessions[*at].reference_length()))
            }
            (TokenSource::Header(_) | TokenSource::Query(_), _) => None,
        });
        Self {
            cookie_names: cookie_names.collect(),
            checks_tokens: !by_issuer.is_empty(),
            authorization: (authorization(false), authorization(true)),
            places,
            by_issuer,
            reads_queries,
        }
    }

    pub fn take(&self, head: &mut Parts) -> Presented {
        let mut presented = Presented::default();
        // Comparing a few names is cheaper than hashing one.
        let has = |headers: &HeaderMap, name: &HeaderName| headers.keys().any(|other| other == name);
        if has(&head.headers, &AUTHORIZATION) {
            self.take_authorization(&mut head.headers, &mut presented);
        }
        for (place, (source, _)) in self.places.iter().enumerate() {
            if let TokenSource::Header(name) = source
                && name != AUTHORIZATION
                && has(&head.headers, name)
            {
                self.take_header(&mut head.headers, name, place, &mut presented);
            }
        }
        let cookie_place = |name: &[u8]| {
            self.find(|source| matches!(source, TokenSource::Cookie(ours) if ours.as_bytes() == name))
        };
        if has(&head.headers, &COOKIE) {
            cookies::take(
                &mut head.headers,
                cookie_place,
                |name, value| self.could_be_our_cookie(name, value),
                |place, value| self.add_copy(place, value, &mut presented),
            );
        }
        if self.reads_queries {
            self.take_query(&mut head.uri, &mut presented);
        }
        presented
    }

    /// The first token in one of the issuer's places.
    pub fn token_for<'a>(&self, issuer: usize, presented: &'a Presented) -> Option<&'a Credential> {
        self.by_issuer[issuer]
            .iter()
            .find_map(|place| presented.credentials.iter().find(|credential| credential.place == *place))
    }

    /// Whether the issuer looks where this token was.
    pub fn is_read_by(&self, credential: &Credential, issuer: usize) -> bool {
        self.by_issuer[issuer].contains(&credential.place)
    }

    /// An app's own cookie may differ from a session's only in case, so there the value must look like a reference.
    fn could_be_our_cookie(&self, name: &[u8], value: &[u8]) -> bool {
        let is_base64url = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        self.cookie_names.iter().any(|(ours, shortest)| {
            let word = value.iter().skip_while(|byte| b" \t\"".contains(byte)).take(*shortest);
            reads_as_parameter(name, ours) && word.take_while(is_base64url).count() == *shortest
        })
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

    fn find(&self, wanted: impl Fn(&TokenSource) -> bool) -> Option<usize> {
        self.places.iter().position(|(source, _)| wanted(source))
    }

    fn take_authorization(&self, headers: &mut HeaderMap, presented: &mut Presented) {
        let Entry::Occupied(entry) = headers.entry(AUTHORIZATION) else { return };
        if entry.iter().nth(1).is_some() {
            presented.repeated = Some("Authorization headers");
            entry.remove();
            return;
        }
        let value = entry.get().as_bytes();
        // Where a rule and the issuers both read it, a dot tells a JWT from a reference.
        let (for_rule, for_issuers) = self.authorization;
        let place = if value.contains(&b'.') { for_issuers.or(for_rule) } else { for_rule.or(for_issuers) };
        match (place, after_bearer(value)) {
            (Some(place), Some(start)) => self.add(place, entry.remove(), start, presented),
            // Apps read this header loosely: whatever one could take for a bearer token must go.
            _ if self.checks_tokens && could_pass_for_bearer(value) => drop(entry.remove()),
            _ if for_rule.is_some() && could_be_reference(value) => drop(entry.remove()),
            _ => {}
        }
    }

    fn take_header(
        &self,
        headers: &mut HeaderMap,
        name: &HeaderName,
        place: usize,
        presented: &mut Presented,
    ) {
        let Entry::Occupied(entry) = headers.entry(name) else { return };
        for value in entry.remove_entry_mult().1.filter(|value| !value.is_empty()) {
            let start = after_bearer(value.as_bytes()).unwrap_or(0);
            self.add(place, value, start, presented);
        }
    }

    /// The other parameters stay byte for byte.
    fn take_query(&self, uri: &mut Uri, presented: &mut Presented) {
        let Some(query) = uri.query() else { return };
        let mut kept = Vec::new();
        for pair in query.split('&') {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = percent_decode_str(name).decode_utf8_lossy();
            match self.find(|source| matches!(source, TokenSource::Query(ours) if alike(&name, ours))) {
                Some(place) => {
                    let decoded: Vec<u8> = percent_decode_str(value).collect();
                    self.add_copy(
                        place,
                        if decoded.iter().all(u8::is_ascii_graphic) { &decoded } else { value.as_bytes() },
                        presented,
                    );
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

    fn add_copy(&self, place: usize, value: &[u8], presented: &mut Presented) {
        if let Some(value) = HeaderValue::from_bytes(value).ok().filter(|value| !value.is_empty()) {
            self.add(place, value, 0, presented);
        }
    }

    fn add(&self, place: usize, value: HeaderValue, start: usize, presented: &mut Presented) {
        let (source, reader) = &self.places[place];
        let in_cookie = matches!(source, TokenSource::Cookie(_));
        let mut earlier = presented.credentials.iter().filter(|other| other.place == place);
        if in_cookie && earlier.clone().any(|other| other.value == value) {
            return;
        }
        if earlier.nth(if in_cookie { MAX_COOKIES - 1 } else { 0 }).is_some() {
            presented.repeated = Some(if in_cookie { "cookies of one name" } else { "tokens in one place" });
            return;
        }
        presented.credentials.push(Credential { place, reader: *reader, in_cookie, value, start });
    }
}

impl Presented {
    pub fn all(&self) -> &[Credential] {
        &self.credentials
    }

    /// The rule's header, if there is one, and then its cookies.
    pub fn references(&self, rule: usize) -> impl Iterator<Item = &Credential> {
        self.credentials.iter().filter(move |credential| credential.reader == Reader::Rule(rule))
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

/// Where the token starts in `Bearer TOKEN`. The scheme has no case, and any number of spaces follow it.
pub fn after_bearer(value: &[u8]) -> Option<usize> {
    let (scheme, rest) = value.split_at_checked(6)?;
    let is_bearer =
        scheme.eq_ignore_ascii_case(b"bearer") && rest.first().is_none_or(u8::is_ascii_whitespace);
    is_bearer.then(|| value.len() - rest.trim_ascii_start().len())
}

fn could_pass_for_bearer(value: &[u8]) -> bool {
    let mut words = value.split(|byte| !(byte.is_ascii_alphanumeric() || b"-_.+/".contains(byte)));
    // Some cut off as many bytes as "Bearer " has, unread.
    value.get(7..).is_some_and(looks_like_jwt)
        || words.any(|word| {
            word.get(..6).is_some_and(|start| start.eq_ignore_ascii_case(b"bearer")) || looks_like_jwt(word)
        })
}

/// A client that leaves out `Bearer`, or writes another word for it, must not hand the app its reference.
fn could_be_reference(value: &[u8]) -> bool {
    let mut words = value.rsplit(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let is_base64url = words.next().is_some_and(|last| {
        crate::session::has_reference_length(last)
            && last.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
    });
    is_base64url
        && !words.any(|scheme| {
            ["basic", "negotiate", "ntlm"].iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
        })
}
