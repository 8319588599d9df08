//! A JWT, a real token's claims as headers, and a provider's documents.

#![no_main]

use http::HeaderName;
use reftoken::crypto::{encode, jwk};
use reftoken::jwt::{self, Claims, Token};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = (Token::parse(input), jwk::read_set(input), jwt::jwks_uri(input, &["a".into()], false));
    // Encoded here, since the fuzzer would rarely find valid JSON behind base64.
    let wrapped = format!("{0}.{0}.", encode(input));
    if Token::parse(wrapped.as_bytes()).is_ok() {
        assert!(jwt::looks_like_jwt(wrapped.as_bytes()));
    }
    let claims = Claims::of_real_token(input);
    let _ = (claims.subject(), claims.scopes().count());
    let mapping = ["a", "/a/0", "/~0/b"].map(|claim| (HeaderName::from_static("x"), claim.to_owned()));
    for (_, value) in claims.headers(&mapping) {
        let text = value.to_str().unwrap();
        assert_eq!(text, text.trim());
    }
});
