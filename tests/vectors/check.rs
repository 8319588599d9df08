//! Checks a folder of real providers' files against the gateway's parsers.
//!
//! The folder holds `jwks/NAME.json`, `usable-keys.json` (NAME to its count of usable keys),
//! `discovery/NAME.json`, and `signatures.json` (a list of `{source, alg, key, compact}`).

use std::path::Path;

use reftoken::crypto::{Algorithm, jwk};
use serde_json::{Value, json};

fn main() {
    let folder = std::env::args().nth(1).expect("usage: cargo run --example vectors -- DIR");
    let folder = Path::new(&folder);
    let read = |path: &Path| {
        std::fs::read(folder.join(path)).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    };
    let parse = |path: &Path| serde_json::from_slice::<Value>(&read(path)).unwrap();
    let files = |name: &str| {
        folder
            .join(name)
            .read_dir()
            .unwrap()
            .map(|entry| Path::new(name).join(entry.unwrap().file_name()))
            .collect::<Vec<_>>()
    };

    let (counts, key_sets) = (parse(Path::new("usable-keys.json")), files("jwks"));
    for path in &key_sets {
        let set = jwk::read_set(&read(path)).unwrap();
        assert_eq!(
            counts[path.file_stem().unwrap().to_str().unwrap()],
            set.keys.len(),
            "{}: {:?}",
            path.display(),
            set.skipped
        );
    }

    let documents = files("discovery");
    for path in &documents {
        let document = parse(path);
        let issuer = document["issuer"].as_str().unwrap().replace("{tenantid}", "a-tenant");
        let found = reftoken::jwt::jwks_uri(&read(path), &[issuer], true)
            .unwrap_or_else(|why| panic!("{} {why}", path.display()));
        assert_eq!(found, document["jwks_uri"].as_str().unwrap().parse().unwrap());
    }

    let signatures = parse(Path::new("signatures.json"));
    let signatures = signatures.as_array().unwrap();
    for case in signatures {
        let key =
            jwk::read_set(json!({ "keys": [case["key"]] }).to_string().as_bytes()).unwrap().keys.remove(0);
        let algorithm = Algorithm::parse(case["alg"].as_str().unwrap()).unwrap();
        let (signed, signature) = case["compact"].as_str().unwrap().rsplit_once('.').unwrap();
        assert!(key.verify(algorithm, signed.as_bytes(), signature), "{}", case["source"]);
        assert!(!key.verify(algorithm, &signed.as_bytes()[1..], signature), "{}", case["source"]);
    }
    assert!(!key_sets.is_empty() && !documents.is_empty() && !signatures.is_empty());
    println!(
        "{} key sets, {} discovery documents and {} signatures are right",
        key_sets.len(),
        documents.len(),
        signatures.len()
    );
}
