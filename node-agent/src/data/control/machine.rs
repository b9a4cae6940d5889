//! Tells this machine from another that has the same node name.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use drover_proto::control::Machine;
use drover_store::{piece, unique_number};

/// The machine, and a lock to hold while the agent runs. Whoever gets that lock in the same boot knows that the last
/// agent has ended, and so need not wait for its silence.
pub fn identify(state_dir: &Path) -> (Machine, Option<File>) {
    let identify = || {
        // It is never written, so its inode and its time are those of no copy, and a full disk does not matter.
        let file = File::options().create(true).append(true).open(state_dir.join("machine"))?;
        file.try_lock()?;
        let (found, boot) = (file.metadata()?, std::fs::read("/proc/sys/kernel/random/boot_id")?);
        let made = (found.mtime() << 30 | found.mtime_nsec()).cast_unsigned();
        let (id, boot) =
            (found.ino().rotate_left(32) ^ made, found.dev().rotate_left(32) ^ u64::from(piece::sum(&boot)));
        io::Result::Ok((Machine { id, boot }, Some(file)))
    };
    identify().unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot lock the state directory, so this agent passes for another machine");
        (Machine { id: unique_number(), boot: 0 }, None)
    })
}
