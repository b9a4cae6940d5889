//! Bugs that a test can switch on, to show that its checks would catch them. Only a development build has them.

use std::sync::LazyLock;

/// The environment variable that names the bug, in the spelling of [`Bug`].
pub const VARIABLE: &str = "DROVER_PLANTED_BUG";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A write is acknowledged without its second copy.
    SkippedCopy,
    /// A lease is handed over before the changes made under it are durable.
    EarlyHandover,
    /// A copy is called durable without a sync of its file.
    SkippedSync,
    /// Bytes from a disk are taken without a look at their checksums.
    UncheckedRead,
    /// A request that the kernel sends again after a crash is carried out again.
    RepeatedRequest,
    /// Copies of blocks that the catalog has given up stay on the disks.
    KeptGarbage,
    /// Two nodes may lease one name, or one range of a file, at once.
    SharedPart,
    /// The kernel may go on using a name that waits to be dropped, after the lease on it is gone.
    OpenDirectory,
    /// A mapped page is written back whole, with the bytes that no program changed.
    WholePages,
    /// A read brings new bytes while the kernel still has older pages.
    EarlyRead,
    /// A size is left to an answer that the kernel may ignore.
    UntoldSize,
}

impl Bug {
    pub fn is_planted(self) -> bool {
        static NAME: LazyLock<Option<String>> = LazyLock::new(|| std::env::var(VARIABLE).ok());
        cfg!(debug_assertions) && NAME.as_ref().is_some_and(|name| *name == format!("{self:?}"))
    }
}
