//! Converts the YAML tree to the types of `file`, and reports every fault by its key path.
//!
//! serde stops at its first error, so a faulty value is recorded, left out, and the tree read again.
//! Scalars convert where nothing is lost: `"8"`, `8.0` and `8e+00` are all 8.

use std::cell::RefCell;
use std::fmt;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

use super::document::Node;
use super::problems::{Problems, child};
use crate::text::suggest;

/// Bounds the re-reading; a file with more faults than this is not a configuration.
const MAX_FAULTS: usize = 100;

pub fn read<T: DeserializeOwned>(node: &Node, problems: &mut Problems) -> Option<T> {
    let problems = RefCell::new(problems);
    for _ in 0..MAX_FAULTS {
        let fault = match T::deserialize(Reader { node, path: String::new(), problems: &problems }) {
            Ok(value) => return Some(value),
            Err(fault) => fault,
        };
        problems.borrow_mut().unreadable(fault.path.as_deref().unwrap_or_default(), fault.message);
        fault.path?;
    }
    None
}

#[derive(Debug)]
struct Fault {
    path: Option<String>,
    message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Fault {}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { path: None, message: message.to_string() }
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::custom(format!("`{variant}` is not allowed; {}", suggest(variant, expected)))
    }
}

struct Reader<'a, 'p> {
    node: &'a Node,
    path: String,
    problems: &'a RefCell<&'p mut Problems>,
}

impl<'a, 'p> Reader<'a, 'p> {
    fn at(&self, path: String, node: &'a Node) -> Option<Self> {
        (!self.problems.borrow().is_unreadable(&path)).then_some(Self { node, path, problems: self.problems })
    }

    fn expected(&self, wanted: &str) -> Fault {
        de::Error::custom(format!("found {}; give {wanted}", self.node.kind()))
    }

    fn read<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Fault> {
        let path = self.path.clone();
        seed.deserialize(self).map_err(|fault| Fault { path: fault.path.or(Some(path)), ..fault })
    }

    /// The fix for an entry of `sessions` or `issuers` whose name is one of an entry's own keys.
    fn missing_name(&self, fields: &[&str]) -> Option<String> {
        let (section, key) = self.path.split_once('.').filter(|(_, key)| fields.contains(key))?;
        let name = match section {
            "sessions" => "user",
            "issuers" => "idp",
            _ => return None,
        };
        Some(format!(
            "belongs under a name of your choice; write it like `{section}: {{{name}: {{{key}: ...}}}}`"
        ))
    }

    /// The entries of a mapping; with `fields`, those of a section.
    fn entries(&self, fields: Option<&[&str]>) -> Result<Entries<'a, 'p>, Fault> {
        let missing_name = fields.and_then(|fields| self.missing_name(fields));
        let entries = match (self.node, &missing_name) {
            (Node::Map(entries), _) => Some(entries),
            (Node::Null, _) => None,
            (_, Some(fix)) => return Err(de::Error::custom(fix)),
            (_, None) => return Err(self.expected("a mapping of `key: value` pairs")),
        };
        let mut readers = Vec::new();
        for (key, node) in entries.into_iter().flatten() {
            let Some(reader) = self.at(child(&self.path, key), node) else { continue };
            match fields {
                Some(fields) if !fields.contains(&key.as_str()) => {
                    if let Some(fix) = &missing_name {
                        return Err(de::Error::custom(fix));
                    }
                    self.problems
                        .borrow_mut()
                        .unreadable(&reader.path, format!("unknown key; {}", suggest(key, fields)));
                }
                // A template leaves an empty value for an unset variable. Read as absent, `path:` would open a whole site.
                Some(_) if *node == Node::Null => self
                    .problems
                    .borrow_mut()
                    .unreadable(&reader.path, "is empty; give a value, or remove the key"),
                _ => readers.push((key.as_str(), reader)),
            }
        }
        readers.reverse();
        Ok(Entries(readers))
    }
}

impl<'de> de::Deserializer<'de> for Reader<'_, '_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.node {
            Node::Null => visitor.visit_unit(),
            Node::Bool(value) => visitor.visit_bool(*value),
            Node::Integer(value) => match i64::try_from(*value) {
                Ok(value) => visitor.visit_i64(value),
                Err(_) => visitor.visit_i128(*value),
            },
            Node::Float(value) => visitor.visit_f64(*value),
            Node::Text(value) => visitor.visit_str(value),
            Node::List(_) => self.deserialize_seq(visitor),
            Node::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_bool(boolean(self.node).ok_or_else(|| self.expected("true or false"))?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let number = match self.node {
            Node::Integer(value) => u64::try_from(*value).ok(),
            Node::Float(value) => whole(*value),
            Node::Text(value) => value.trim().parse().ok().and_then(whole),
            _ => None,
        };
        visitor.visit_u64(number.ok_or_else(|| self.expected("a whole number, zero or more"))?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.node {
            Node::Text(value) => visitor.visit_str(value),
            Node::Integer(value) => visitor.visit_string(value.to_string()),
            _ => Err(self.expected("text, in quotes if it could be read as something else")),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_some(self)
    }

    /// A lone value stands for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let Node::List(items) = self.node else { return visitor.visit_seq(Entries(vec![("", self)])) };
        let readers = items
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(at, node)| self.at(format!("{}[{at}]", self.path), node));
        visitor.visit_seq(Entries(readers.map(|reader| ("", reader)).collect()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_map(self.entries(None)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_map(self.entries(Some(fields))?)
    }

    /// Only `OrAny` and `Switch` are newtypes to serde. A `Switch` is a section that `false` turns off and `true` leaves at its defaults.
    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &str, visitor: V) -> Result<V::Value, Fault> {
        if name == "OrAny" {
            return match self.node {
                Node::Text(word) if word == "any" => visitor.visit_none(),
                Node::Map(_) => visitor.visit_some(self),
                _ => Err(self.expected("a mapping of conditions, or `any`")),
            };
        }
        match boolean(self.node) {
            Some(false) => visitor.visit_none(),
            Some(true) => visitor.visit_some(Reader { node: &Node::Null, ..self }),
            None => visitor.visit_some(self),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let Node::Text(text) = self.node else {
            return Err(self.expected(&format!("one of: {}", variants.join(", "))));
        };
        let variant = variants.iter().find(|variant| variant.eq_ignore_ascii_case(text));
        visitor.visit_enum(variant.map_or(text.as_str(), |variant| variant).into_deserializer())
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 f32 f64 char str bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

/// The entries of a mapping or a list that are still to be read, in reverse order.
struct Entries<'a, 'p>(Vec<(&'a str, Reader<'a, 'p>)>);

impl<'de> de::SeqAccess<'de> for Entries<'_, '_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        self.0.pop().map(|(_, reader)| reader.read(seed)).transpose()
    }
}

impl<'de> de::MapAccess<'de> for Entries<'_, '_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        self.0.last().map(|(key, _)| seed.deserialize(key.into_deserializer())).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        self.0.pop().expect("serde asks for a key before its value").1.read(seed)
    }
}

fn boolean(node: &Node) -> Option<bool> {
    match node {
        Node::Bool(value) => Some(*value),
        Node::Text(text) => match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Some(true),
            "false" | "no" | "off" => Some(false),
            _ => None,
        },
        _ => None,
    }
}

/// `number`, if it is a whole one that a float holds exactly.
pub fn whole(number: f64) -> Option<u64> {
    (number.fract() == 0.0 && (0.0..9e15).contains(&number)).then_some(number as u64)
}
