//! The files that a configuration names, remembered so that a change in any of them is noticed.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::crypto::sha256;

const MAX_FILE: u64 = 4 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct WatchedFiles {
    folder: PathBuf,
    /// The digest of each file as it was read; `None` if it could not be.
    digests: BTreeMap<PathBuf, Option<[u8; 32]>>,
}

impl WatchedFiles {
    /// Relative paths start at `folder`. Links are not resolved: the kubelet swaps their targets.
    pub(super) fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), digests: BTreeMap::new() }
    }

    /// The same files as they are now. Content is compared, since a link swap can keep size and time.
    pub fn look_again(&self) -> Self {
        // A pipe gives its content once, and opening it again could block.
        let digests = self.digests.iter().map(|(path, before)| match path.metadata() {
            Ok(metadata) if !metadata.is_file() => (path.clone(), *before),
            _ => (path.clone(), digest(&read(path))),
        });
        Self { folder: self.folder.clone(), digests: digests.collect() }
    }

    pub(super) fn resolve(&self, path: &str) -> PathBuf {
        self.folder.join(path)
    }

    /// Reads the file and gives it to `parse`, whose complaint is put after the file's name.
    pub(super) fn parse<T>(
        &mut self,
        path: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, String> {
        let path = self.resolve(path);
        let text = self.read_text(&path);
        text.and_then(|text| parse(&text)).map_err(|why| format!("{} {why}", path.display()))
    }

    pub(super) fn read_text(&mut self, path: &Path) -> Result<String, String> {
        let content = read(path);
        self.digests.insert(path.to_owned(), digest(&content));
        crate::text::decode(
            &content
                .map_err(|error| format!("cannot be read ({error}); check the path and its permissions"))?,
        )
    }
}

fn digest(content: &io::Result<Vec<u8>>) -> Option<[u8; 32]> {
    content.as_ref().ok().map(|bytes| sha256(&[bytes]))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    Ok(bytes)
}
