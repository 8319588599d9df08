//! Where clients send tokens, and whether the tokens that share a place can be told apart.

use http::HeaderName;
use http::header::AUTHORIZATION;

use super::headers::{NamesInUse, Purpose};
use super::{Checker, Issuer, SessionRule, file};

#[derive(Clone, PartialEq)]
pub enum TokenPlace {
    Header(HeaderName, Scheme),
    Cookie(String),
    Query(String),
    /// The WebSocket subprotocol that starts with this text.
    Subprotocol(String),
}

/// The word before the token in a header.
#[derive(Clone, PartialEq)]
pub enum Scheme {
    /// `Bearer`. It is required in `Authorization`, and optional in any other header.
    Usual,
    /// In lower case.
    Named(String),
    None,
}

impl TokenPlace {
    pub const BEARER: Self = Self::Header(AUTHORIZATION, Scheme::Usual);
}

impl Checker {
    pub(super) fn token_places(
        &mut self,
        path: &str,
        issuer: &file::Issuer,
        in_use: &mut NamesInUse,
    ) -> Vec<TokenPlace> {
        let Some(places) = &issuer.token_from else { return vec![TokenPlace::BEARER] };
        self.ensure(
            !places.is_empty(),
            &format!("{path}.token_from"),
            "is empty; list a place, or remove the key",
        );
        let checked = places.iter().enumerate().filter_map(|(at, place)| {
            let path = format!("{path}.token_from[{at}]");
            self.ensure(place.scheme.is_none() || place.header.is_some(), &path, "has a `scheme`, which only a header can have; remove it");
            match (&place.header, &place.cookie, &place.query, &place.subprotocol) {
                (Some(name), None, None, None) => {
                    let scheme = self.problems.take(&format!("{path}.scheme"), scheme(place.scheme.as_deref()));
                    Some(TokenPlace::Header(self.header(&path, name, Purpose::Jwt, in_use)?, scheme?))
                }
                (None, Some(name), None, None) => {
                    self.cookie_name(&path, name, Purpose::Jwt, in_use);
                    Some(TokenPlace::Cookie(name.clone()))
                }
                (None, None, Some(name), None) if !name.is_empty() => Some(TokenPlace::Query(name.clone())),
                (None, None, None, Some(start)) if is_word(start) => Some(TokenPlace::Subprotocol(start.clone())),
                _ => self.problems.take(&path, Err("must name one place; write {header: NAME}, {cookie: NAME}, {query: NAME} or {subprotocol: START}")),
            }
        });
        checked.collect()
    }

    /// Checks that opaque tokens and references can be told apart. One that is taken for another kind could
    /// be sent to the wrong provider, which would give it away.
    pub(super) fn distinct_prefixes(&mut self, rules: &[SessionRule], issuers: &[Issuer]) {
        let mut prefixes: Vec<(String, String)> = Vec::new();
        let of_rules =
            rules.iter().map(|rule| (format!("sessions.{}.prefix", rule.name), rule.prefix.clone()));
        let of_issuers = issuers.iter().filter_map(|issuer| {
            Some((
                format!("issuers.{}.introspection.prefix", issuer.name),
                issuer.introspection.as_ref()?.prefix.clone(),
            ))
        });
        for (path, prefix) in of_rules.chain(of_issuers).filter_map(|(path, prefix)| Some((path, prefix?))) {
            self.ensure(!prefix.is_empty(), &path, "is empty; give how the tokens start, or remove the key");
            if let Some((owner, _)) = prefixes.iter().find(|(_, other)| *other == prefix) {
                self.problems.add(&path, format!("is the same as {owner}; give each its own"));
            }
            prefixes.push((path, prefix));
        }
        for issuer in issuers
            .iter()
            .filter(|issuer| issuer.introspection.as_ref().is_some_and(|settings| settings.prefix.is_none()))
        {
            let shares_header = |rule: &&SessionRule| {
                let place = rule
                    .header
                    .as_ref()
                    .map(|header| TokenPlace::Header(header.place.clone(), Scheme::Usual));
                rule.prefix.is_none() && place.is_some_and(|place| issuer.token_from.contains(&place))
            };
            if let Some(rule) = rules.iter().find(shares_header) {
                let message = format!(
                    "reads the same header as sessions.{}, whose references look like any opaque token; give one of the two a `prefix`",
                    rule.name
                );
                self.problems.add(&format!("issuers.{}.introspection", issuer.name), message);
            }
        }
    }
}

fn scheme(word: Option<&str>) -> Result<Scheme, &'static str> {
    match word.map(str::to_ascii_lowercase).as_deref() {
        None | Some("bearer") => Ok(Scheme::Usual),
        Some("none") => Ok(Scheme::None),
        Some(word) if is_word(word) => Ok(Scheme::Named(word.to_owned())),
        Some(_) => Err("is not one word; write it like JWT, or `none` for a bare token"),
    }
}

/// Schemes and subprotocols are HTTP tokens, as header names are.
fn is_word(text: &str) -> bool {
    HeaderName::try_from(text).is_ok()
}
