//! Masking a body and a query for the log.

#![no_main]

use reftoken::telemetry::mask;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    const TOKEN: &str = "Zoë's \"real\" token";
    let (before, after) = input.split_at(input.len() / 2);
    assert!(!mask::body(&[before, TOKEN.as_bytes(), after].concat(), &[TOKEN]).contains(TOKEN));
    // The token that is known can be any bytes too.
    mask::body(before, &[after]);
    assert!(
        mask::query(&format!("{}&password=hunter2", String::from_utf8_lossy(input)))
            .ends_with("&password=[masked]")
    );
});
