//! The files in which a mount keeps its state, and the checksummed records in them.
//!
//! They need to outlive the process, not the machine, so they are never synced. They are allocated up front and
//! rewritten in place, so that they work on a full disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use crc_fast::CrcAlgorithm::Crc32Iscsi;
use rustix::fs::FallocateFlags;
use serde::Serialize;
use serde::de::DeserializeOwned;

const HEADER_BYTES: usize = 8;

/// Opens or makes a file, and returns up to `len` bytes of what it holds.
pub fn open(path: &Path, len: usize) -> io::Result<(File, Vec<u8>)> {
    let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    let bytes = head(&file, len)?;
    Ok((file, bytes))
}

/// Up to `len` bytes of a file, which may be missing. It changes nothing.
pub fn read(path: &Path, len: usize) -> io::Result<Vec<u8>> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        file => head(&file?, len),
    }
}

pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    open(path, 0)?.0.write_all_at(bytes, 0)
}

fn head(file: &File, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len.min(file.metadata()?.len() as usize)];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

pub fn allocate(file: &File, len: usize) -> io::Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, len as u64) {
        Err(rustix::io::Errno::OPNOTSUPP) => Ok(()),
        other => Ok(other?),
    }
}

/// A length, a CRC32C, and `value` in postcard.
pub fn encode<T: Serialize>(value: &T) -> io::Result<Vec<u8>> {
    let mut buffer = Vec::with_capacity(256);
    buffer.resize(HEADER_BYTES, 0);
    let mut bytes = postcard::to_extend(value, buffer).map_err(io::Error::other)?;
    let (header, body) = bytes.split_at_mut(HEADER_BYTES);
    header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
    header[4..].copy_from_slice(&(crc_fast::checksum(Crc32Iscsi, body) as u32).to_le_bytes());
    Ok(bytes)
}

/// The record at the front of `bytes` and its length, unless it is absent or torn.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<(T, usize)> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (crc, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*len) as usize)?;
    if body.is_empty() || crc_fast::checksum(Crc32Iscsi, body) as u32 != u32::from_le_bytes(*crc) {
        return None;
    }
    Some((postcard::from_bytes(body).ok()?, HEADER_BYTES + body.len()))
}
