//! Taking our cookies out of a request.
//!
//! This works on bytes. A cookie library would drop or rewrite the app's own cookies where they
//! break the grammar, and real ones do.

use bytes::Bytes;
use http::header::{COOKIE, Entry};
use http::{HeaderMap, HeaderValue};

/// Cuts every pair whose name `is_ours` and hands it to `found`, unquoted. The other pairs stay as
/// they were sent, in one header, or none if nothing is left.
pub fn take<T>(
    headers: &mut HeaderMap,
    is_ours: impl Fn(&[u8]) -> Option<T>,
    mut found: impl FnMut(T, &[u8]),
) {
    let Entry::Occupied(mut entry) = headers.entry(COOKIE) else { return };
    let pairs = |field| HeaderValue::as_bytes(field).split(|byte| *byte == b';');
    if entry.iter().nth(1).is_none() && !pairs(entry.get()).any(|pair| is_ours(split(pair).0).is_some()) {
        return;
    }
    let mut kept = Vec::new();
    for field in entry.iter() {
        let mut separator: &[u8] = b"; ";
        for pair in pairs(field) {
            let (name, value) = split(pair);
            match is_ours(name) {
                Some(owner) => found(owner, unquote(value)),
                None if kept.is_empty() => kept.extend_from_slice(pair.trim_ascii_start()),
                None if separator == b";" => kept.extend([separator, pair].into_iter().flatten()),
                None => kept.extend([separator, pair.trim_ascii_start()].into_iter().flatten()),
            }
            separator = b";";
        }
    }
    match HeaderValue::from_maybe_shared(Bytes::from(kept)) {
        Ok(value) if !value.is_empty() => drop(entry.insert(value)),
        _ => drop(entry.remove()),
    }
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
            take(&mut headers, |name| (name == b"ours").then_some(()), |(), value| found.push(format!("ours={}", str::from_utf8(value).unwrap())));

            let (ours, others): (Vec<_>, Vec<_>) = fields.concat().into_iter().partition(|pair| pair.starts_with("ours="));
            prop_assert_eq!(found, ours);
            let left: Vec<_> = headers.get_all(COOKIE).iter().map(|value| str::from_utf8(value.as_bytes()).unwrap()).collect();
            prop_assert_eq!(left, if others.is_empty() { vec![] } else { vec![others.join("; ")] });
        }
    }
}
