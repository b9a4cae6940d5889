//! What the catalog needs from durable storage: atomic batches, ordered scans, and a fence.

mod embedded;
mod etcd;

use std::ops::Range;

pub use self::embedded::Embedded;
pub use self::etcd::{Etcd, EtcdConfig, member};
pub use crate::error::EngineError;

/// The most operations in one batch. etcd allows 128, and its engine adds one.
pub const MAX_BATCH_OPS: usize = 64;
/// The most bytes of keys and values in one batch. etcd allows a request of 1.5 MiB.
pub const MAX_BATCH_BYTES: usize = 1280 << 10;

/// Keys are printable, so that they can be read with an engine's own tools.
#[derive(Clone, Debug, Default)]
pub struct WriteBatch {
    pub puts: Vec<(String, Vec<u8>)>,
    pub deletes: Vec<Range<String>>,
}

impl WriteBatch {
    pub fn put(key: impl Into<String>, value: Vec<u8>) -> Self {
        Self { puts: vec![(key.into(), value)], deletes: Vec::new() }
    }

    pub fn delete(keys: Range<String>) -> Self {
        Self { puts: Vec::new(), deletes: vec![keys] }
    }

    /// Holds every engine to etcd's rules, so that what works on one works on all.
    pub fn check(&self) -> Result<(), EngineError> {
        let put_bytes = self.puts.iter().map(|(key, value)| key.len() + value.len());
        let bytes: usize = put_bytes.chain(self.deletes.iter().map(|keys| keys.start.len() + keys.end.len())).sum();
        if self.puts.len() + self.deletes.len() > MAX_BATCH_OPS || bytes > MAX_BATCH_BYTES {
            return Err(EngineError::BadBatch("it is too large"));
        }
        for (at, (key, _)) in self.puts.iter().enumerate() {
            if self.puts[..at].iter().any(|(other, _)| other == key)
                || self.deletes.iter().any(|keys| keys.contains(key))
            {
                return Err(EngineError::BadBatch("it changes a key twice"));
            }
        }
        Ok(())
    }
}

/// One operator's handle on the storage. Calls block, and must not be made from an async task.
pub trait Engine: Send + Sync {
    /// Takes the next fencing token, and returns it. From then on no handle with an earlier token commits anything.
    fn take_over(&self) -> Result<u64, EngineError>;

    /// Succeeds only if this handle's token was still the latest at some time during the call.
    fn confirm(&self) -> Result<(), EngineError>;

    /// Applies all of the batch, once, and makes it durable; or applies none of it.
    fn commit(&self, batch: &WriteBatch) -> Result<(), EngineError>;

    /// The first `limit` pairs in `keys`, in order. It needs no token, and changes nothing.
    fn scan(&self, keys: Range<&str>, limit: usize) -> Result<Vec<(String, Vec<u8>)>, EngineError>;
}
