//! Reads a file of a snapshot from the agents, for an administrator who can reach only the operator.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::SocketAddr;

use drover_model::{Bytes, Kind, Span};
use drover_proto::peer::{Link, Pace, Reply, Request};
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::trash::ReadSnapshot;
use drover_store::piece;

use crate::leader::Shared;

/// With the pieces at both ends, it is within what one request may ask of an agent.
const PAGE_BYTES: u64 = 3 << 20;
const PAGE_EXTENTS: usize = 256;

fn read_from(link: &mut Link, span: Span) -> io::Result<Vec<u8>> {
    let offset = piece::floor(span.offset);
    let mut buffer = vec![0; (span.end() - offset).next_multiple_of(piece::BYTES) as usize];
    link.send(&Request::Read { block: span.block, offset, len: buffer.len() as u32, pace: Pace::Foreground }, &[])?;
    let (mut done, mut ended) = (0, false);
    while !ended {
        let (pieces, last) = match link.receive()? {
            Reply::Pieces { pieces, last } => (pieces, last),
            other => return Err(other.into_error()),
        };
        let bytes = link.receive_raw(pieces.len, &mut buffer[done..])?;
        let follows = pieces.offset == offset + done as u32;
        if !follows || bytes.is_empty() || piece::verified_len(bytes, &pieces.sums) < bytes.len() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "it sent bytes that fail their checksums"));
        }
        (done, ended) = (done + bytes.len(), last);
    }
    let wanted = buffer[..done].get((span.offset - offset) as usize..(span.end() - offset) as usize);
    Ok(wanted.ok_or_else(|| io::Error::other("its copy is cut short"))?.to_vec())
}

fn read_span(shared: &Shared, links: &mut HashMap<SocketAddr, Link>, span: Span) -> Result<Vec<u8>, CallError> {
    let mut holders: Vec<_> = {
        let planner = &shared.current().planner;
        let (silent, members) = (planner.silent_nodes(), &planner.membership().members);
        let reach = |node| Some((silent.contains(&node), *members.get(&node)?.addresses.first()?, node));
        planner.locate(span.block).holders.into_iter().filter_map(reach).collect()
    };
    holders.sort_by_key(|&(silent, address, _)| (silent, !links.contains_key(&address)));
    let mut cause = "no node has a copy".to_owned();
    for (_, address, node) in holders {
        let link = match links.entry(address) {
            Entry::Occupied(link) => Ok(link.into_mut()),
            Entry::Vacant(slot) => Link::connect(address, &shared.credentials).map(|link| slot.insert(link)),
        };
        match link.and_then(|link| read_from(link, span)) {
            Ok(bytes) => return Ok(bytes),
            Err(error) => cause = format!("{node}: {error}"),
        }
        links.remove(&address);
    }
    Err(CallError::new(ErrorCode::Precondition, format!("cannot read block {}: {cause}", span.block)))
}

pub fn read(shared: &Shared, ReadSnapshot { snapshot, path, offset }: ReadSnapshot) -> Result<Bytes, CallError> {
    let found = shared.catalog.volume_by_id(snapshot).filter(|found| found.snapshot);
    let missing = || CallError::new(ErrorCode::NotFound, format!("there is no snapshot with the id {snapshot}"));
    let tree = found.and_then(|_| shared.catalog.tree(snapshot)).ok_or_else(missing)?;
    let file = tree.resolve(&path)?;
    if file.ino.kind() != Kind::File {
        let message = format!("{:?} is not a regular file", String::from_utf8_lossy(&file.path));
        return Err(CallError::new(ErrorCode::Invalid, message));
    }
    let cut = tree.extents(file.ino, offset).nth(PAGE_EXTENTS).map_or(u64::MAX, |extent| extent.start);
    let range = offset..offset.saturating_add(PAGE_BYTES).min(cut).min(file.attr.size).max(offset);
    let (mut page, mut links) = (vec![0; (range.end - offset) as usize], HashMap::new());
    for extent in tree.extents(file.ino, offset).map_while(|extent| extent.clip(&range)) {
        let bytes = read_span(shared, &mut links, extent.span)?;
        page[(extent.start - offset) as usize..][..bytes.len()].copy_from_slice(&bytes);
    }
    Ok(page.into())
}
