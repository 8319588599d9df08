//! The `traceparent` header of W3C Trace Context.

use http::{HeaderMap, HeaderName, HeaderValue};

pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

#[derive(Clone, Copy)]
pub struct Traceparent {
    pub trace_id: u128,
    pub parent_id: u64,
    pub is_sampled: bool,
}

/// A header that is repeated or not valid counts as absent. A later version may have more fields.
pub fn read(headers: &HeaderMap) -> Option<Traceparent> {
    let mut values = headers.get_all(TRACEPARENT).iter();
    let mut fields =
        values.next().filter(|_| values.next().is_none())?.as_bytes().split(|byte| *byte == b'-');
    let ([version], trace_id) = (bytes(fields.next()?)?, u128::from_be_bytes(bytes(fields.next()?)?));
    let (parent_id, [flags]) = (u64::from_be_bytes(bytes(fields.next()?)?), bytes(fields.next()?)?);
    let is_valid =
        version != 0xFF && trace_id != 0 && parent_id != 0 && (version > 0 || fields.next().is_none());
    is_valid.then_some(Traceparent { trace_id, parent_id, is_sampled: flags & 1 == 1 })
}

impl Traceparent {
    pub fn to_header(self) -> HeaderValue {
        let mut text = *b"00-00000000000000000000000000000000-0000000000000000-00";
        hex::encode_to_slice(self.trace_id.to_be_bytes(), &mut text[3..35])
            .expect("the field has that length");
        hex::encode_to_slice(self.parent_id.to_be_bytes(), &mut text[36..52])
            .expect("the field has that length");
        text[54] += u8::from(self.is_sampled);
        HeaderValue::from_bytes(&text).expect("digits fit a header")
    }
}

fn bytes<const N: usize>(digits: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(digits, &mut bytes).ok().filter(|()| !digits.iter().any(u8::is_ascii_uppercase))?;
    Some(bytes)
}
