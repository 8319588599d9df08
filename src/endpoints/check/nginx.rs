//! Getting a whole refusal through nginx.
//!
//! `auth_request` drops the body of a check's answer, and turns every status but 401 and 403 into
//! a 500. So the refusal also travels in a header. nginx's error page sends that header back, and
//! the gateway replays the refusal from it. Deciding a second time would count twice against rate
//! limits, and could come out differently.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use serde::{Deserialize, Serialize};

use crate::crypto::{decode, encode};

pub const REFUSAL_HEADER: HeaderName = HeaderName::from_static("reftoken-refusal");
pub const REPLAY_PATH: &str = "/.reftoken/refusal";
/// A larger `error_page` would not fit nginx's buffer for the answer's head, and is left out.
const MAX_BODY: usize = 24 << 10;

#[derive(Serialize, Deserialize)]
struct Packed {
    status: u16,
    headers: Vec<(String, String)>,
    body: String,
}

pub fn pack(response: &mut Response<Bytes>) {
    let headers = response
        .headers()
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
    let body =
        Some(response.body()).filter(|body| body.len() <= MAX_BODY).map(|body| String::from_utf8_lossy(body));
    let packed = Packed {
        status: response.status().as_u16(),
        headers: headers.collect(),
        body: body.unwrap_or_default().into(),
    };
    let value = encode(serde_json::to_vec(&packed).expect("it is plain JSON"));
    response.headers_mut().insert(REFUSAL_HEADER, value.try_into().expect("base64 fits a header"));
}

/// Never gives a success, whatever the header holds.
pub fn replay(headers: &HeaderMap) -> Option<Response<Bytes>> {
    let packed: Packed = serde_json::from_slice(&decode(headers.get(REFUSAL_HEADER)?)?).ok()?;
    let mut response = Response::new(Bytes::from(packed.body));
    *response.status_mut() =
        StatusCode::from_u16(packed.status).ok().filter(|status| status.as_u16() >= 300)?;
    for (name, value) in packed.headers {
        response.headers_mut().append(HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?);
    }
    Some(response)
}
