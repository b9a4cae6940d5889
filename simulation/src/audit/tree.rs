//! Reads the whole volume, and works out what `df` must say of it.

use anyhow::{Context, ensure};
use drover_fs::{FsError, Seek};
use drover_model::limits::{ENTRY_CHARGE_BYTES, INODE_CHARGE_BYTES};
use drover_model::{Attr, Ino};

use crate::workload::client::{Client, Outcome};
use crate::workload::items::{CELLS_FILE, XATTR};

#[derive(Default)]
pub struct Tree {
    pub files: Vec<String>,
    /// Without the root.
    inodes: u64,
    used_bytes: u64,
}

/// Of a file's data, less its holes, and of its extended attribute.
fn charged_bytes(client: &Client, ino: Ino) -> Outcome<u64> {
    let seek = |offset, seek| client.mount.call(client.lane, move |volume, _| volume.seek(ino, offset, seek));
    let (mut bytes, mut offset) = (0, 0);
    loop {
        let start = match seek(offset, Seek::Data) {
            Err(FsError::PastEnd) => break,
            start => start?,
        };
        offset = seek(start, Seek::Hole)?;
        bytes += offset - start;
    }
    match client.call("getxattr", move |volume, _| volume.xattr(ino, XATTR)) {
        Err(FsError::NoXattr) => Ok(bytes),
        value => Ok(bytes + (XATTR.len() + value?.len()) as u64),
    }
}

impl Tree {
    pub fn read(client: &Client) -> anyhow::Result<Self> {
        let (mut tree, mut left) = (Self::default(), vec![(String::new(), Ino::ROOT)]);
        while let Some((dir_path, dir)) = left.pop() {
            let (entries, attr) = (client.list(dir)?, client.call("stat", move |volume, _| volume.stat(dir))?.attr);
            let counts = (entries.len() as u64, 2 + entries.iter().filter(|(_, ino)| ino.is_dir()).count() as u32);
            ensure!(
                (attr.size, attr.nlink) == counts,
                "{dir_path}/ has {counts:?} entries and links, and says {attr:?}"
            );
            for (name, ino) in entries {
                let path = format!("{dir_path}/{name}");
                tree.inodes += 1;
                tree.used_bytes += INODE_CHARGE_BYTES + ENTRY_CHARGE_BYTES;
                if ino.is_dir() {
                    left.push((path, ino));
                    continue;
                }
                if client.stat(ino)?.size > 0 {
                    client.reading(ino, |file| client.read_all(file)).with_context(|| format!("cannot read {path}"))?;
                    tree.files.push(path);
                }
                let (charged, Attr { size, allocated, .. }) = (charged_bytes(client, ino)?, client.stat(ino)?);
                // What is preallocated looks like a hole.
                let is_preallocated = name == CELLS_FILE && (charged..=size).contains(&allocated);
                tree.used_bytes += if is_preallocated { allocated } else { charged };
            }
        }
        Ok(tree)
    }

    /// An inode that has come loose from the root, or was never freed, shows here.
    pub fn check_usage(&self, client: &Client) -> anyhow::Result<()> {
        let usage = client.call("statfs", |volume, _| volume.usage())?;
        let (said, found) = ((usage.inodes, usage.used_bytes), (self.inodes + 1, self.used_bytes));
        ensure!(said == found, "df says {said:?} inodes and bytes, and the files have {found:?}");
        Ok(())
    }
}
