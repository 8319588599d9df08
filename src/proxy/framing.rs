//! The framing headers of an app's response, made fit for any client.
//!
//! HTTP/1.1 clients forgive a sloppy `Content-Length`. HTTP/2 clients reset the stream for one.

use http::header::{CONTENT_LENGTH, Entry, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderValue, StatusCode};

use crate::names::items;
use crate::rejection::{Reason, Rejection};

/// Mends what RFC 9110, 8.6 lets a recipient mend. Refuses a body that could only be relayed mislabelled.
pub fn mend(head: &mut Parts, has_body: bool) -> Result<(), Rejection> {
    if has_body && head.headers.contains_key(TRANSFER_ENCODING) {
        let codings = || items(&head.headers, TRANSFER_ENCODING);
        // After `chunked, identity`, the chunks' own framing would reach the client as content.
        let is_only = |plain| codings().all(|coding| coding.eq_ignore_ascii_case(plain));
        let ends_chunked = codings().next_back().is_some_and(|last| last.eq_ignore_ascii_case("chunked"));
        let is_identity_then_chunked =
            ends_chunked && codings().rev().skip(1).all(|coding| coding.eq_ignore_ascii_case("identity"));
        if !(is_only("chunked") || is_only("identity") || is_identity_then_chunked) {
            let codings = codings().collect::<Vec<_>>().join(", ");
            return Err(Reason::UpstreamUnavailable.because(format!(
                "expected the transfer coding chunked from the app, received {codings:?}; have it use Content-Encoding"
            )));
        }
    }
    let Entry::Occupied(mut entry) = head.headers.entry(CONTENT_LENGTH) else { return Ok(()) };
    if head.status == StatusCode::NO_CONTENT || head.status.is_informational() {
        entry.remove();
    } else if entry.iter().nth(1).is_some() || parse_length(entry.get().as_bytes()).is_none() {
        // Only a response with no body can get this far with lengths that differ.
        let mut lengths =
            entry.iter().flat_map(|list| list.as_bytes().split(|byte| *byte == b',')).map(parse_length);
        match lengths.next().flatten().filter(|first| lengths.all(|other| other == Some(*first))) {
            Some(length) => drop(entry.insert(HeaderValue::from(length))),
            None => drop(entry.remove()),
        }
    }
    Ok(())
}

fn parse_length(text: &[u8]) -> Option<u64> {
    let digits = Some(text.trim_ascii()).filter(|digits| digits.iter().all(u8::is_ascii_digit))?;
    str::from_utf8(digits).ok()?.parse().ok()
}
