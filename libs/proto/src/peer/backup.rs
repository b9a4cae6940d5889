//! Keeps backups of the catalog on an agent's devices. The calls block, and need the operator's or an admin's role.
//!
//! A name is at most 128 letters, digits, `-`, `_` and `.`, and does not start with a dot.

use std::io::{self, Read, Write};
use std::net::SocketAddr;

use super::{Link, MAX_PART_BYTES, Reply, Request};
use crate::tls::Credentials;

fn expect_done(link: &mut Link, request: &Request) -> io::Result<()> {
    match link.ask(request)? {
        Reply::Done => Ok(()),
        other => Err(other.into_error()),
    }
}

/// On return the backup is durable, in place of any with its name. If this fails, nothing is kept.
pub fn put(agent: SocketAddr, credentials: &Credentials, name: &str, backup: &mut impl Read) -> io::Result<()> {
    let mut link = Link::connect(agent, credentials)?;
    expect_done(&mut link, &Request::PutBackup(name.into()))?;
    let mut part = Vec::with_capacity(MAX_PART_BYTES);
    while backup.take(MAX_PART_BYTES as u64).read_to_end(&mut part)? > 0 {
        link.send(&Request::BackupPart(part.len() as u32), &part)?;
        part.clear();
    }
    expect_done(&mut link, &Request::BackupPart(0))
}

/// What was written to `out` is to be thrown away if this fails: the checksum is known only at the end.
pub fn get(agent: SocketAddr, credentials: &Credentials, name: &str, out: &mut impl Write) -> io::Result<()> {
    let mut link = Link::connect(agent, credentials)?;
    link.send(&Request::GetBackup(name.into()), &[])?;
    let mut buffer = vec![0; MAX_PART_BYTES];
    loop {
        match link.receive()? {
            Reply::BackupPart(0) => return Ok(()),
            Reply::BackupPart(len) => out.write_all(link.receive_raw(len, &mut buffer)?)?,
            other => return Err(other.into_error()),
        }
    }
}

/// Names and lengths, in order of name.
pub fn list(agent: SocketAddr, credentials: &Credentials) -> io::Result<Vec<(String, u64)>> {
    match Link::connect(agent, credentials)?.ask(&Request::ListBackups)? {
        Reply::Backups(backups) => Ok(backups),
        other => Err(other.into_error()),
    }
}

/// Succeeds if there is no such backup.
pub fn remove(agent: SocketAddr, credentials: &Credentials, name: &str) -> io::Result<()> {
    expect_done(&mut Link::connect(agent, credentials)?, &Request::RemoveBackup(name.into()))
}
