//! The one node that may write a volume, and the nodes that it was taken from. Both are kept in settings.

use std::collections::BTreeMap;

use drover_model::{NodeId, VolumeId};

use crate::live::Live;
use crate::live::writer::{bar_key, writer_key};
use crate::{Catalog, Error};

/// Nodes that are gone for good never ask to be let in again.
const MAX_BARRED: usize = 256;

impl Catalog {
    /// The node that was last given the volume to write alone.
    pub fn writer(&self, volume: VolumeId) -> Option<NodeId> {
        self.setting(&writer_key(volume)).and_then(|name| String::from_utf8(name).ok()).map(Into::into)
    }

    /// The nodes that have the volume mounted, each with whether it has been heard within the patience.
    pub fn mounted_on(&self, volume: VolumeId) -> BTreeMap<NodeId, bool> {
        self.shared.read(|live| live.nodes_of(volume).map(|(_, node, heard)| (node.clone(), heard)).collect())
    }

    /// Makes `node` the writer. The `barred` nodes lose their sessions, and get none until they are [let in](Self::let_in).
    pub async fn set_writer(&self, volume: VolumeId, node: &NodeId, barred: &[NodeId]) -> Result<(), Error> {
        let change = |live: &mut Live| {
            let lifted = live.keys_from(bar_key(volume, "")).skip(MAX_BARRED).chain([bar_key(volume, node.as_str())]);
            let bars = barred.iter().map(|other| (bar_key(volume, other.as_str()), Some(Vec::new())));
            let writer = (writer_key(volume), Some(node.as_str().into()));
            live.put_settings(lifted.map(|key| (key, None)).chain(bars).chain([writer]).collect())?;
            live.end_sessions(volume, |other, _| barred.contains(other));
            Ok(())
        };
        self.shared.change(change).await
    }

    pub async fn let_in(&self, volume: VolumeId, node: &NodeId) -> Result<(), Error> {
        if !self.shared.read(|live| live.is_barred(volume, node)) {
            return Ok(());
        }
        self.put_settings(vec![(bar_key(volume, node.as_str()), None)]).await
    }
}
