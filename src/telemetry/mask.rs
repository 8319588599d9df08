//! Keeps passwords and tokens out of logged targets and bodies.
//!
//! A logged body is cut at a cap, so it is searched as text and never parsed.

use std::borrow::Cow;
use std::sync::LazyLock;

use percent_encoding::percent_decode_str;
use regex_lite::Regex;

pub const MASK: &str = "[masked]";

/// A field whose name contains one of these has a secret value.
const SECRET_WORDS: &str = "pass|pwd|secret|token|authorization|credential|assertion|cookie|session|key|otp|code|jwt|hash|signature|saml";

/// The start of a field, up to its value: JSON (also inside a JSON string), form, XML or multipart.
static FIELD: LazyLock<Regex> = LazyLock::new(|| {
    let name = format!(r"[\w.%\[\]:-]{{0,64}}(?:{SECRET_WORDS})[\w.%\[\]-]{{0,64}}");
    let pattern = format!(
        r#"(?i)(?P<part>name="{name}"[^\r\n]*(?:\r\n[^\r\n]+)*\r\n\r\n)|(?P<xml><{name}(?:\s[^<>]*)?>)|(?:{SECRET_WORDS})[\w.%\[\]-]{{0,64}}(?:(?P<form>=)|\\?["']?\s*:\s*)"#
    );
    Regex::new(&pattern).expect("the pattern is valid")
});

/// JWTs, and the gateway's refresh and link tokens.
static TOKEN: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"eyJ[\w.-]{8,}|rt[rl]_[\w-]{8,}").expect("the pattern is valid"));

pub fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_WORDS.split('|').any(|word| name.contains(word))
}

/// A path or query with its tokens masked.
pub fn tokens(text: &str) -> Cow<'_, str> {
    if ["eyJ", "rtr_", "rtl_"].iter().any(|start| text.contains(start)) {
        TOKEN.replace_all(text, MASK)
    } else {
        text.into()
    }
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
    let mut masked = String::new();
    let mut rest = text.as_str();
    while let Some(field) = FIELD.captures(rest) {
        let (before, value) = rest.split_at(field.get(0).map_or(0, |whole| whole.end()));
        let end = match () {
            () if field.name("part").is_some() => value.find("\r\n--"),
            () if field.name("xml").is_some() => value.find("</"),
            () if value.starts_with(['"', '\'', '[', '{']) => end_of_json(value),
            () if field.name("form").is_some() => value.find(['&', '\n']),
            () if value.starts_with('\\') => None,
            () => value.find([',', '}', '\n']),
        };
        masked.extend([before, MASK]);
        rest = &value[end.unwrap_or(value.len())..];
    }
    tokens(&(masked + rest)).into_owned()
}

/// Masks each token as it is and as JSON or a form would quote it, also where the cap cut it short.
pub fn without_known(mut text: String, known: &[impl AsRef<[u8]>]) -> String {
    for token in known.iter().map(AsRef::as_ref).filter(|token| !token.is_empty()) {
        let plain = String::from_utf8_lossy(token).into_owned();
        let quoted = serde_json::Value::from(plain.as_str()).to_string();
        for form in
            [form_urlencoded::byte_serialize(token).collect(), quoted[1..quoted.len() - 1].to_owned(), plain]
        {
            text = text.replace(&form, MASK);
            let whole = text.trim_end_matches(char::REPLACEMENT_CHARACTER);
            let tail = whole.ceil_char_boundary(whole.len().saturating_sub(form.len()))
                ..whole.len().saturating_sub(3);
            if let Some(at) =
                tail.into_iter().find(|at| whole.get(*at..).is_some_and(|end| form.starts_with(end)))
            {
                text.replace_range(at.., MASK);
            }
        }
    }
    text
}

/// The length of the string, array or object that `value` starts with, if it ends.
fn end_of_json(value: &str) -> Option<usize> {
    let (mut depth, mut quote, mut escaped) = (0_usize, None, false);
    for (at, byte) in value.bytes().enumerate() {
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
