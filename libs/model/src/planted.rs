//! Bugs that a test can switch on, to show that its checks would catch them. Only a development build has them.

use std::sync::LazyLock;

/// The environment variable that names the bug, in the spelling of [`Bug`].
pub const VARIABLE: &str = "DROVER_PLANTED_BUG";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A write is acknowledged without its second copy.
    SkippedCopy,
}

impl Bug {
    pub fn is_planted(self) -> bool {
        static NAME: LazyLock<Option<String>> = LazyLock::new(|| std::env::var(VARIABLE).ok());
        cfg!(debug_assertions) && NAME.as_ref().is_some_and(|name| *name == format!("{self:?}"))
    }
}
