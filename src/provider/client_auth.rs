//! Proving to a provider that a call comes from its client.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;
use serde_json::json;
use url::Url;

use crate::config::file::SecretMethod;
use crate::config::{Client, ClientCredential};
use crate::{clock, crypto, jwt};

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_LIFETIME: u64 = 60;

/// Adds to `form` what goes there, and gives the `Authorization` header if there is to be one.
pub async fn authenticate(
    client: &Client,
    url: &Url,
    form: &mut Vec<(String, String)>,
) -> Result<Option<HeaderValue>, String> {
    let mut add = |name: &str, value: String| form.push((name.to_owned(), value));
    let assertion = match &client.credential {
        ClientCredential::Secret(secret, SecretMethod::Basic) => {
            return Ok(Some(basic(&client.id, secret.expose())));
        }
        ClientCredential::Secret(secret, SecretMethod::Post) => {
            add("client_secret", String::from_utf8_lossy(secret.expose()).into_owned());
            None
        }
        ClientCredential::Key { key, id, audience } => {
            let now = clock::now() / 1000;
            let claims = json!({
                "iss": client.id,
                "sub": client.id,
                "aud": audience.as_deref().unwrap_or(url.as_str()),
                "jti": crypto::encode(crypto::random::<16>()),
                "iat": now,
                "exp": now + ASSERTION_LIFETIME,
            });
            Some(jwt::sign_with(key, id.as_deref(), "JWT", &claims))
        }
        ClientCredential::AssertionFile(path) => Some(read_token(path).await?),
    };
    if let Some(assertion) = assertion {
        add("client_assertion_type", ASSERTION_TYPE.into());
        add("client_assertion", assertion);
    }
    if form.iter().all(|(name, _)| name != "client_id") {
        form.push(("client_id".into(), client.id.clone()));
    }
    Ok(None)
}

/// Reads a token that the platform replaces from time to time.
pub async fn read_token(path: &std::path::Path) -> Result<String, String> {
    let failed = |why| format!("{} {why}", path.display());
    let bytes = tokio::fs::read(path).await.map_err(|error| failed(format!("cannot be read ({error})")))?;
    Ok(crate::text::decode(&bytes).map_err(failed)?.trim().to_owned())
}

/// Both parts are form-encoded first (RFC 6749, 2.3.1).
fn basic(id: &str, secret: &[u8]) -> HeaderValue {
    let encode = |bytes| form_urlencoded::byte_serialize(bytes).collect::<String>();
    let pair = format!("{}:{}", encode(id.as_bytes()), encode(secret));
    let mut value =
        HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair))).expect("base64 fits a header");
    value.set_sensitive(true);
    value
}
