//! A file that holds disk space back, so that logouts still work when the disk is full.
//!
//! Deleting a row writes to the log, and the log can be reused only after it has been copied into the
//! database, which can need room too. So the database grows only while this file is in place. When the
//! disk fills, the file is given up, and the database makes do with the pages that it has.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate, statvfs};

const SMALLEST: u64 = 256 << 10;
const LARGEST: u64 = 8 << 20;

pub struct Reserve {
    path: PathBuf,
    database: PathBuf,
    size: u64,
}

impl Reserve {
    /// Its size is an eighth of the disk, within bounds.
    pub fn beside(database: &Path) -> Self {
        let disk = statvfs(database).map_or(u64::MAX, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        let size = (disk / 8).clamp(SMALLEST, LARGEST);
        let mut path = database.as_os_str().to_owned();
        path.push("-reserve");
        Self { path: path.into(), database: database.to_owned(), size }
    }

    /// How large the write-ahead log may grow before it is copied into the database. The reserve has room for
    /// the log, its copy, and a logout.
    pub fn log_size(&self) -> u64 {
        self.size / 4
    }

    /// Makes the file if it is missing and there is room to spare. Gives whether it is in place.
    pub fn ensure(&self) -> bool {
        if self.path.exists() {
            return true;
        }
        let free =
            statvfs(&self.database).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        let is_created = free >= self.size + self.log_size() && self.create().is_ok();
        if !is_created {
            self.release();
        }
        is_created
    }

    /// Gives whether there was a file to give up.
    pub fn release(&self) -> bool {
        fs::remove_file(&self.path).is_ok()
    }

    fn create(&self) -> io::Result<()> {
        let mut file = OpenOptions::new().create(true).append(true).mode(0o600).open(&self.path)?;
        // Some file systems cannot set space aside without writing to it.
        fallocate(&file, FallocateFlags::empty(), 0, self.size)
            .or_else(|_| file.write_all(&vec![0; self.size as usize]))
    }
}
