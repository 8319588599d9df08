//! Finding an issuer's keys in its discovery document.

use serde_json::Value;
use url::Url;

use super::tenant;
use crate::config::RemoteKeys;

/// Where a discovery document says the keys are. Its algorithms are never read.
pub fn jwks_uri(document: &[u8], issuers: &[String], insecure_http: bool) -> Result<Url, String> {
    let document: Value = serde_json::from_str(&crate::text::decode(document)?)
        .map_err(|error| format!("is not JSON: {error}"))?;
    let named = document["issuer"].as_str().unwrap_or_default();
    if !issuers.iter().any(|issuer| tenant::covers(named, issuer)) {
        return Err(format!(
            "names the issuer {named:?}, not one of {issuers:?}; correct `issuer`, or set `jwks_url`"
        ));
    }
    let uri = document["jwks_uri"].as_str().ok_or("has no jwks_uri; set `jwks_url`")?;
    RemoteKeys::parse_url(uri, insecure_http).map_err(|why| format!("has a jwks_uri that {why}"))
}
