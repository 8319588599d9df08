//! Taking our cookies out of a request.
//!
//! This works on bytes. A cookie library would drop or rewrite the app's own cookies where they
//! break the grammar, and real ones do.

use bytes::Bytes;
use http::header::{COOKIE, Entry};
use http::{HeaderMap, HeaderValue};

/// Cuts every pair whose name `is_ours` and hands `found` its name and its unquoted value. The other pairs stay as
/// they were sent, in one header, or none if nothing is left.
///
/// Some apps would find one of our cookies inside another pair. `could_be_ours` is given each such
/// reading's name and value, and the pair is cut off where one of them starts.
pub fn take(
    headers: &mut HeaderMap,
    is_ours: impl Fn(&[u8]) -> bool,
    could_be_ours: impl Fn(&[u8], &[u8]) -> bool,
    mut found: impl FnMut(&[u8], &[u8]),
) {
    let Entry::Occupied(mut entry) = headers.entry(COOKIE) else { return };
    let mut kept = Vec::with_capacity(entry.iter().map(|field| field.len() + 2).sum());
    let mut has_changed = entry.iter().nth(1).is_some();
    for field in entry.iter() {
        for (at, pair) in pairs(field.as_bytes()).enumerate() {
            let (name, value) = split(pair);
            let rest = if is_ours(name) {
                found(name, unquote(value));
                None
            } else {
                without_hidden_cookie(pair, &could_be_ours)
            };
            has_changed |= rest.is_none_or(|rest| rest.len() < pair.len());
            let (separator, rest): (&[u8], _) = match rest {
                None => continue,
                Some(rest) if kept.is_empty() => (b"", rest.trim_ascii_start()),
                Some(rest) if at == 0 => (b"; ", rest.trim_ascii_start()),
                Some(rest) => (b";", rest),
            };
            kept.extend_from_slice(separator);
            kept.extend_from_slice(rest);
        }
    }
    if !has_changed {
        return;
    }
    match HeaderValue::from_maybe_shared(Bytes::from(kept)) {
        Ok(value) if !value.is_empty() => drop(entry.insert(value)),
        _ => drop(entry.remove()),
    }
}

/// The parts of a field between its semicolons.
fn pairs(field: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let ends = memchr::memchr_iter(b';', field).chain([field.len()]);
    ends.map(move |end| &field[std::mem::replace(&mut start, end + 1)..end])
}

/// What is left of a pair without the cookie that hides in it, if anything is.
fn without_hidden_cookie<'a>(
    pair: &'a [u8],
    could_be_ours: &impl Fn(&[u8], &[u8]) -> bool,
) -> Option<&'a [u8]> {
    let Some(start) = hidden_cookie(pair, could_be_ours) else { return Some(pair) };
    let last_kept = pair[..start].iter().rposition(|byte| !(byte.is_ascii_whitespace() || *byte == b','))?;
    Some(&pair[..=last_kept])
}

/// Where the first cookie starts that a lenient parser would find in this pair and take for ours.
///
/// Python splits at spaces, older servers at commas, and some after a closing quote. Others trim
/// Unicode spaces, or an `=`, from the front of a name.
fn hidden_cookie(pair: &[u8], could_be_ours: &impl Fn(&[u8], &[u8]) -> bool) -> Option<usize> {
    let ends_word = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, b',' | b'"' | 0x80..);
    let padding = pair.iter().take_while(|byte| ends_word(byte) || **byte == b'=').count();
    let mut after_equals = 0;
    memchr::memchr_iter(b'=', pair).find_map(|equals| {
        let from = std::mem::replace(&mut after_equals, equals + 1);
        let name_end = from + pair[from..equals].iter().rposition(|byte| !ends_word(byte))? + 1;
        // PHP reads the first name whole, and turns its spaces into underscores.
        let whole_name = (from <= padding).then_some(padding);
        let last_word = pair[from..name_end].iter().rposition(ends_word).map(|at| from + at + 1);
        let mut starts = whole_name.into_iter().chain(last_word);
        starts.find(|start| could_be_ours(&pair[*start..name_end], &pair[equals + 1..]))
    })
}

fn split(pair: &[u8]) -> (&[u8], &[u8]) {
    match pair.iter().position(|byte| *byte == b'=') {
        Some(at) => (pair[..at].trim_ascii(), pair[at + 1..].trim_ascii()),
        None => (&[], pair),
    }
}

fn unquote(value: &[u8]) -> &[u8] {
    value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn ours_are_cut_and_the_rest_is_left_as_sent(
            fields in prop::collection::vec(prop::collection::vec("ours=[A-Z]{1,3}|(our|ourss|Ours|a)(=[{}\":,=ë\\\\a-z]{0,6})?", 1..4), 1..4),
        ) {
            let mut headers = HeaderMap::new();
            for field in &fields {
                headers.append(COOKIE, HeaderValue::from_bytes(field.join("; ").as_bytes()).unwrap());
            }
            let mut found = Vec::new();
            take(&mut headers, |name| name == b"ours", |_, _| false, |_, value| found.push(format!("ours={}", str::from_utf8(value).unwrap())));

            let (ours, others): (Vec<_>, Vec<_>) = fields.concat().into_iter().partition(|pair| pair.starts_with("ours="));
            prop_assert_eq!(found, ours);
            let left: Vec<_> = headers.get_all(COOKIE).iter().map(|value| str::from_utf8(value.as_bytes()).unwrap()).collect();
            prop_assert_eq!(left, if others.is_empty() { vec![] } else { vec![others.join("; ")] });
        }
    }
}
