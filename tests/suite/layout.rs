//! Imports run one way, as `docs/architecture.md` says.

use std::path::{Path, PathBuf};

fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.extension() {
        _ if path.is_dir() => sources(&path),
        Some(extension) if extension == "rs" => vec![(path.clone(), std::fs::read_to_string(path).unwrap())],
        _ => Vec::new(),
    };
    paths.flat_map(read).collect()
}

/// Whether `text` has `parent::name`, also as an item of `parent::{…}`.
fn imports(text: &str, parent: &str, name: &str) -> bool {
    let is_name =
        |item: &str| item.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next() == Some(name);
    text.split(&format!("{parent}::")).skip(1).any(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').any(is_name),
        None => is_name(rest),
    })
}

#[test]
fn each_module_imports_only_from_those_below_it() {
    let table = include_str!("../../docs/architecture.md").split("| Module | Job |").nth(1).unwrap();
    let rows = table.lines().skip(2).take_while(|row| row.starts_with('|'));
    let order: Vec<_> =
        rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)).collect();
    for (path, text) in sources(Path::new("src")) {
        let module = path.iter().nth(1).unwrap().to_str().unwrap().trim_end_matches(".rs");
        if !["lib", "main"].contains(&module) {
            let at = order.iter().position(|listed| *listed == module).expect(module);
            let above: Vec<_> = order[..at].iter().filter(|above| imports(&text, "crate", above)).collect();
            assert!(above.is_empty(), "{} imports {above:?}", path.display());
        }
    }
}

#[test]
fn no_two_files_import_each_other() {
    let (files, name) =
        (sources(Path::new("src")), |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned());
    let mut imports_seen = 0;
    for (path, text) in &files {
        for (other, other_text) in
            files.iter().filter(|(other, _)| other.parent() == path.parent() && other != path)
        {
            if imports(text, "super", &name(other)) {
                imports_seen += 1;
                assert!(!imports(other_text, "super", &name(path)), "{path:?} and {other:?}");
            }
        }
    }
    assert!(imports_seen > 50);
}
