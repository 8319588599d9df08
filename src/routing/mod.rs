//! Which route a request belongs to, whichever way the app reads its path.

mod readings;
mod router;

use foldhash::HashMap;
use http::Method;

pub use router::Router;

/// The part of a route that selects requests.
#[derive(Clone, Debug)]
pub struct Pattern {
    pub path: String,
    pub exact: bool,
    /// In lower case; `*.` in front stands for any subdomain.
    pub host: Option<String>,
    pub methods: Option<Vec<Method>>,
    /// Also matches a CORS preflight that asks for one of `methods`.
    pub preflight: bool,
}

#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// Without port or trailing dot.
    pub host: &'a str,
    pub method: &'a str,
    /// The method that a CORS preflight asks for.
    pub preflight: Option<&'a str>,
    pub path: &'a str,
}

/// Two readings of one path pick different routes.
#[derive(Debug, PartialEq)]
pub struct Ambiguous(pub String);

/// Finds the first matching pattern in time that depends on the path, not on the number of routes.
#[derive(Clone)]
pub struct Table {
    patterns: Vec<Pattern>,
    as_written: Index,
    case_folded: Index,
    /// Set if some pattern's path is not plain, as with capitals or a trailing slash. Then even a plain
    /// request path needs all its readings checked.
    has_irregular_paths: bool,
}

/// Positions of patterns, in order, by their path less its trailing slash.
#[derive(Clone, Default)]
struct Index {
    by_path: HashMap<Vec<u8>, Vec<usize>>,
    longest: usize,
}

impl Table {
    pub fn new(patterns: Vec<Pattern>) -> Self {
        let (mut as_written, mut case_folded) = (Index::default(), Index::default());
        for (position, pattern) in patterns.iter().enumerate() {
            let path = readings::canonical(pattern.path.as_bytes());
            case_folded.insert(&readings::fold_case(&path), position);
            as_written.insert(&path, position);
        }
        let has_irregular_paths = patterns.iter().any(|pattern| !readings::is_plain(pattern.path.as_bytes()));
        Self { patterns, as_written, case_folded, has_irregular_paths }
    }

    /// The position of the first pattern that matches.
    pub fn find(&self, target: Target<'_>) -> Result<Option<usize>, Ambiguous> {
        let path = target.path.as_bytes();
        if self.patterns.is_empty() || (!self.has_irregular_paths && readings::is_plain(path)) {
            return Ok(self.first(&self.as_written, target, path, true));
        }
        let path = readings::canonical(path);
        let chosen = self.first(&self.as_written, target, &path, true);
        let readings =
            readings::all(path).ok_or_else(|| Ambiguous("the path has too many readings to check".into()))?;
        for reading in &readings {
            let folded = readings::fold_case(reading);
            for (index, path) in [(&self.as_written, reading), (&self.case_folded, &folded)] {
                for slash_counts in [true, false] {
                    let other = self.first(index, target, path, slash_counts);
                    if other != chosen {
                        let (chosen, other) = (describe(chosen), describe(other));
                        return Err(Ambiguous(format!(
                            "as sent the path picks {chosen}, and read another way {other}"
                        )));
                    }
                }
            }
        }
        Ok(chosen)
    }

    /// Whether some pattern takes every request that the others leave.
    pub fn matches_everything(&self) -> bool {
        let is_catch_all = |pattern: &Pattern| {
            pattern.path == "/" && !pattern.exact && pattern.host.is_none() && pattern.methods.is_none()
        };
        self.patterns.iter().any(is_catch_all)
    }

    /// Why no request can ever reach the pattern at `position`, if that is so.
    pub fn unreachable(&self, position: usize) -> Option<String> {
        let pattern = &self.patterns[position];
        // Try a request for this pattern. NUL stands for any host, method or path segment that no other
        // pattern names.
        let host = pattern.host.as_ref().map_or_else(|| "\0".into(), |host| host.replace('*', "\0"));
        let path = if pattern.exact {
            pattern.path.clone()
        } else {
            format!("{}/\0", pattern.path.trim_end_matches('/'))
        };
        let methods = pattern
            .methods
            .as_ref()
            .map_or_else(|| vec!["\0"], |all| all.iter().map(Method::as_str).collect());
        let mut why = None;
        for method in methods {
            why = Some(match self.find(Target { host: &host, method, preflight: None, path: &path }) {
                Ok(found) if found == Some(position) => return None,
                Ok(found) => format!("{} takes all its requests; put the narrower route first", describe(found)),
                Err(_) => "each of its requests would be refused as ambiguous_path; write the path decoded, \
                           without `//`, `;`, `\\` or dot segments, and let it differ from other routes in more \
                           than case or a trailing slash"
                    .into(),
            });
        }
        why
    }

    fn first(&self, index: &Index, target: Target<'_>, path: &[u8], slash_counts: bool) -> Option<usize> {
        let trimmed = without_trailing_slash(path);
        let slashes = trimmed.iter().take(index.longest + 1).enumerate().filter(|(_, byte)| **byte == b'/');
        let ends = slashes.map(|(at, _)| at).chain([trimmed.len()]);
        ends.filter_map(|end| {
            index.by_path.get(&trimmed[..end])?.iter().copied().find(|position| {
                let pattern = &self.patterns[*position];
                let whole = end == trimmed.len()
                    && (!slash_counts || pattern.path.ends_with('/') == path.ends_with(b"/"));
                (whole || !pattern.exact) && pattern.admits(target)
            })
        })
        .min()
    }
}

impl Pattern {
    fn admits(&self, target: Target<'_>) -> bool {
        let host = self.host.as_deref().is_none_or(|host| match host.strip_prefix('*') {
            Some(suffix) => {
                (target.host.len().checked_sub(suffix.len()).and_then(|at| target.host.get(at..)))
                    .is_some_and(|end| end.eq_ignore_ascii_case(suffix))
            }
            None => host.eq_ignore_ascii_case(target.host),
        });
        // Frameworks answer HEAD with their GET handler, and some fold the method's case.
        let allows = |wanted: &str| {
            self.methods.iter().flatten().any(|method| {
                method.as_str().eq_ignore_ascii_case(wanted)
                    || (method == Method::GET && wanted.eq_ignore_ascii_case("HEAD"))
            })
        };
        host && (self.methods.is_none()
            || allows(target.method)
            || (self.preflight && target.preflight.is_some_and(allows)))
    }
}

impl Index {
    fn insert(&mut self, path: &[u8], position: usize) {
        let path = without_trailing_slash(path);
        self.longest = self.longest.max(path.len());
        self.by_path.entry(path.to_vec()).or_default().push(position);
    }
}

fn without_trailing_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

fn describe(position: Option<usize>) -> String {
    position.map_or_else(|| "no route".into(), |position| format!("routes[{position}]"))
}

#[cfg(test)]
mod laws;
