//! An identity provider's key, and the JWTs that it signs.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair, RsaPublicKeyComponents};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};

use crate::Result;

pub const ISSUER: &str = "https://login.shop.example";
pub const AUDIENCE: &str = "shop";

pub struct Issuer(RsaKeyPair);

impl Issuer {
    pub fn new() -> Result<Self> {
        Ok(Self(RsaKeyPair::generate(KeySize::Rsa2048)?))
    }

    pub fn key_set(&self) -> Value {
        let RsaPublicKeyComponents::<Vec<u8>> { n, e } = self.0.public_key().into();
        json!({ "keys": [{ "kty": "RSA", "kid": "one", "n": BASE64.encode(n), "e": BASE64.encode(e) }] })
    }

    pub fn token(&self, user: u64) -> Result<String> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
        let header = json!({ "alg": "RS256", "typ": "JWT", "kid": "one" });
        let claims = json!({
            "iss": ISSUER,
            "aud": if user.is_multiple_of(2) { json!(AUDIENCE) } else { json!(["account", AUDIENCE]) },
            "sub": format!("customer-{user}"),
            "iat": now,
            "exp": now + 3600,
            "scope": "profile cart:write",
            "roles": ["customer"],
        });
        let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.0.public_modulus_len()];
        self.0.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)?;
        Ok(format!("{signed}.{}", BASE64.encode(signature)))
    }
}
