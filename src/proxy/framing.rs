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
    let is_plain =
        |coding: &str| ["chunked", "identity"].iter().any(|plain| coding.eq_ignore_ascii_case(plain));
    if has_body && let Some(coding) = items(&head.headers, TRANSFER_ENCODING).find(|coding| !is_plain(coding))
    {
        return Err(Reason::UpstreamUnavailable.because(format!(
            "the app used the transfer coding {coding:?}, which was not asked for; have it use Content-Encoding"
        )));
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
