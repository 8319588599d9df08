//! A request's head through the whole decision: paths, hosts, cookies, queries and owned headers.
//! The input is a line `METHOD TARGET` and then lines `name:value`.

#![no_main]

use std::sync::{Arc, LazyLock};

use http::Request;
use http::request::Parts;
use reftoken::checklist::Checklist;
use reftoken::config::Origin;
use reftoken::gateway::{Explanation, Gateway, Peer};
use reftoken::store::{Access, Store};
use tokio::runtime::Runtime;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| reftoken::server::runtime(1).unwrap());
static GATEWAY: LazyLock<Gateway> = LazyLock::new(|| {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/targets/gateway.yaml");
    let config = Origin { file: Some(file.into()), overrides: Vec::new() }.load().0.unwrap();
    let store = Arc::new(Store::open(&config.store, Access::ReadWrite).unwrap());
    Gateway::new(config, store, None, Access::ReadWrite)
});

fn parse(input: &[u8]) -> Option<Parts> {
    let mut lines = input.split(|byte| *byte == b'\n');
    let mut first = lines.next()?.splitn(2, |byte| *byte == b' ');
    let mut request = Request::builder().method(first.next()?).uri(first.next()?);
    for line in lines.take(99) {
        let mut parts = line.splitn(2, |byte| *byte == b':');
        request = request.header(parts.next()?, parts.next()?.trim_ascii());
    }
    let mut head = request.body(()).ok()?.into_parts().0;
    head.headers.entry("host").or_insert(http::HeaderValue::from_static("a"));
    Some(head)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(head) = parse(input) else { return };
    let (path, peer) = (
        head.uri.path().to_owned(),
        Peer::new([if input.len().is_multiple_of(2) { 10 } else { 11 }, 0, 0, 1].into(), false),
    );
    let outcome = RUNTIME.block_on(async { GATEWAY.explain(head, &peer, &mut Checklist::on()).await });
    // No credential here is valid, so whatever passes must be anonymous.
    let Explanation::Forwarded(head, _) = outcome else { return };
    assert_eq!(head.uri.path(), path);
    assert!(!path.to_ascii_lowercase().starts_with("/admin/"));
    assert!(!head.uri.query().unwrap_or_default().split('&').any(|pair| pair.starts_with("t=")));
    for (name, value) in &head.headers {
        let name = name.as_str().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        let value = String::from_utf8_lossy(value.as_bytes());
        assert!(
            name != "x-user"
                && name != "x-token"
                && (name == "reftoken-error" || !name.starts_with("reftoken-"))
        );
        assert!(name != "authorization" || !value.to_ascii_lowercase().starts_with("bearer"));
        assert!(name != "cookie" || !value.split(';').any(|pair| pair.trim_ascii().starts_with("reftoken=")));
    }
});
