//! The settings that name a volume's single writer, and the nodes that are barred from it.

use drover_model::{NodeId, VolumeId};

use super::Live;
use crate::Error;

pub fn writer_key(volume: VolumeId) -> String {
    format!("single-writer/{volume}")
}

pub fn bar_key(volume: VolumeId, node: &str) -> String {
    format!("{}/{node}", writer_key(volume))
}

impl Live {
    pub fn keys_from(&self, prefix: String) -> impl Iterator<Item = String> + '_ {
        let keys = self.db.settings.range(prefix.clone()..).map(|(key, _)| key);
        keys.take_while(move |key| key.starts_with(&prefix)).cloned()
    }

    pub fn is_barred(&self, volume: VolumeId, node: &NodeId) -> bool {
        self.db.settings.contains_key(&bar_key(volume, node.as_str()))
    }

    pub(super) fn forget_writer(&mut self, volume: VolumeId) -> Result<(), Error> {
        self.put_settings(self.keys_from(writer_key(volume)).map(|key| (key, None)).collect())
    }
}
