//! Keeps passwords and tokens out of logged targets and bodies.
//!
//! A logged body is cut at a cap, so it is searched as text and never parsed. Clients choose that text,
//! so every search takes time in proportion to its length.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, Input};
use memchr::{memchr2, memchr3, memmem};
use percent_encoding::percent_decode_str;

use crate::names::{LINK_PREFIX, REFRESH_TOKEN_PREFIX};

pub const MASK: &str = "[masked]";

/// A field whose name contains one of these has a secret value.
static SECRET_WORDS: LazyLock<AhoCorasick> = LazyLock::new(|| {
    let words = "pass pwd secret token authorization credential assertion cookie session key otp code jwt hash signature saml";
    AhoCorasick::builder().ascii_case_insensitive(true).build(words.split(' ')).expect("the words are few")
});

/// How JWTs, and the gateway's refresh and link tokens, begin.
static TOKEN_STARTS: LazyLock<AhoCorasick> = LazyLock::new(|| {
    AhoCorasick::new(["eyJ", REFRESH_TOKEN_PREFIX, LINK_PREFIX]).expect("the words are few")
});

/// How far a field's name reaches on each side of its secret word.
const NAME_REACH: usize = 64;
/// The fewest characters after its start that make something a token.
const SHORTEST_TOKEN: usize = 8;

/// A claim's value as the log may have it: masked as a body would be.
pub fn claim(name: &str, value: Option<&serde_json::Value>) -> String {
    match value {
        None => "no such claim".into(),
        Some(_) if is_secret_name(name) && name != "token_use" => MASK.into(),
        Some(value) => body(value.to_string().as_bytes(), &[] as &[&str]),
    }
}

pub fn is_secret_name(name: &str) -> bool {
    SECRET_WORDS.is_match(name)
}

/// Text with everything that is shaped like a token masked.
pub fn tokens(text: &str) -> Cow<'_, str> {
    replace_each(text, |mut from| {
        while let Some(start) = TOKEN_STARTS.find(Input::new(text).range(from..)) {
            let is_jwt = text[start.start()..].starts_with('e');
            let in_token =
                |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte) || (is_jwt && *byte == b'.');
            let length = text[start.end()..].bytes().take_while(in_token).count();
            if length >= SHORTEST_TOKEN {
                return Some(start.start()..start.end() + length);
            }
            from = start.end();
        }
        None
    })
}

/// A query with the values of its secret parameters masked.
pub fn query(query: &str) -> String {
    let pairs = query.split('&').map(|pair| {
        let name = pair.split('=').next().unwrap_or_default();
        if name != pair && is_secret_name(&percent_decode_str(name).decode_utf8_lossy()) {
            format!("{name}={MASK}").into()
        } else {
            tokens(pair)
        }
    });
    pairs.collect::<Vec<_>>().join("&")
}

/// The start of a body with its secret fields masked, and every one of the `known` tokens.
pub fn body(bytes: &[u8], known: &[impl AsRef<[u8]>]) -> String {
    let text = without_known(String::from_utf8_lossy(bytes).into_owned(), known);
    let masked = replace_each(&text, |mut from| {
        while let Some(word) = SECRET_WORDS.find(Input::new(&text).range(from..)) {
            let in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"_.%[]-".contains(byte);
            let (before, after) = (&text.as_bytes()[..word.start()], &text.as_bytes()[word.end()..]);
            let name_start = word.start()
                - before
                    .iter()
                    .rev()
                    .take(NAME_REACH)
                    .take_while(|byte| in_name(byte) || **byte == b':')
                    .count();
            // An element's secret word may be in its namespace prefix, as in `<saml:Assertion>`.
            let is_element = matches!(text.as_bytes()[..name_start], [.., b'<'] | [.., b'<', b'/']);
            let continues_name = |byte: &&u8| in_name(byte) || (is_element && **byte == b':');
            let name_end = word.end() + after.iter().take(NAME_REACH).take_while(continues_name).count();
            if let Some(value) = value_of_field(text.as_bytes(), name_start..name_end) {
                return Some(value);
            }
            from = word.start() + 1;
        }
        None
    });
    tokens(&masked).into_owned()
}

/// Masks each token as it is and as JSON or a form would quote it, also where the cap cut it short.
pub fn without_known(mut text: String, known: &[impl AsRef<[u8]>]) -> String {
    for token in known.iter().map(AsRef::as_ref).filter(|token| !token.is_empty()) {
        let plain = String::from_utf8_lossy(token).into_owned();
        let quoted = serde_json::Value::from(plain.as_str()).to_string();
        let mut forms = vec![
            form_urlencoded::byte_serialize(token).collect(),
            quoted[1..quoted.len() - 1].to_owned(),
            plain,
        ];
        forms.dedup();
        for form in forms {
            let finder = memmem::Finder::new(&form);
            let next =
                |from| finder.find(&text.as_bytes()[from..]).map(|at| from + at..from + at + form.len());
            if let Cow::Owned(masked) = replace_each(&text, next) {
                text = masked;
            }
            if let Some(at) = start_of_cut_token(text.trim_end_matches(char::REPLACEMENT_CHARACTER), &form) {
                text.replace_range(at.., MASK);
            }
        }
    }
    text
}

/// Replaces each range that `next` finds. It is given the position from which to search.
fn replace_each(text: &str, mut next: impl FnMut(usize) -> Option<Range<usize>>) -> Cow<'_, str> {
    let (mut masked, mut done) = (String::new(), 0);
    while let Some(secret) = next(done) {
        masked.extend([&text[done..secret.start], MASK]);
        done = secret.end;
    }
    if masked.is_empty() { text.into() } else { (masked + &text[done..]).into() }
}

/// If the text ends with the first part of `token`, gives where that part begins. Only the first 32 bytes are
/// compared, to keep the search linear.
fn start_of_cut_token(text: &str, token: &str) -> Option<usize> {
    const SHORTEST_START: usize = 4;
    const LONG_START: usize = 32;
    let (bytes, token) = (text.as_bytes(), token.as_bytes());
    let earliest = bytes.len().saturating_sub(token.len());
    let long = token.get(..LONG_START).and_then(|start| memmem::find(&bytes[earliest..], start));
    let mut short = earliest.max(bytes.len().saturating_sub(LONG_START))
        ..(bytes.len() + 1).saturating_sub(SHORTEST_START);
    long.map(|at| earliest + at).or_else(|| short.find(|at| token.starts_with(&bytes[*at..])))
}

/// The value of the field with this name, if it is a field: in multipart, XML, a form or JSON (also
/// inside a JSON string). A value whose end was cut off reaches to the end of the text.
fn value_of_field(text: &[u8], name: Range<usize>) -> Option<Range<usize>> {
    let (before, after) = (&text[..name.start], &text[name.end..]);
    let value_from = |skipped: usize, length: &dyn Fn(&[u8]) -> Option<usize>| {
        let start = name.end + skipped;
        start..length(&text[start..]).map_or(text.len(), |length| start + length)
    };
    let is_part = before.last_chunk::<6>().is_some_and(|end| end.eq_ignore_ascii_case(b"name=\""));
    if is_part && let Some(skipped) = rest_of_part_head(after) {
        return Some(value_from(skipped, &|value| memmem::find(value, b"\r\n--")));
    }
    if before.ends_with(b"<")
        && let Some(skipped) = rest_of_start_tag(after)
    {
        return Some(value_from(skipped, &|value| memmem::find(value, b"</")));
    }
    let is_form = after.starts_with(b"=");
    let skipped = if is_form { 1 } else { json_separator(after)? };
    Some(value_from(skipped, &|value| match value.first() {
        Some(b'"' | b'\'' | b'[' | b'{') => end_of_json(value),
        _ if is_form => memchr2(b'&', b'\n', value),
        Some(b'\\') => None,
        _ => memchr3(b',', b'}', b'\n', value),
    }))
}

/// The length of what follows a part's name, up to its content.
fn rest_of_part_head(after_name: &[u8]) -> Option<usize> {
    const LONGEST: usize = 1024;
    let head = after_name.get(..LONGEST).unwrap_or(after_name);
    // Where a head is too long to search, its rest is masked along with the content.
    let is_long_head = after_name.len() > LONGEST && matches!(head.get(1), Some(b';' | b'\r'));
    let end = memmem::find(head, b"\r\n\r\n").map(|at| at + 4).or(is_long_head.then_some(1));
    end.filter(|_| head.starts_with(b"\""))
}

/// The length of what follows an element's name, up to its content.
fn rest_of_start_tag(after_name: &[u8]) -> Option<usize> {
    let name_ends = after_name.first().is_some_and(|byte| *byte == b'>' || byte.is_ascii_whitespace());
    let end = name_ends.then(|| memchr2(b'<', b'>', after_name)).flatten()?;
    (after_name[end] == b'>').then_some(end + 1)
}

/// The length of the closing quote, the colon and the spaces that follow a JSON key.
fn json_separator(after_name: &[u8]) -> Option<usize> {
    let rest = after_name.strip_prefix(b"\\").unwrap_or(after_name);
    let rest = rest.strip_prefix(b"\"").or_else(|| rest.strip_prefix(b"'")).unwrap_or(rest);
    let value = rest.trim_ascii_start().strip_prefix(b":")?.trim_ascii_start();
    Some(after_name.len() - value.len())
}

/// The length of the string, array or object that `value` starts with, if it ends.
fn end_of_json(value: &[u8]) -> Option<usize> {
    let (mut depth, mut quote, mut escaped) = (0_usize, None, false);
    for (at, byte) in value.iter().copied().enumerate() {
        match (quote, byte) {
            _ if escaped => escaped = false,
            (Some(_), b'\\') => escaped = true,
            (Some(open), _) if open == byte => quote = None,
            (None, b'"' | b'\'') => quote = Some(byte),
            (None, b'[' | b'{') => depth += 1,
            (None, b']' | b'}') => depth -= 1,
            _ => {}
        }
        if depth == 0 && quote.is_none() {
            return Some(at + 1);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::body;

    #[test]
    fn secret_fields_are_masked_wherever_the_cap_cuts() {
        for sample in [
            r#"{"user":"ann","Password": "ZZ\"ZZ","n":1}"#,
            r#"{"user":"ann","credentials":{"a":["ZZ}"],"b":"ZZ"},"n":1}"#,
            r#"{"user":"ann","q":"{\"password\":\"ZZ,ZZ\"}"}"#,
            "user=ann&user%5Bpassword%5D=ZZ+ZZ&n=1",
            "<user>ann</user><wsse:Password Type=\"x\">ZZ</wsse:Password>",
            "<user>ann</user><saml:Assertion ID=\"a,b\">ZZ</saml:Assertion><session:password>ZZ,ZZ</session:password>",
            &format!(
                "ann\r\n--b\r\nContent-Disposition: form-data; name=\"key\"; filename=\"{}\"\r\n\r\nZZ\r\n--b--",
                "f".repeat(1100)
            ),
            "ann\r\n--b\r\nContent-Disposition: form-data; name=\"password\"\r\n\r\nZZ\r\nZZ\r\n--b--",
        ] {
            for cap in 0..=sample.len() {
                let masked = body(&sample.as_bytes()[..cap], &[] as &[&str]);
                assert!(!masked.contains('Z'), "{masked}");
            }
            assert!(body(sample.as_bytes(), &[] as &[&str]).contains("ann"));
        }
    }

    #[test]
    fn known_tokens_are_masked_quoted_or_cut() {
        let token = r#"{"sub":"alice"}"#;
        assert_eq!(body(br#"saw "{\"sub\":\"alice\"}" once"#, &[token]), r#"saw "[masked]" once"#);
        assert_eq!(body(br#"saw {"sub":"al"#, &[token]), "saw [masked]");
    }
}
