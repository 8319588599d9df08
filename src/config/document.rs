//! YAML text to a tree of bounded size, with aliases and merge keys resolved.

use std::cell::Cell;
use std::fmt;

use indexmap::IndexMap;
use serde::de::{self, DeserializeSeed, EnumAccess, MapAccess, SeqAccess, Visitor};

/// What the tree may take in memory once aliases are expanded.
const MAX_EXPANDED: usize = 32 << 20;
/// The parser holds about 200 bytes for each value before any of the tree is built. The tree has no
/// room for this many anyway.
const MAX_VALUES: usize = 500_000;
const MAX_NESTING: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(String),
    List(Vec<Node>),
    Map(IndexMap<String, Node>),
}

impl Node {
    pub fn parse(text: &str) -> Result<Self, String> {
        check_characters(text)?;
        let budget = Cell::new(MAX_EXPANDED);
        let node = Builder(&budget)
            .deserialize(yaml_serde::Deserializer::from_str(text))
            .map_err(|error| explain(&error, text))?;
        Ok(if node == Self::Null { Self::Map(IndexMap::new()) } else { node })
    }

    /// Names the type but never the value, which may be a secret.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Null => "nothing",
            Self::Bool(_) => "true or false",
            Self::Integer(_) | Self::Float(_) => "a number",
            Self::Text(_) => "text",
            Self::List(_) => "a list",
            Self::Map(_) => "a mapping",
        }
    }
}

/// The YAML parser takes quadratic time over open brackets, and much memory for each value. So both are
/// counted before it runs, the values by the punctuation that starts one.
fn check_characters(text: &str) -> Result<(), String> {
    let (mut depth, mut values) = (0_usize, 0);
    for (number, line) in (1..).zip(text.lines()) {
        if line.trim_start_matches([' ', '\t']).starts_with(['\u{A0}', '\u{3000}', '\u{200B}']) {
            return Err(format!(
                "line {number} is indented with a non-breaking or invisible space; use plain spaces"
            ));
        }
        for (byte, next) in line.bytes().zip(line.bytes().skip(1).chain([b' '])) {
            let is_indicator = matches!(byte, b'-' | b':' | b'?') && next.is_ascii_whitespace();
            values += usize::from(is_indicator || matches!(byte, b',' | b'[' | b'{'));
            if values > MAX_VALUES {
                return Err(format!(
                    "has more than {MAX_VALUES} values, too many for a configuration; use fewer"
                ));
            }
            match byte {
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
            if depth > MAX_NESTING {
                return Err(format!(
                    "line {number} is nested more than {MAX_NESTING} deep; close the brackets"
                ));
            }
        }
    }
    Ok(())
}

fn explain(error: &yaml_serde::Error, text: &str) -> String {
    let line =
        error.location().and_then(|at| text.lines().nth(at.line().saturating_sub(1))).unwrap_or_default();
    if let Some(at) = text.lines().position(|line| line.contains(":\u{A0}") || line.contains("-\u{A0}")) {
        return format!(
            "line {} has a non-breaking space where YAML needs a plain one; type it again",
            at + 1
        );
    }
    let hint = if line.starts_with("```") {
        "; remove the ``` lines"
    } else if line.starts_with('\t') || line.contains(" \t") {
        "; indent with spaces, not tabs"
    } else if line.contains("${") {
        "; inside [ ] or { }, put \"${...}\" in quotes"
    } else {
        ""
    };
    format!("is not valid YAML: {error}{hint}")
}

#[derive(Clone, Copy)]
struct Builder<'a>(&'a Cell<usize>);

impl Builder<'_> {
    fn spend<E: de::Error>(self, bytes: usize) -> Result<(), E> {
        let left = self.0.get().checked_sub(bytes);
        self.0.set(
            left.ok_or_else(|| E::custom("its values and aliases expand to more than 32 MiB; use fewer"))?,
        );
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = Node;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        self.spend(size_of::<Node>())?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a YAML value")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Ok(Node::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(Node::Integer(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(Node::Integer(value.into()))
    }

    fn visit_i128<E>(self, value: i128) -> Result<Node, E> {
        Ok(Node::Integer(value))
    }

    fn visit_u128<E>(self, value: u128) -> Result<Node, E> {
        Ok(Node::Text(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        Ok(Node::Float(value))
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Node, E> {
        self.spend(value.len())?;
        Ok(Node::Text(value.to_owned()))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, _: A) -> Result<Node, A::Error> {
        Err(de::Error::custom("tags are not supported; quote a value that starts with `!`"))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Node::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Node, A::Error> {
        let mut entries = IndexMap::new();
        let mut merged = Vec::new();
        while let Some(key) = access.next_key::<String>()? {
            self.spend(key.len())?;
            match access.next_value_seed(self)? {
                Node::List(sources) if key == "<<" => merged.extend(sources),
                source if key == "<<" => merged.push(source),
                _ if entries.contains_key(&key) => {
                    return Err(de::Error::custom(format!("the key `{key}` is given twice; keep one")));
                }
                value => drop(entries.insert(key, value)),
            }
        }
        for source in merged {
            let Node::Map(source) = source else {
                return Err(de::Error::custom("`<<` takes a mapping or a list of mappings"));
            };
            for (key, value) in source {
                entries.entry(key).or_insert(value);
            }
        }
        Ok(Node::Map(entries))
    }
}
