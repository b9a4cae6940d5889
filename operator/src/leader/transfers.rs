//! An administrator's backup and restore: a stream between a thread that writes or reads the catalog, and paged calls.

use std::collections::HashMap;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use drover_catalog::{Backup, BackupInfo};
use drover_model::Bytes;
use drover_proto::backup::{MAX_PAGE_BYTES, ReadBackup, RestoreCatalog, WriteBackup};
use drover_proto::rpc::{CallError, ErrorCode};
use parking_lot::Mutex;

use super::{Settings, Shared, backups};

const MAX_TRANSFERS: usize = 4;
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// The setting that names the transfer which the catalog was restored by.
const RESTORED_BY: &str = "restored-by";

type Worker<T> = Option<JoinHandle<Result<T, drover_catalog::Error>>>;

enum Stream {
    /// With the page that was read last.
    Out(PipeReader, Worker<()>, Bytes),
    In(PipeWriter, Worker<Backup>),
}

struct Transfer {
    stream: Stream,
    next_page: u64,
    used: Instant,
}

#[derive(Default)]
pub struct Transfers {
    /// Dropping one closes its pipe, which ends its thread.
    open: Mutex<HashMap<u64, Arc<Mutex<Transfer>>>>,
    /// Those to the devices.
    pub backups: backups::Schedule,
}

impl From<&Settings> for Transfers {
    fn from(settings: &Settings) -> Self {
        Self { backups: backups::Schedule::new(settings.saved_dir.clone()), ..Self::default() }
    }
}

fn broken(error: io::Error) -> CallError {
    CallError::new(ErrorCode::Internal, format!("the transfer broke: {error}"))
}

fn unknown() -> CallError {
    CallError::new(ErrorCode::NotFound, "the operator has no such transfer, as after a restart: start again")
}

fn join<T>(worker: &mut Worker<T>) -> Result<T, CallError> {
    Ok(worker.take().ok_or_else(unknown)?.join().map_err(|_| broken(io::ErrorKind::Other.into()))??)
}

impl Transfers {
    pub fn drop_idle(&self) {
        self.open
            .lock()
            .retain(|_, transfer| transfer.try_lock().is_none_or(|transfer| transfer.used.elapsed() < IDLE_TIMEOUT));
    }

    fn get(&self, id: u64) -> Option<Arc<Mutex<Transfer>>> {
        self.open.lock().get(&id).cloned()
    }

    fn begin(&self, id: u64, open: impl FnOnce(PipeReader, PipeWriter) -> Stream) -> Result<(), CallError> {
        let mut all = self.open.lock();
        if all.contains_key(&id) {
            return Ok(());
        }
        // One whose thread has ended is kept only in case its last call comes again.
        let is_over = |transfer: &Transfer| matches!(transfer.stream, Stream::Out(_, None, _) | Stream::In(_, None));
        all.retain(|_, transfer| transfer.try_lock().is_none_or(|transfer| !is_over(&transfer)));
        if all.len() >= MAX_TRANSFERS {
            return Err(CallError::new(
                ErrorCode::Unavailable,
                "too many backups are under way: try again in two minutes",
            ));
        }
        let (reader, writer) = io::pipe().map_err(broken)?;
        all.insert(
            id,
            Arc::new(Mutex::new(Transfer { stream: open(reader, writer), next_page: 0, used: Instant::now() })),
        );
        Ok(())
    }

    /// Runs `step` for a page, and tells it whether the page is new, or the last one again.
    fn turn<T>(
        &self,
        id: u64,
        page: u64,
        step: impl FnOnce(&mut Stream, bool) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let transfer = self.get(id).ok_or_else(unknown)?;
        let mut transfer = transfer.lock();
        let is_new = page == transfer.next_page;
        if !is_new && Some(page) != transfer.next_page.checked_sub(1) {
            return Err(CallError::new(
                ErrorCode::Invalid,
                format!("page {} comes next, not {page}", transfer.next_page),
            ));
        }
        let outcome = step(&mut transfer.stream, is_new)?;
        (transfer.next_page, transfer.used) = (page + 1, Instant::now());
        Ok(outcome)
    }
}

pub async fn read(shared: &Arc<Shared>, call: ReadBackup) -> Result<Bytes, CallError> {
    if call.page == 0 {
        let backup = shared.catalog.backup().await?;
        shared.transfers.begin(call.transfer, |reader, mut writer| {
            Stream::Out(reader, Some(thread::spawn(move || backup.write(&mut writer))), Bytes::default())
        })?;
    }
    let next = |stream: &mut Stream, is_new| {
        let Stream::Out(reader, worker, last) = stream else { return Err(unknown()) };
        if is_new {
            let mut page = Vec::new();
            if reader.take(MAX_PAGE_BYTES as u64).read_to_end(&mut page).map_err(broken)? == 0 {
                join(worker)?;
            }
            *last = page.into();
        }
        Ok(last.clone())
    };
    shared.blocking(move |shared| shared.transfers.turn(call.transfer, call.page, next)).await
}

pub async fn write(shared: &Arc<Shared>, WriteBackup { transfer, page, bytes }: WriteBackup) -> Result<(), CallError> {
    if page == 0 {
        shared.transfers.begin(transfer, |mut reader, writer| {
            let read = move || {
                let backup = Backup::read(&mut reader)?;
                // A device's copy ends with a checksum of its own. The sender must not find the pipe closed.
                let _ = io::copy(&mut reader.take(MAX_PAGE_BYTES as u64), &mut io::sink());
                Ok(backup)
            };
            Stream::In(writer, Some(thread::spawn(read)))
        })?;
    }
    let feed = move |stream: &mut Stream, is_new| match stream {
        // The pipe closes when the backup is found to be bad, and the thread says why.
        Stream::In(writer, worker) if is_new => {
            writer.write_all(&bytes).or_else(|error| join(worker).and(Err(broken(error))))
        }
        Stream::In(..) => Ok(()),
        Stream::Out(..) => Err(unknown()),
    };
    shared.blocking(move |shared| shared.transfers.turn(transfer, page, feed)).await
}

fn received(shared: &Shared, id: u64) -> Result<Backup, CallError> {
    let transfer = shared.transfers.open.lock().remove(&id).and_then(Arc::into_inner).ok_or_else(unknown)?;
    let Stream::In(writer, mut worker) = transfer.into_inner().stream else { return Err(unknown()) };
    drop(writer);
    join(&mut worker)
}

pub async fn restore(
    shared: &Arc<Shared>,
    RestoreCatalog { transfer, stored, force, unsaved }: RestoreCatalog,
) -> Result<(), CallError> {
    let mark = transfer.to_string().into_bytes();
    if shared.catalog.setting(RESTORED_BY).as_ref() == Some(&mark) {
        backups::await_successor(shared).await;
        return Ok(());
    }
    // Each further backup frees blocks that the one before it needs.
    let _alone = shared.transfers.backups.turn.lock().await;
    let mut backup = match stored {
        Some(name) => backups::fetch(shared, name).await?,
        None => shared.blocking(move |shared| received(shared, transfer)).await?,
    };
    if !force {
        shared.catalog.require_no_files()?;
    }
    let _still = shared.catalog.hold_still().await?;
    match backups::save(shared).await {
        Ok((name, saved)) => backup.keep_blocks_of(&name, &saved)?,
        Err(error) if unsaved || shared.catalog.require_no_files().is_ok() => tracing::warn!("{error:#}"),
        Err(error) => {
            let message = format!("nothing was restored, as {error:#}. Give --no-save to go on with no way back");
            return Err(CallError::new(ErrorCode::Precondition, message));
        }
    }
    let BackupInfo { cluster, made, .. } = backup.info;
    tracing::warn!(%cluster, made = { made.seconds }, "restoring the catalog from a backup");
    backup.put_setting(RESTORED_BY, &mark);
    shared.catalog.restore(backup).await?;
    Err(drover_catalog::Error::Restored.into())
}
