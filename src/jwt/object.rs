//! A JSON object whose members are parsed when they are first asked for.
//!
//! Most of a token's claims are never read here, and building them all costs more than the rest of
//! its checks, the signature aside.

use std::fmt;
use std::ops::Range;
use std::sync::OnceLock;

use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

/// serde_json's own limit.
const MAX_NESTING: usize = 128;

#[derive(Clone, Default)]
pub struct Object {
    json: String,
    members: Vec<Member>,
}

#[derive(Clone)]
struct Member {
    /// Where the name is in the JSON, with its quotes.
    name: Range<usize>,
    text: Range<usize>,
    value: OnceLock<Value>,
}

impl Object {
    pub fn parse(json: String) -> Option<Self> {
        // Skipping a value checks its syntax, but neither its escapes nor its depth.
        if json.contains('\\')
            || json.bytes().filter(|byte| matches!(byte, b'[' | b'{')).count() >= MAX_NESTING
        {
            serde_json::from_str::<Value>(&json).ok()?;
        }
        let mut parser = serde_json::Deserializer::from_str(&json);
        let members = parser.deserialize_map(Members(&json)).ok()?;
        parser.end().ok()?;
        Some(Self { json, members })
    }

    pub fn size(&self) -> usize {
        self.json.len()
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        let member = self.member(name)?;
        // Only a number too large for a float can fail here.
        Some(
            member
                .value
                .get_or_init(|| serde_json::from_str(&self.json[member.text.clone()]).unwrap_or_default()),
        )
    }

    /// A member as it was written.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.member(name).map(|member| &self.json[member.text.clone()])
    }

    /// Makes each member that is `null` absent.
    pub fn drop_nulls(&mut self) {
        self.members.retain(|member| &self.json[member.text.clone()] != "null");
    }

    pub fn to_map(&self) -> Map<String, Value> {
        let parse = |member: &Member| {
            Some((
                serde_json::from_str(&self.json[member.name.clone()]).ok()?,
                serde_json::from_str(&self.json[member.text.clone()]).ok()?,
            ))
        };
        self.members.iter().filter_map(parse).collect()
    }

    /// Of a repeated name the last counts (RFC 7519, 4).
    fn member(&self, wanted: &str) -> Option<&Member> {
        self.members.iter().rfind(|member| match &self.json[member.name.clone()] {
            escaped if escaped.contains('\\') => {
                serde_json::from_str::<String>(escaped).is_ok_and(|name| name == wanted)
            }
            plain => &plain[1..plain.len() - 1] == wanted,
        })
    }
}

/// Notes where each member is in the text.
struct Members<'a>(&'a str);

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Vec<Member>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut access: A) -> Result<Vec<Member>, A::Error> {
        let place = |part: &RawValue| {
            let start = part.get().as_ptr().addr() - self.0.as_ptr().addr();
            start..start + part.get().len()
        };
        let mut members = Vec::with_capacity(12);
        while let Some((name, text)) = access.next_entry::<&RawValue, &RawValue>()? {
            members.push(Member { name: place(name), text: place(text), value: OnceLock::new() });
        }
        Ok(members)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_reads_what_a_full_parse_reads(
            members in prop::collection::vec((r#" ?"(a|b|\\u0061|\\/|é){0,2}" ?"#, r#" ?(1|-2\.5|null|"x"|"\\ud83d"|\[1,\{"a":2\}\]|\[|tru) ?"#), 0..5),
            end in "\\}|\\} |\\}x|",
        ) {
            let json = format!("{{{}{end}", members.iter().map(|(name, value)| format!("{name}:{value}")).collect::<Vec<_>>().join(","));
            prop_assert_eq!(Object::parse(json.clone()).map(|object| object.to_map()), serde_json::from_str(&json).ok());
        }
    }
}
