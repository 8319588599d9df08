//! The start of a request's or response's body, kept for the access log.

use std::sync::Arc;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use parking_lot::Mutex;

#[derive(Clone)]
pub struct BodyCapture {
    kept: Arc<Mutex<Vec<u8>>>,
    limit: usize,
}

impl BodyCapture {
    /// Only text is captured, because secrets cannot be found and masked in what is compressed or binary.
    pub(super) fn new(headers: &HeaderMap, limit: usize) -> Option<Self> {
        const TEXT_TYPES: [&str; 6] = ["text/", "json", "xml", "urlencoded", "form-data", "graphql"];
        if limit == 0 || headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return None;
        }
        let content_type = headers.get(CONTENT_TYPE).map_or(Some("text/"), |value| value.to_str().ok())?;
        let content_type = content_type.to_ascii_lowercase();
        let is_text =
            TEXT_TYPES.iter().any(|word| content_type.contains(word)) && !content_type.contains("utf-16");
        is_text.then(|| Self { kept: Arc::default(), limit })
    }

    pub fn copy(&self, data: &[u8]) {
        let mut kept = self.kept.lock();
        let room = self.limit - kept.len();
        kept.extend_from_slice(&data[..data.len().min(room)]);
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        self.kept.lock().clone()
    }
}
