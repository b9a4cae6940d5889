//! Storage for redb that can lose power: it then keeps, drops or tears each write since the last sync.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

const SECTOR_BYTES: usize = 512;

#[derive(Debug, Default)]
struct Platter {
    synced: Vec<u8>,
    cached: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    syncs: usize,
    /// How many more writes and syncs there is power for.
    fuse: Option<usize>,
}

#[derive(Clone, Debug, Default)]
pub struct Disk(Arc<Mutex<Platter>>);

impl Disk {
    pub fn syncs(&self) -> usize {
        self.0.lock().syncs
    }

    pub fn fail_after(&self, operations: usize) {
        self.0.lock().fuse = Some(operations);
    }

    /// What is found when the power is back.
    pub fn after_power_loss(&self, rng: &mut fastrand::Rng) -> Self {
        let platter = self.0.lock();
        let mut bytes = platter.synced.clone();
        if rng.bool() {
            bytes.resize(platter.cached.len(), 0);
        }
        for (offset, data) in &platter.unsynced {
            let kept_percent = [0, 50, 100, 100][rng.usize(..4)];
            for (sector, data) in (*offset..).step_by(SECTOR_BYTES).zip(data.chunks(SECTOR_BYTES)) {
                if let Some(place) =
                    bytes.get_mut(sector..sector + data.len()).filter(|_| rng.u32(..100) < kept_percent)
                {
                    place.copy_from_slice(data);
                }
            }
        }
        Self(Arc::new(Mutex::new(Platter { synced: bytes.clone(), cached: bytes, ..Platter::default() })))
    }

    fn change(&self, change: impl FnOnce(&mut Platter)) -> Result<(), BackendError> {
        let mut platter = self.0.lock();
        if let Some(fuse) = &mut platter.fuse {
            *fuse = fuse.checked_sub(1).ok_or_else(|| io::Error::other("the power is off"))?;
        }
        change(&mut platter);
        Ok(())
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let platter = self.0.lock();
        let found = platter.cached.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(found.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|platter| platter.cached.resize(len as usize, 0))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|platter| {
            platter.synced.clone_from(&platter.cached);
            platter.unsynced.clear();
            platter.syncs += 1;
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|platter| {
            platter.cached[offset as usize..][..data.len()].copy_from_slice(data);
            platter.unsynced.push((offset as usize, data.to_vec()));
        })
    }
}
