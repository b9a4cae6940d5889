//! The engine for one operator with a disk of its own: a redb file.

use std::fmt::Display;
use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{
    Builder, Database, DatabaseError, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, TableError,
};

use super::{Engine, EngineError, WriteBatch};

const FILE: &str = "catalog.redb";
const PAIRS: TableDefinition<&str, &[u8]> = TableDefinition::new("pairs");
const FENCE: TableDefinition<(), u64> = TableDefinition::new("fence");
/// The catalog reads only when it opens, so the cache needs to hold little more than the end of the log.
const CACHE_BYTES: usize = 2 << 20;

pub struct Embedded {
    database: Arc<Database>,
    token: Mutex<Option<u64>>,
}

fn failed(error: impl Display) -> EngineError {
    EngineError::Failed(error.to_string())
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    builder
}

fn scan(
    database: &impl ReadableDatabase,
    keys: Range<&str>,
    limit: usize,
) -> Result<Vec<(String, Vec<u8>)>, redb::Error> {
    let table = match database.begin_read()?.open_table(PAIRS) {
        Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
        table => table?,
    };
    let pairs = table.range(keys)?.take(limit);
    pairs.map(|pair| Ok(pair.map(|(key, value)| (key.value().to_owned(), value.value().to_vec()))?)).collect()
}

impl Embedded {
    /// Opens the catalog in `dir`, and makes both if need be. One process at a time can have it open.
    pub fn open(dir: &Path) -> Result<Self, crate::Error> {
        let path = dir.join(FILE);
        let cannot = |cause: &dyn Display| failed(format!("cannot open {}: {cause}", path.display()));
        // Opening for writing changes the file, so a newer one is turned away before that. A file that was not closed
        // cleanly cannot be read so: it is repaired first, and turned away by the catalog.
        if let Ok(database) = builder().open_read_only(&path) {
            crate::format::check_format(|keys| scan(&database, keys, 1).map_err(failed))?;
        }
        fs::create_dir_all(dir).map_err(|error| cannot(&error))?;
        if !path.exists() {
            create(&path).map_err(|error| cannot(&error))?;
        }
        match builder().open(&path) {
            Ok(database) => Ok(Self::of(database)),
            Err(DatabaseError::DatabaseAlreadyOpen) => Err(cannot(&"another operator has it open").into()),
            Err(error) => Err(cannot(&error).into()),
        }
    }

    /// Opens a catalog on other storage than a file, such as one that tests can cut the power to.
    pub fn with_backend(backend: impl StorageBackend) -> Result<Self, EngineError> {
        builder().create_with_backend(backend).map(Self::of).map_err(failed)
    }

    /// Another handle on the same open database, with no token yet.
    pub fn handle(&self) -> Self {
        Self { database: self.database.clone(), token: Mutex::new(None) }
    }

    fn of(database: Database) -> Self {
        Self { database: Arc::new(database), token: Mutex::new(None) }
    }

    /// Whether `token` was the latest, and so the batch was written.
    fn write(&self, token: Option<u64>, batch: &WriteBatch) -> Result<bool, redb::Error> {
        let transaction = self.database.begin_write()?;
        if token.is_none() || transaction.open_table(FENCE)?.get(())?.map(|latest| latest.value()) != token {
            return Ok(false);
        }
        let mut table = transaction.open_table(PAIRS)?;
        for keys in batch.deletes.iter().filter(|keys| !keys.is_empty()) {
            table.retain_in(keys.start.as_str()..keys.end.as_str(), |_, _| false)?;
        }
        for (key, value) in &batch.puts {
            table.insert(key.as_str(), value.as_slice())?;
        }
        drop(table);
        transaction.commit()?;
        Ok(true)
    }
}

/// Makes the file under another name first, so that a crash leaves either none or one that opens.
fn create(path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    builder().create(draft.path())?.close()?;
    draft.persist_noclobber(path)?;
    for dir in std::path::absolute(path)?.ancestors().skip(1).take(2) {
        File::open(dir)?.sync_all()?;
    }
    Ok(())
}

impl Engine for Embedded {
    fn take_over(&self) -> Result<u64, EngineError> {
        let mut token = self.token.lock();
        let raise = || -> Result<u64, redb::Error> {
            let transaction = self.database.begin_write()?;
            let mut fence = transaction.open_table(FENCE)?;
            let next = fence.get(())?.map_or(0, |latest| latest.value()) + 1;
            fence.insert((), next)?;
            drop(fence);
            transaction.commit()?;
            Ok(next)
        };
        Ok(*token.insert(raise().map_err(failed)?))
    }

    fn confirm(&self) -> Result<(), EngineError> {
        let token = self.token.lock().ok_or(EngineError::Deposed)?;
        let read = || -> Result<_, redb::Error> {
            Ok(self.database.begin_read()?.open_table(FENCE)?.get(())?.map(|latest| latest.value()))
        };
        if read().map_err(failed)? == Some(token) { Ok(()) } else { Err(EngineError::Deposed) }
    }

    fn commit(&self, batch: &WriteBatch) -> Result<(), EngineError> {
        batch.check()?;
        let token = *self.token.lock();
        if self.write(token, batch).map_err(failed)? { Ok(()) } else { Err(EngineError::Deposed) }
    }

    fn scan(&self, keys: Range<&str>, limit: usize) -> Result<Vec<(String, Vec<u8>)>, EngineError> {
        if keys.is_empty() { Ok(Vec::new()) } else { scan(&*self.database, keys, limit).map_err(failed) }
    }
}
