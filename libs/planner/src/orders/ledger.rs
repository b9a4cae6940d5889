//! The count of orders, and how they ended.

use drover_model::{BlockId, NodeId};
use rustc_hash::FxHashMap;

/// How an order to compact ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compacted {
    pub into: BlockId,
    pub outcome: Result<NodeId, String>,
}

#[derive(Default)]
pub struct Ledger {
    pub(super) issued: u64,
    pub compacted: Vec<Compacted>,
    /// Orders that ended, by kind and success: how many, and their bytes.
    pub ended: FxHashMap<(&'static str, bool), (u64, u64)>,
    pub last_failure: Option<String>,
}
