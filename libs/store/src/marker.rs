//! The file that says whose a device is.

use std::io;

use drover_model::{ClusterId, DeviceId};
use serde::{Deserialize, Serialize};

use crate::disk::Disk;
use crate::error::{Result, StoreError};

pub const NAME: &str = "drover-device.json";
const DRAFT: &str = "drover-device.json.new";
const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 4096;

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    #[serde(default)]
    cluster: String,
    #[serde(default)]
    device: String,
}

pub fn read(disk: &dyn Disk) -> Result<Option<(ClusterId, DeviceId)>> {
    let file = match disk.open(NAME) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let mut bytes = vec![0; file.size()?.min(MAX_BYTES) as usize];
    file.read_at(&mut bytes, 0)?;
    let malformed = |cause: &dyn std::fmt::Display| StoreError::Invalid(format!("{NAME} is malformed: {cause}"));
    let stored: Stored = serde_json::from_slice(&bytes).map_err(|error| malformed(&error))?;
    if stored.format > FORMAT {
        return Err(StoreError::Newer { what: NAME.into(), found: stored.format });
    }
    let cluster = stored.cluster.parse().map_err(|error| malformed(&error))?;
    Ok(Some((cluster, stored.device.parse().map_err(|error| malformed(&error))?)))
}

pub fn write(disk: &dyn Disk, cluster: ClusterId, device: DeviceId) -> Result<()> {
    let stored = Stored { format: FORMAT, cluster: cluster.to_string(), device: device.to_string() };
    let file = disk.create(DRAFT)?;
    file.write_at(&serde_json::to_vec(&stored).map_err(io::Error::other)?, 0)?;
    file.sync()?;
    disk.rename(DRAFT, NAME)?;
    Ok(disk.sync_dir("")?)
}
