//! Whether a device and its copies can be trusted.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use drover_model::BlockId;
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use super::{DAMAGED, Device, OPEN, SEALED, path};
use crate::activity::Class;
use crate::block_file::BlockFile;
use crate::error::{Result, StoreError};
use crate::marker;

pub(super) const FILE_IDLE: Duration = Duration::from_secs(5);
/// A device that fails reads of this many different blocks in a minute is taken out of use.
const READ_ERRORS_TO_FAIL: usize = 8;
const READ_ERROR_MEMORY: Duration = Duration::from_secs(60);
const CHECK_UNIT_BYTES: usize = 1 << 20;

impl Device {
    /// Why the device is out of use. It stays so; the directory may be opened anew.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// It does no I/O, so its idle files stay open until [`Self::close_files`].
    pub fn fail(&self, cause: String) {
        if self.failure.set(cause).is_ok() {
            tracing::error!(device = self.name(), cause = self.failure(), "the device is out of use");
            self.notify();
        }
    }

    /// Takes the device out of use, with nothing wrong. Open blocks stay as they are, as after a crash.
    pub fn close(&self) {
        let _ = self.failure.set("it was closed".into());
    }

    /// Closes the files that nobody is reading, so that the disk can be unmounted. It may wait for the disk.
    pub fn close_files(&self) {
        let idle = std::mem::take(&mut self.index.lock().idle);
        drop(idle);
        self.close_cache_files(Duration::ZERO);
    }

    pub(crate) fn check_in_use(&self) -> Result<()> {
        self.failure().map_or(Ok(()), |cause| Err(StoreError::Failed(cause.into())))
    }

    pub(super) fn holds_claim(&self) -> io::Result<bool> {
        self.claim.as_ref().map_or(Ok(true), |claim| claim.stands(&*self.disk))
    }

    /// Also makes sure that the directory is still this device's alone.
    pub(super) fn check_claim(&self) -> Result<()> {
        self.check_in_use()?;
        if !self.after_write(self.holds_claim().map_err(StoreError::Io))? {
            self.fail("it was unmounted or emptied, or another has taken the directory over".into());
        }
        self.check_in_use()
    }

    /// Reads the sealed copy of `block` back from the disk, and succeeds if it has `len` bytes that are all sound. A
    /// busy device reads one unit for `one_in` foreground ones. [`Self::take_changes`] tells of what is wrong.
    pub fn verify(self: &Arc<Self>, block: BlockId, len: u32, one_in: u32) -> Result<()> {
        let verify = || {
            // A file that is open can be read after it was deleted or replaced.
            let idle = self.index.lock().idle.remove(&block);
            drop(idle);
            let copy = self.get(block)?.filter(|copy| copy.end() >= len).ok_or(StoreError::Missing(block))?;
            let (copy, mut buffer, mut offset) = (copy.with_class(Class::Background), vec![0; CHECK_UNIT_BYTES], 0);
            while offset < len {
                self.activity.admit(CHECK_UNIT_BYTES.min((len - offset) as usize), one_in);
                offset += copy.scrub(offset, &mut buffer)? as u32;
            }
            self.check_claim()?;
            self.forget_if_gone(block)?;
            match self.held(block) {
                _ if self.index.lock().open.contains_key(&block) => Err(StoreError::Busy(block)),
                Some(held) if !held.damaged => Ok(()),
                _ => Err(StoreError::Missing(block)),
            }
        };
        verify().inspect_err(|_| self.retell([block]))
    }

    /// Whether an error speaks of the device, and not of what this process has run out of.
    fn is_to_blame(&self, error: &io::Error) -> bool {
        let blamed = !matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM));
        self.metrics.io_errors.inc_by(blamed.into());
        blamed
    }

    /// Passes on the outcome of a change. One that the device failed takes it out of use.
    pub(crate) fn after_write<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(StoreError::Io(error)) = &outcome
            && self.is_to_blame(error)
        {
            self.fail(format!("a write failed: {error}"));
        }
        outcome
    }

    /// Passes on the outcome of a read, noting what it says about the copy and the device.
    pub(crate) fn after_read<T>(&self, block: BlockId, file: Option<&Arc<BlockFile>>, outcome: Result<T>) -> Result<T> {
        match &outcome {
            Err(StoreError::Damaged { .. }) => self.mark_damaged(block, file),
            Err(StoreError::Io(error)) if self.is_to_blame(error) => {
                self.mark_damaged(block, file);
                let mut index = self.index.lock();
                index.read_errors.retain(|_, at| at.elapsed() < READ_ERROR_MEMORY);
                index.read_errors.insert(block, Instant::now());
                if index.read_errors.len() >= READ_ERRORS_TO_FAIL {
                    drop(index);
                    self.fail(format!("reads keep failing: {error}"));
                }
            }
            _ => {}
        }
        outcome
    }

    /// `file` is the one that was read, which a repair may have replaced since.
    pub(super) fn mark_damaged(&self, block: BlockId, file: Option<&Arc<BlockFile>>) {
        let mut index = self.index.lock();
        let current = index.open.get(&block).or(index.idle.get(&block).map(|(file, _)| file));
        let replaced = file.zip(current).is_some_and(|(file, current)| !Arc::ptr_eq(file, current));
        if replaced || (current.is_none() && !index.sealed.contains_key(&block)) || !index.damaged.insert(block) {
            return;
        }
        index.changed.insert(block);
        drop(index);
        tracing::warn!(device = self.name(), %block, "a copy is damaged");
        self.metrics.damaged.inc();
        // If the note cannot be kept, a later run finds the damage again.
        let _ = self.disk.create(&path(DAMAGED, block));
        self.notify();
    }

    pub(super) fn forget_damage(&self, block: BlockId) -> bool {
        let was_damaged = self.index.lock().damaged.remove(&block);
        if was_damaged {
            // A note that stays costs one needless repair.
            let _ = self.disk.remove(&path(DAMAGED, block));
        }
        was_damaged
    }

    /// Takes the device out of use once a call has not returned for `seconds`. To be called every second, by a thread
    /// that does no I/O. It counts those calls, so that a pause of the whole process is not held against the device.
    pub fn fail_if_hung(&self, seconds: u32) {
        if self.calls.tick() >= seconds {
            self.fail(format!("it hangs: a call has not returned for {seconds} s"));
        }
    }

    /// Until this is true, a call that hung may still change the directory, so it must not be opened anew.
    pub fn has_no_calls(&self) -> bool {
        self.calls.is_idle()
    }

    /// Checks that the device is still the one that was opened, and closes idle files. To be called every second.
    pub fn probe(&self) {
        let check = || {
            let marked = marker::read(&*self.disk)? == Some((self.settings.cluster, self.id));
            if !(marked && self.disk.exists(SEALED)? && self.disk.exists(OPEN)?) {
                return Err(StoreError::Invalid("it was unmounted or emptied".into()));
            }
            self.check_claim()?;
            self.note_backups();
            self.tend_cache();
            let filesystem = self.measure_space()?;
            let mut index = self.index.lock();
            index.filesystem = filesystem;
            index.idle.retain(|_, (_, used)| used.elapsed() < FILE_IDLE);
            let samples = [index.sealed.keys().next().copied(), index.newest];
            drop(index);
            self.trim_cache(0);
            samples.into_iter().flatten().try_for_each(|block| self.forget_if_gone(block))?;
            if self.audit_due.swap(false, Ordering::Relaxed) {
                let present: FxHashSet<BlockId> = self.list(SEALED)?.map(|(block, _)| block).collect();
                let mut absent = self.sealed_blocks().into_iter().filter(|block| !present.contains(block));
                absent.try_for_each(|block| self.forget_if_gone(block))?;
            }
            Ok(())
        };
        match check() {
            Err(StoreError::Io(error)) if !self.is_to_blame(&error) => {}
            Err(error) => self.fail(error.to_string()),
            Ok(()) => {}
        }
    }

    fn forget_if_gone(&self, block: BlockId) -> io::Result<()> {
        let _name = self.lock_name(block);
        let expected = self.held(block).is_some() && !self.index.lock().open.contains_key(&block);
        if expected && !self.disk.exists(&path(SEALED, block))? {
            self.vanished(block);
        }
        Ok(())
    }

    /// Where one file has gone behind our back others may have, so the next probe looks for all.
    pub(super) fn vanished(&self, block: BlockId) {
        // On a disk that is unmounted it has not, and the device finds it when it is opened anew.
        if self.check_claim().is_err() {
            return;
        }
        tracing::warn!(device = self.name(), %block, "a copy's file has gone");
        self.forget_damage(block);
        self.index.lock().set_sealed(block, None);
        self.audit_due.store(true, Ordering::Relaxed);
        self.notify();
    }
}
