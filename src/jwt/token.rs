//! The compact form of a signed JWT (RFC 7515, 7.1).

use serde_json::{Value, json};

use super::Claims;
use super::object::Object;
use crate::config::NamedKey;
use crate::crypto::{PrivateKey, decode, encode, jwk};

/// A token that is well formed. Nothing in it is believed yet.
pub struct Token<'a> {
    pub algorithm: String,
    pub kid: Option<String>,
    pub is_access_token: bool,
    /// The header's `typ` in lower case, without the `application/` that it may have (RFC 7515, 4.1.9).
    pub media_type: Option<String>,
    pub text: &'a [u8],
    pub signed: &'a str,
    pub signature: &'a str,
}

impl<'a> Token<'a> {
    /// No error quotes the token. `jku`, `x5u`, `x5c` and `jwk` in the header are never looked at.
    pub fn parse(text: &'a [u8]) -> Result<(Self, Claims), &'static str> {
        let parts = str::from_utf8(text).ok().and_then(|text| {
            let (signed, signature) = text.rsplit_once('.')?;
            let (header, payload) = signed.split_once('.').filter(|(_, payload)| !payload.contains('.'))?;
            Some((signed, header, payload, signature))
        });
        let (signed, header, payload, signature) = parts.ok_or("a JWT has three parts separated by dots")?;
        let text_of = |part| String::from_utf8(decode(part)?).ok();
        let header =
            text_of(header).and_then(Object::parse).ok_or("the header is not a base64url JSON object")?;
        if header.get("crit").is_some() {
            return Err("the header lists critical extensions, and none is supported");
        }
        let claims = text_of(payload).and_then(Claims::from_json);
        let claims = claims.ok_or("the payload is not a base64url JSON object, nested less than 128 deep")?;
        let algorithm = header.get("alg").and_then(Value::as_str).ok_or("the header has no alg")?.to_owned();
        let media_type = header.get("typ").and_then(Value::as_str).map(media_type);
        Ok((
            Self {
                algorithm,
                kid: header.get("kid").and_then(jwk::read_kid),
                is_access_token: header.text("typ") == Some("\"at+jwt\""),
                media_type,
                text,
                signed,
                signature,
            },
            claims,
        ))
    }
}

pub fn media_type(typ: &str) -> String {
    let typ = typ.to_ascii_lowercase();
    typ.strip_prefix("application/").unwrap_or(&typ).to_owned()
}

/// Three or more parts, of which the first is a JSON object.
pub fn looks_like_jwt(text: &[u8]) -> bool {
    let mut parts = text.split(|byte| *byte == b'.');
    let header = parts.next().and_then(|header| crate::crypto::decode_any(str::from_utf8(header).ok()?));
    parts.count() >= 2 && header.is_some_and(|header| header.trim_ascii_start().starts_with(b"{"))
}

pub fn sign(key: &NamedKey, kind: &str, claims: &Value) -> String {
    sign_with(&key.key, Some(&key.kid), kind, claims)
}

pub fn sign_with(key: &PrivateKey, kid: Option<&str>, kind: &str, claims: &Value) -> String {
    let mut header = json!({ "alg": key.algorithm(), "typ": kind });
    if let Some(kid) = kid {
        header["kid"] = kid.into();
    }
    let signed = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
    let signature = key.sign(signed.as_bytes());
    format!("{signed}.{signature}")
}
