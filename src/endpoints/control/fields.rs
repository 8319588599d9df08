//! The fields of a control call. Every complaint names its field and never quotes its value.

use std::time::Duration;

use http::StatusCode;
use serde_json::{Map, Value};

use super::Failure;
use crate::clock::{Millis, millis};
use crate::config::Signing;
use crate::config::file::{LONGEST, parse_duration};
use crate::text::suggest;

/// Stored payloads wrap these values, and must stay within what the JSON parser reads back.
const MAX_NESTING: usize = 32;
const MAX_PASSWORD: usize = 4096;

pub struct Fields(Map<String, Value>);

impl Fields {
    pub fn from_query(query: &str) -> Self {
        Self(
            form_urlencoded::parse(query.as_bytes())
                .into_owned()
                .map(|(name, value)| (name, value.into()))
                .collect(),
        )
    }

    pub fn from_json(body: &[u8]) -> Result<Self, Failure> {
        let body = if body.trim_ascii().is_empty() {
            b"{}"
        } else {
            body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body)
        };
        let refused = |why: String| {
            Failure::new(
                StatusCode::BAD_REQUEST,
                "invalid_request",
                format!("the body is not a JSON object{why}"),
            )
        };
        match serde_json::from_slice(body) {
            Ok(Value::Object(fields)) => Ok(Self(fields)),
            Ok(_) => Err(refused(String::new())),
            Err(error) => Err(refused(format!(": {error}"))),
        }
    }

    /// Refuses any other field, since a misspelt one would be ignored without a word.
    pub fn only(self, known: &[&str]) -> Result<Self, Failure> {
        match self.0.keys().find(|name| !known.contains(&name.as_str())) {
            Some(name) if known.is_empty() => {
                Err(Failure::invalid(name, "is not a field; this call has none"))
            }
            Some(name) => Err(Failure::invalid(
                &name[..name.floor_char_boundary(64)],
                format!("is not a field; {}", suggest(name, known)),
            )),
            None => Ok(self),
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<&str>, Failure> {
        let text = self.get(name).map(|value| value.as_str().filter(|text| !text.is_empty()));
        text.map(|text| text.ok_or_else(|| Failure::invalid(name, "must be a string that is not empty")))
            .transpose()
    }

    pub fn required(&self, name: &str) -> Result<&str, Failure> {
        self.text(name)?.ok_or_else(|| Failure::invalid(name, "is missing"))
    }

    /// The password may be empty, because verifying an empty one is an ordinary failed login.
    pub fn password(&self) -> Result<String, Failure> {
        let password =
            self.get("password").and_then(Value::as_str).filter(|password| password.len() <= MAX_PASSWORD);
        password
            .map(str::to_owned)
            .ok_or_else(|| Failure::invalid("password", "must be a string of up to 4096 bytes"))
    }

    pub fn json(&self, name: &str) -> Result<Option<&Value>, Failure> {
        let value = self.get(name);
        if value.is_some_and(|value| nesting(value) > MAX_NESTING) {
            return Err(Failure::invalid(name, "is nested more than 32 deep"));
        }
        Ok(value)
    }

    pub fn ttl(&self) -> Result<Option<Duration>, Failure> {
        let ttl = self
            .get("ttl")
            .map(|value| parse_duration(&as_text(value)).filter(|ttl| ttl.as_secs() > 0 && *ttl <= LONGEST));
        ttl.map(|ttl| {
            ttl.ok_or_else(|| {
                Failure::invalid(
                    "ttl",
                    "must be whole seconds or a duration like \"15m\", from 1s to 100 years",
                )
            })
        })
        .transpose()
    }

    /// RFC 3339 in UTC, or Unix seconds.
    pub fn time(&self, name: &str) -> Result<Option<Millis>, Failure> {
        let parse = |text: &str| match text.parse() {
            Ok(seconds) => Some(Duration::from_secs(seconds)),
            Err(_) => humantime::parse_rfc3339_weak(text).ok()?.duration_since(std::time::UNIX_EPOCH).ok(),
        };
        let time = self.text(name)?.map(|text| {
            parse(text).ok_or_else(|| {
                Failure::invalid(name, "must be a time like 2026-01-31T12:00:00Z, or Unix seconds")
            })
        });
        Ok(time.transpose()?.map(millis))
    }

    /// Words in a string, or an array of them.
    pub fn scopes(&self) -> Result<Vec<String>, Failure> {
        let words: Option<Vec<_>> = match self.get("scope") {
            None => Some(Vec::new()),
            Some(Value::String(text)) => Some(text.split_ascii_whitespace().collect()),
            Some(Value::Array(items)) => items.iter().map(Value::as_str).collect(),
            Some(_) => None,
        };
        let words = words.filter(|words| words.iter().all(|word| Signing::is_scope(word)));
        words.map(|words| words.into_iter().map(str::to_owned).collect()).ok_or_else(|| {
            Failure::invalid("scope", "must be words of printable ASCII, in a string or an array")
        })
    }

    fn get(&self, name: &str) -> Option<&Value> {
        self.0.get(name).filter(|value| !value.is_null())
    }
}

fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn nesting(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(nesting).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(nesting).max().unwrap_or(0),
        _ => 0,
    }
}
