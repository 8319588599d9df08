//! Property tests of route matching, against readings made by other libraries.

use proptest::prelude::*;

use super::{Pattern, Table, Target, readings};

fn table() -> Table {
    let prefix =
        |path: &str| Pattern { path: path.into(), exact: false, host: None, methods: None, preflight: false };
    Table::new(vec![prefix("/a/admin"), prefix("/a"), prefix("/admin")])
}

fn find(path: &str) -> Result<Option<usize>, super::Ambiguous> {
    table().find(Target { host: "app", method: "GET", preflight: None, path })
}

/// The same table, matched the slow and obvious way.
fn obvious(path: &str) -> Option<usize> {
    ["/a/admin", "/a", "/admin"]
        .iter()
        .position(|prefix| path == *prefix || path.starts_with(&format!("{prefix}/")))
}

fn paths() -> impl Strategy<Value = String> {
    let piece = prop::sample::select(
        &["/", "/", "/a", "a", "admin", "ADMIN", "%61", "%2F", "%2e", "%25", ".", "..", ";", "\\", "x"][..],
    );
    prop::collection::vec(piece, 0..8).prop_map(|pieces| format!("/{}", pieces.concat()))
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_accepted_path_has_one_route_however_it_is_read(path in paths()) {
        if let Ok(route) = find(&path) {
            let decoded = percent_encoding::percent_decode_str(&path).decode_utf8_lossy().into_owned();
            let by_browser = |path: &str| url::Url::parse("http://app").unwrap().join(path).map_or(path.to_owned(), |url| url.path().to_owned());
            for reading in [path.clone(), path.to_lowercase(), by_browser(&path), by_browser(&decoded), decoded] {
                prop_assert_eq!(obvious(&reading), route, "{} read as {}", path, reading);
            }
        }
    }

    #[test]
    fn a_plain_path_has_no_other_reading(path in paths()) {
        if readings::is_plain(path.as_bytes()) {
            prop_assert_eq!(readings::all(path.clone().into_bytes()), Some(vec![path.clone().into_bytes()]));
            prop_assert_eq!(find(&path), Ok(obvious(&path)));
        }
    }
}
