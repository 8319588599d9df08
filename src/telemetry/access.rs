//! One line for each request.

use std::io::Write;
use std::time::SystemTime;

use serde::Serialize;

use super::log;

/// A line under construction. Every value is written as JSON, in the text format too, so nothing
/// that a client sends can end the line or add a field.
pub struct Line {
    bytes: Vec<u8>,
    text: bool,
}

impl Line {
    pub fn begin(level: tracing::Level) -> Self {
        let (mut bytes, text) = (Vec::with_capacity(512), log::is_text());
        let now = humantime::format_rfc3339_micros(SystemTime::now());
        // Writing to a vector cannot fail.
        let _ = match text {
            true => write!(bytes, "{now}  {level} request"),
            false => write!(bytes, r#"{{"timestamp":"{now}","level":"{level}","message":"request""#),
        };
        Self { bytes, text }
    }

    pub fn field(&mut self, name: &'static str, value: impl Serialize) {
        let (before, after) = if self.text { (" ", "=") } else { (",\"", "\":") };
        for part in [before, name, after] {
            self.bytes.extend_from_slice(part.as_bytes());
        }
        let _ = serde_json::to_writer(&mut self.bytes, &value);
    }

    pub fn optional(&mut self, name: &'static str, value: Option<impl Serialize>) {
        if let Some(value) = value {
            self.field(name, value);
        }
    }

    /// Has the log's thread add the bodies, which take long to mask. If that thread is behind, the line
    /// goes without them and says so.
    pub fn finish_with_bodies(mut self, add: impl FnOnce(&mut Self) + Send + 'static) {
        log::defer(Box::new(move |has_room| {
            match has_room {
                true => add(&mut self),
                false => self.field("bodies_dropped", true),
            }
            self.into_bytes()
        }));
    }

    pub fn finish(self) {
        log::submit(&self.into_bytes());
    }

    fn into_bytes(mut self) -> Vec<u8> {
        self.bytes.extend_from_slice(if self.text { b"\n" } else { b"}\n" });
        self.bytes
    }
}
