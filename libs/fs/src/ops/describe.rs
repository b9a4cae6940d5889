//! Says what is known of an open file with no round trip, for those who watch what programs use.

use drover_model::{Ino, Timestamp, pattern};

use crate::Volume;
use crate::cache::outputs;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    /// From the volume's root, as it was last looked up. Absent if that is not known, or is no text.
    pub path: Option<String>,
    pub size: u64,
    pub changed: Timestamp,
}

impl Volume {
    pub fn describe(&self, ino: Ino) -> Description {
        let cache = &self.state.lock().cache;
        let path = outputs::path(cache, ino).map(|names| format!("/{}", names.join("/")));
        let (size, changed) = cache.get(ino).map(|inode| (inode.attr.size, inode.attr.ctime)).unwrap_or_default();
        Description { path: path.filter(|path| pattern::is_literal(path)), size, changed }
    }
}
