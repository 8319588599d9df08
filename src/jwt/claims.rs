//! What an identity says about itself.

use std::borrow::Cow;
use std::sync::{LazyLock, OnceLock};

use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use regex_lite::{Captures, Regex};
use serde_json::Value;

use super::object::Object;
use crate::crypto::decode_any;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
const ESCAPED_IN_ARRAY: &AsciiSet = &ESCAPED.add(b',');

#[derive(Clone, Default)]
pub struct Claims {
    pub object: Object,
    headers: OnceLock<Vec<(HeaderName, HeaderValue)>>,
}

impl Claims {
    pub fn from_json(json: String) -> Option<Self> {
        Object::parse(json).map(|object| Self { object, headers: OnceLock::new() })
    }

    /// The claims of a JSON object or a JWT, unchecked since the app set it. Other text has none.
    pub fn of_real_token(token: &[u8]) -> Self {
        let text = crate::text::of_header(token);
        let in_jwt = || match text.split('.').collect::<Vec<_>>()[..] {
            [_, payload, _] => String::from_utf8(decode_any(payload)?).ok(),
            _ => None,
        };
        let json = if text.starts_with('{') { Some(text.to_string()) } else { in_jwt() };
        let parse = |json: String| Self::from_json(mend_surrogates(&json).into_owned());
        json.and_then(parse).unwrap_or_default()
    }

    /// A claim by its whole name, or by a JSON Pointer when `name` starts with `/`.
    pub fn get(&self, name: &str) -> Option<&Value> {
        let Some(pointer) = name.strip_prefix('/') else { return self.object.get(name) };
        let (first, rest) = pointer.split_at(pointer.find('/').unwrap_or(pointer.len()));
        let first = if first.contains('~') {
            self.object.get(&first.replace("~1", "/").replace("~0", "~"))
        } else {
            self.object.get(first)
        };
        first?.pointer(rest)
    }

    /// The items of an array claim, or any other claim by itself.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &Value> {
        self.get(name)
            .into_iter()
            .flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice))
    }

    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.values("scope")
            .chain(self.values("scp"))
            .filter_map(Value::as_str)
            .flat_map(str::split_ascii_whitespace)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_str()
    }

    /// Whether the claim equals, or as an array contains, one of `allowed`.
    pub fn has_any(&self, name: &str, allowed: &[Value]) -> bool {
        self.values(name).any(|value| allowed.iter().any(|other| equal(value, other)))
    }

    pub fn subject(&self) -> Option<String> {
        self.identifier("sub")
    }

    /// A claim that names a user, as text. Apps and providers often write an id as a number.
    pub fn identifier(&self, name: &str) -> Option<String> {
        match self.get(name)? {
            Value::String(text) if !text.is_empty() => Some(text.clone()),
            // Use the digits as written. An id too long for 64 bits would be rounded, and two
            // users would become one.
            Value::Number(number) => self
                .top_level_text(name)
                .map(str::to_owned)
                .or_else(|| number.as_i128().map(|id| id.to_string())),
            _ => None,
        }
    }

    fn top_level_text(&self, name: &str) -> Option<&str> {
        match name.strip_prefix('/') {
            Some(pointer) if pointer.contains(['/', '~']) => None,
            pointer => self.object.text(pointer.unwrap_or(name)),
        }
    }

    /// The claim headers, built on first use. Claims are cached per configuration, so `mapping` never changes.
    pub fn headers(&self, mapping: &[(HeaderName, String)]) -> &[(HeaderName, HeaderValue)] {
        self.headers.get_or_init(|| {
            let present = mapping.iter().filter_map(|(name, claim)| {
                let value = match self.get(claim)? {
                    Value::Null => return None,
                    // Use the digits as written, since a long number would be rounded.
                    Value::Number(_) if let Some(digits) = self.top_level_text(claim) => {
                        header_value(&digits.into())
                    }
                    value => header_value(value),
                };
                Some((name.clone(), value))
            });
            present.collect()
        })
    }
}

/// JSON has one kind of number: 2 and 2.0 are the same. Large whole numbers are compared exactly.
fn equal(a: &Value, b: &Value) -> bool {
    a == b
        || (a.is_f64() != b.is_f64()
            && a.as_f64().is_some_and(|number| number.abs() < 9e15 && Some(number) == b.as_f64()))
}

/// Replaces each lone UTF-16 surrogate, which JavaScript writes where a name was cut inside an emoji. The
/// JSON would not parse otherwise, and the session would lack the subject by which it is revoked.
fn mend_surrogates(json: &str) -> Cow<'_, str> {
    if !json.contains("\\u") {
        return json.into();
    }
    static ESCAPES: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?i)(\\ud[89ab]..\\ud[c-f]..)|\\ud[89a-f]..|(\\.)").expect("the pattern is valid")
    });
    ESCAPES.replace_all(json, |found: &Captures| {
        found.get(1).or(found.get(2)).map_or("\u{FFFD}", |whole| whole.as_str()).to_owned()
    })
}

fn header_value(value: &Value) -> HeaderValue {
    let text = match value {
        Value::Array(items) => {
            items.iter().map(|item| escape(item, ESCAPED_IN_ARRAY)).collect::<Vec<_>>().join(",")
        }
        other => escape(other, ESCAPED),
    };
    HeaderValue::try_from(text).expect("only printable ASCII is left")
}

fn escape(value: &Value, set: &'static AsciiSet) -> String {
    let escaped: String = match value {
        Value::String(text) => utf8_percent_encode(text, set).collect(),
        other => utf8_percent_encode(&other.to_string(), set).collect(),
    };
    // HTTP drops the spaces around a value.
    let (without_front, inner) = (escaped.trim_start_matches(' '), escaped.trim_matches(' '));
    if inner.len() == escaped.len() {
        return escaped;
    }
    [
        "%20".repeat(escaped.len() - without_front.len()),
        inner.to_owned(),
        "%20".repeat(without_front.len() - inner.len()),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::header_value;

    fn read(item: &str) -> String {
        percent_encoding::percent_decode_str(item.trim()).decode_utf8().unwrap().into_owned()
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_reaches_the_app_whole(items in prop::collection::vec("([ ,%\r\n\t\x7f]|.){0,8}", 1..4)) {
            let one = header_value(&items[0].clone().into());
            prop_assert_eq!(&read(one.to_str().unwrap()), &items[0]);
            let many = header_value(&items.clone().into());
            prop_assert_eq!(many.to_str().unwrap().split(',').map(read).collect::<Vec<_>>(), items);
        }
    }
}
