//! Lets the kubelet's requests through our HTTP/2 server.
//!
//! When the kubelet dials a registration socket, its `:authority` is the socket's percent-encoded path, which the `h2`
//! crate refuses as a host name. We put `localhost` there before the server sees it.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::net::UnixStream;

const PREFACE_BYTES: usize = 24;
/// The largest frame that our server announces.
const FRAME_BYTES: usize = 16 << 10;
const HEADERS: u8 = 0x1;
const PADDED_OR_PRIORITY: u8 = 0x8 | 0x20;
/// The place of `:authority` in HPACK's static table.
const AUTHORITY: usize = 1;

/// The same connection, with the authority of each request replaced.
pub fn rewrite(socket: UnixStream) -> DuplexStream {
    let (served, ours) = tokio::io::duplex(FRAME_BYTES);
    tokio::spawn(async move {
        let ((from_client, mut to_client), (mut from_server, to_server)) =
            (socket.into_split(), tokio::io::split(ours));
        tokio::select! {
            _ = relay_requests(from_client, to_server) => {}
            _ = tokio::io::copy(&mut from_server, &mut to_client) => {}
        }
    });
    served
}

async fn relay_requests(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut preface = [0; PREFACE_BYTES];
    from.read_exact(&mut preface).await?;
    to.write_all(&preface).await?;
    loop {
        let mut head = [0; 9];
        from.read_exact(&mut head).await?;
        let len = u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize;
        if len > FRAME_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut payload = vec![0; len];
        from.read_exact(&mut payload).await?;
        if head[3] == HEADERS && head[4] & PADDED_OR_PRIORITY == 0 {
            payload = replace_authority(&payload).unwrap_or(payload);
            head[..3].copy_from_slice(&(payload.len() as u32).to_be_bytes()[1..]);
        }
        to.write_all(&head).await?;
        to.write_all(&payload).await?;
    }
}

/// Later requests name the field by its index in the dynamic table. Indices count from the newest entry, so they stay
/// right as long as our entry is no larger than the client believes it to be.
fn replace_authority(block: &[u8]) -> Option<Vec<u8>> {
    const HOST: &[u8] = b"localhost";
    let mut rest = block;
    loop {
        let (prefix_bits, literal) = match rest.first()? {
            0x80.. => (7, false),
            0x40.. => (6, true),
            0x20.. => (5, false),
            _ => (4, true),
        };
        let name = take_integer(&mut rest, prefix_bits)?;
        if !literal {
            continue;
        }
        if name == 0 {
            take_string(&mut rest)?;
        }
        let before = &block[..block.len() - rest.len()];
        let value = take_string(&mut rest)?;
        if name == AUTHORITY {
            return (value.len() > HOST.len()).then(|| [before, &[HOST.len() as u8], HOST, rest].concat());
        }
    }
}

fn take_integer(bytes: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let limit = (1 << prefix_bits) - 1;
    let mut value = usize::from(*bytes.split_off_first()?) & limit;
    if value < limit {
        return Some(value);
    }
    for shift in [0, 7, 14] {
        let byte = *bytes.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_integer(bytes, 7)?;
    bytes.split_off(..len)
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEFORE: &[u8] = b"\x83\x86\x45\x02/x\x41";
    const AFTER: &[u8] = b"\x40\x02te\x08trailers";

    #[test]
    fn a_path_given_as_authority_becomes_localhost() {
        let block = [BEFORE, &[0x7f, 73], &[b'%'; 200], AFTER].concat();
        assert_eq!(replace_authority(&block), Some([BEFORE, b"\x09localhost", AFTER].concat()));
    }

    #[test]
    fn a_block_cut_short_is_left_for_the_server_to_refuse() {
        let block = [BEFORE, &[0x7f, 73], &[b'%'; 200]].concat();
        assert!((0..block.len()).all(|len| replace_authority(&block[..len]).is_none()));
        assert_eq!(replace_authority(&[0xff; 64]), None);
    }
}
