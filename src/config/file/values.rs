//! The scalar types of the file: durations, sizes, secrets and switches.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::config::reader::whole;
use crate::crypto::Secret;

/// Keeps sums of times far from overflow.
pub const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimeSpan(pub Duration);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub usize);

/// A section that `false` turns off.
#[derive(Clone, Debug)]
pub struct Switch<T>(pub Option<T>);

/// A section that the word `any` opts out of.
#[derive(Clone, Debug)]
pub struct OrAny<T>(pub Option<T>);

/// Whole seconds, or a duration such as `90s`, `15m`, `1h30m` or `500ms`.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    match text.parse() {
        Ok(seconds) => whole(seconds).map(Duration::from_secs),
        // humantime reads `M` as months, which nobody who writes `15M` means.
        Err(_) if text.contains('M') => None,
        Err(_) => humantime::parse_duration(text).ok(),
    }
}

impl TimeSpan {
    pub const fn secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl<'de> Deserialize<'de> for TimeSpan {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match parse_duration(&scalar(deserializer)?) {
            Some(duration) if duration <= LONGEST => Ok(Self(duration)),
            Some(_) => Err(de::Error::custom("is too long; give 100 years or less")),
            None => Err(de::Error::custom(
                "is not a duration; write it like 500ms, 90s, 15m, 3h or 30d, or as whole seconds",
            )),
        }
    }
}

impl Serialize for TimeSpan {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(
            &humantime::format_duration(self.0).to_string().replace("days", "d").replace("day", "d"),
        )
    }
}

impl JsonSchema for TimeSpan {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "integer"], "description": "500ms, 90s, 15m, 3h, 30d, or whole seconds." })
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = scalar(deserializer)?;
        let number = text.trim().trim_end_matches(char::is_alphabetic);
        let unit = match text.trim()[number.len()..].to_ascii_lowercase().as_str() {
            "" | "b" => Some(1),
            "kib" | "ki" => Some(1 << 10),
            "mib" | "mi" => Some(1 << 20),
            "gib" | "gi" => Some(1 << 30),
            _ => None,
        };
        let bytes = unit
            .zip(number.trim().parse::<f64>().ok())
            .and_then(|(unit, number)| whole(f64::from(unit) * number));
        let size = bytes.and_then(|bytes| bytes.try_into().ok()).map(Self);
        size.ok_or_else(|| {
            de::Error::custom("is not a size; write it like 64KiB, 256MiB or 1GiB, or as bytes")
        })
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl JsonSchema for Size {
    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": ["string", "integer"], "description": "64KiB, 256MiB, 1GiB, or bytes." })
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::new)
    }
}

impl JsonSchema for Secret {
    fn schema_name() -> Cow<'static, str> {
        "Secret".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "description": "Best given as ${NAME} or ${file:PATH}." })
    }
}

impl<T: Default> Default for Switch<T> {
    fn default() -> Self {
        Self(Some(T::default()))
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Switch<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct("Switch", Section(PhantomData)).map(Self)
    }
}

impl<T: JsonSchema> JsonSchema for Switch<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("{}OrOff", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "anyOf": [{ "type": "boolean" }, generator.subschema_for::<T>()] })
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OrAny<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct("OrAny", Section(PhantomData)).map(Self)
    }
}

impl<T: JsonSchema> JsonSchema for OrAny<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("{}OrAny", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "anyOf": [{ "const": "any" }, generator.subschema_for::<T>()] })
    }
}

/// Reads a section that a single word can stand in for.
struct Section<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Section<T> {
    type Value = Option<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a mapping")
    }

    fn visit_none<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        T::deserialize(deserializer).map(Some)
    }
}

/// The schema of a list that may also be written as its only item.
pub fn one_or_many<T: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({ "anyOf": [generator.subschema_for::<T>(), generator.subschema_for::<Vec<T>>()] })
}

fn scalar<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::String(text) => text,
        other => other.to_string(),
    })
}
