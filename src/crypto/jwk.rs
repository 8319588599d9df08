//! JSON Web Keys (RFC 7517), read as providers publish them and written as the RFC says.

use serde_json::{Value, json};

use super::public_key::{curve_name, without_leading_zeros};
use super::{Algorithm, Material, VerifyingKey, encode};

/// Far above any provider's set; each key costs memory and parsing time.
const MAX_KEYS: usize = 1000;

pub struct KeyDocument {
    pub keys: Vec<VerifyingKey>,
    /// Why each of the other keys cannot verify.
    pub skipped: Vec<String>,
}

/// Reads a key set key by key, so that one odd key does not spoil the rest.
pub fn read_set(bytes: &[u8]) -> Result<KeyDocument, String> {
    let document: Value = serde_json::from_str(&crate::text::decode(bytes)?)
        .map_err(|error| format!("is not JSON: {error}"))?;
    let entries =
        document["keys"].as_array().ok_or(r#"is not a key set; it must look like {"keys": [...]}"#)?;
    if entries.len() > MAX_KEYS {
        return Err(format!("has {} keys; the limit is {MAX_KEYS}", entries.len()));
    }
    let mut set = KeyDocument { keys: Vec::new(), skipped: Vec::new() };
    for (position, entry) in entries.iter().enumerate() {
        match read_key(entry) {
            Ok(key) => set.keys.push(key),
            Err(why) => set.skipped.push(format!("key {position} (kid {}): {why}", entry["kid"])),
        }
    }
    Ok(set)
}

/// The key as a key set publishes it; `None` for a secret.
pub fn publish(material: &Material, kid: &str, algorithm: Algorithm) -> Option<Value> {
    if matches!(material, Material::Hmac(_)) {
        return None;
    }
    let mut key = required_members(material);
    key["kid"] = kid.into();
    key["alg"] = algorithm.name().into();
    key["use"] = "sig".into();
    Some(key)
}

/// The RFC 7638 thumbprint.
pub fn thumbprint(material: &Material) -> String {
    encode(super::sha256(&[required_members(material).to_string().as_bytes()]))
}

/// In the order of their names, as the thumbprint needs them.
fn required_members(material: &Material) -> Value {
    match material {
        Material::Rsa { n, e } => json!({ "e": encode(e), "kty": "RSA", "n": encode(n) }),
        Material::Ec(point) => {
            let (x, y) = point[1..].split_at(point.len() / 2);
            json!({ "crv": curve_name(point), "kty": "EC", "x": encode(x), "y": encode(y) })
        }
        Material::Ed25519(key) => json!({ "crv": "Ed25519", "kty": "OKP", "x": encode(key) }),
        Material::Hmac(secret) => json!({ "k": encode(secret.expose()), "kty": "oct" }),
    }
}

fn read_key(key: &Value) -> Result<VerifyingKey, String> {
    let text = |name: &str| key[name].as_str().filter(|text| !text.is_empty());
    if text("use").is_some_and(|purpose| purpose != "sig") {
        return Err(format!("its use is {}", key["use"]));
    }
    let operations = key["key_ops"].as_array().filter(|operations| !operations.is_empty());
    if operations.is_some_and(|operations| !operations.iter().any(|operation| operation == "verify")) {
        return Err("its key_ops lack \"verify\"".into());
    }
    let algorithms = match text("alg") {
        Some(name) => vec![
            Algorithm::parse(name)
                .ok_or_else(|| format!("{name:?} is not a supported signature algorithm"))?,
        ],
        None => Algorithm::ALL.to_vec(),
    };
    let number = |name: &str| {
        text(name).and_then(super::decode_any).ok_or_else(|| format!("its {name:?} is missing or not base64"))
    };
    let point = |size: usize| {
        let mut point = vec![4];
        for coordinate in [number("x")?, number("y")?] {
            let coordinate = without_leading_zeros(&coordinate);
            let padding =
                size.checked_sub(coordinate.len()).ok_or("a coordinate is too long for its curve")?;
            point.extend(std::iter::repeat_n(&0, padding).chain(coordinate));
        }
        Ok::<_, String>(Material::Ec(point))
    };
    let material = match (text("kty"), text("crv")) {
        (Some("RSA"), _) => Material::rsa(&number("n")?, &number("e")?)?,
        (Some("EC"), Some("P-256")) => point(32)?,
        (Some("EC"), Some("P-384")) => point(48)?,
        (Some("EC"), Some("P-521")) => point(66)?,
        (Some("OKP"), Some("Ed25519")) => Material::Ed25519(number("x")?),
        _ => return Err(format!("kty {} with crv {} is not supported", key["kty"], key["crv"])),
    };
    let mut verifying = VerifyingKey::new(read_kid(&key["kid"]), material, &algorithms)?;
    verifying.issuer = text("issuer").map(str::to_owned);
    Ok(verifying)
}

/// The `kid` of a key or of a token's header. Some providers write it as a number.
pub fn read_kid(kid: &Value) -> Option<String> {
    match kid {
        Value::String(kid) if !kid.is_empty() => Some(kid.clone()),
        Value::Number(kid) => Some(kid.to_string()),
        _ => None,
    }
}
