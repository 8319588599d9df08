//! Everything wrong with a configuration, collected in one run.

use std::collections::HashSet;
use std::fmt;

#[derive(Debug)]
pub struct Problems {
    origin: String,
    found: Vec<(String, String)>,
    unreadable: HashSet<String>,
    warnings: Vec<String>,
}

impl Problems {
    /// `origin` names the file.
    pub(super) fn new(origin: String) -> Self {
        Self { origin, found: Vec::new(), unreadable: HashSet::new(), warnings: Vec::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    pub(super) fn has_any_under(&self, section: &str) -> bool {
        self.found.iter().any(|(path, _)| path.starts_with(section))
    }

    /// `message` says what is wrong and then the fix.
    pub(super) fn add(&mut self, path: &str, message: impl Into<String>) {
        // A value that could not be read is left out, and must not be reported again as missing.
        let is_unreadable = self.is_unreadable(path) || self.is_unreadable(&format!("{path}[0]"));
        let problem = (path.to_owned(), message.into());
        // Two features of one issuer can find the same fault in a key that they share.
        if !is_unreadable && !self.found.iter().rev().take(16).any(|other| *other == problem) {
            self.found.push(problem);
        }
    }

    /// Notes a likely mistake that does not stop the configuration from loading.
    pub(super) fn warn(&mut self, path: &str, message: impl fmt::Display) {
        self.warnings.push(format!("{path}: {message}"));
    }

    pub(super) fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    pub(super) fn take<T>(&mut self, path: &str, result: Result<T, impl Into<String>>) -> Option<T> {
        result.map_err(|message| self.add(path, message)).ok()
    }

    pub(super) fn unreadable(&mut self, path: &str, message: impl Into<String>) {
        if self.unreadable.insert(path.to_owned()) {
            self.found.push((path.to_owned(), message.into()));
        }
    }

    pub(super) fn is_unreadable(&self, path: &str) -> bool {
        self.unreadable.contains(path)
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = self.found.iter().map(|(path, message)| match path.as_str() {
            "" => format!("{}: {message}", self.origin),
            _ => format!("{}: {path}: {message}", self.origin),
        });
        f.write_str(&lines.collect::<Vec<_>>().join("\n"))
    }
}

pub(super) fn child(path: &str, key: &str) -> String {
    if path.is_empty() { key.to_owned() } else { format!("{path}.{key}") }
}
