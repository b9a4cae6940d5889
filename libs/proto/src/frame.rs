//! One message on a stream: a length, a format version, and MessagePack with named fields.
//!
//! Named fields let releases talk during an upgrade: a reader ignores a field that it does not know, and a new field
//! takes `#[serde(default)]`. [`VERSION`] changes only when that is not enough.
//!
//! The operator's replies grow with the cluster. One that does not fit a frame is cut into several, of which all but the
//! last are marked. Nothing else may be.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub const VERSION: u16 = 1;
pub const MAX_BODY_BYTES: usize = 8 << 20;
/// Some thirty times the status of a cluster with as many volumes as it may have.
const MAX_REPLY_BYTES: usize = 1 << 30;
/// Beside the version.
const MORE_FOLLOWS: u16 = 1 << 15;
const HEADER_BYTES: usize = 6;
const MAX_DEPTH: usize = 32;
/// A body's buffer grows past this only as its bytes arrive.
const FIRST_BUFFER_BYTES: usize = 64 << 10;

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn check_len(len: usize) -> io::Result<usize> {
    if len > MAX_BODY_BYTES {
        return Err(invalid(format!("a message of {len} bytes is over the limit of {MAX_BODY_BYTES}")));
    }
    Ok(len)
}

fn header(len: usize, version: u16) -> [u8; HEADER_BYTES] {
    let ([a, b, c, d], [low, high]) = ((len as u32).to_le_bytes(), version.to_le_bytes());
    [a, b, c, d, low, high]
}

/// With room for a header at its front.
fn serialize<T: Serialize>(message: &T) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; HEADER_BYTES];
    rmp_serde::encode::write_named(&mut frame, message).map_err(|error| invalid(error.to_string()))?;
    Ok(frame)
}

fn finish(mut frame: Vec<u8>) -> io::Result<Vec<u8>> {
    let len = check_len(frame.len() - HEADER_BYTES)?;
    frame[..HEADER_BYTES].copy_from_slice(&header(len, VERSION));
    Ok(frame)
}

pub fn encode<T: Serialize>(message: &T) -> io::Result<Vec<u8>> {
    finish(serialize(message)?)
}

/// As many frames as it takes. A [`Reply`] reads them.
pub fn encode_reply<T: Serialize>(message: &T) -> io::Result<Vec<u8>> {
    let whole = serialize(message)?;
    let body = check_reply(&whole[HEADER_BYTES..])?;
    if body.len() <= MAX_BODY_BYTES {
        return finish(whole);
    }
    let (mut frames, mut parts) = (Vec::with_capacity(whole.len() + 1024), body.chunks(MAX_BODY_BYTES).peekable());
    while let Some(part) = parts.next() {
        frames.extend(header(part.len(), parts.peek().map_or(VERSION, |_| VERSION | MORE_FOLLOWS)));
        frames.extend_from_slice(part);
    }
    Ok(frames)
}

fn check_reply(body: &[u8]) -> io::Result<&[u8]> {
    if body.len() > MAX_REPLY_BYTES {
        return Err(invalid(format!("a reply is over the limit of {MAX_REPLY_BYTES} bytes")));
    }
    Ok(body)
}

/// The frames of a reply that have arrived.
#[derive(Default)]
pub struct Reply {
    body: Vec<u8>,
}

impl Reply {
    /// Reads the next frame, and returns the message if that was its last.
    pub async fn read_part<T: DeserializeOwned>(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<Option<T>> {
        let mut header = [0; HEADER_BYTES];
        stream.read_exact(&mut header).await?;
        let mark = header[HEADER_BYTES - 1] & (MORE_FOLLOWS >> 8) as u8;
        header[HEADER_BYTES - 1] ^= mark;
        let len = body_len(header)?;
        let end = self.body.len() + len;
        self.body.reserve(len.min(FIRST_BUFFER_BYTES));
        stream.take(len as u64).read_to_end(&mut self.body).await?;
        let goes_on = mark != 0 && len == MAX_BODY_BYTES && self.body.len() == end;
        check_reply(&self.body).and_then(|body| (!goes_on).then(|| decode_body(body, end)).transpose())
    }
}

fn body_len([a, b, c, d, low, high]: [u8; HEADER_BYTES]) -> io::Result<usize> {
    match u16::from_le_bytes([low, high]) {
        VERSION => check_len(u32::from_le_bytes([a, b, c, d]) as usize),
        other => Err(invalid(format!("the peer speaks wire format {other}, and this release speaks {VERSION}"))),
    }
}

fn decode_body<T: DeserializeOwned>(body: &[u8], len: usize) -> io::Result<T> {
    if body.len() < len {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the stream ended inside a message"));
    }
    let mut decoder = rmp_serde::Deserializer::from_read_ref(body);
    decoder.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut decoder).map_err(|error| invalid(format!("malformed message: {error}")))
}

/// Decodes the frame at the front of `bytes`, and says how long it was. `None` if it is not whole yet.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<Option<(T, usize)>> {
    let Some((header, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let len = body_len(*header)?;
    rest.get(..len).map(|body| Ok((decode_body(body, len)?, HEADER_BYTES + len))).transpose()
}

pub async fn read<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header).await?;
    let len = body_len(header)?;
    let mut body = Vec::with_capacity(len.min(FIRST_BUFFER_BYTES));
    stream.take(len as u64).read_to_end(&mut body).await?;
    decode_body(&body, len)
}

pub async fn write<T: Serialize>(stream: &mut (impl AsyncWrite + Unpin), message: &T) -> io::Result<()> {
    stream.write_all(&encode(message)?).await?;
    stream.flush().await
}

pub fn read_blocking<T: DeserializeOwned>(stream: &mut impl Read) -> io::Result<T> {
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header)?;
    let len = body_len(header)?;
    let mut body = Vec::with_capacity(len.min(FIRST_BUFFER_BYTES));
    stream.take(len as u64).read_to_end(&mut body)?;
    decode_body(&body, len)
}

pub fn write_blocking<T: Serialize>(stream: &mut impl Write, message: &T) -> io::Result<()> {
    stream.write_all(&encode(message)?)?;
    stream.flush()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::{FromClient, Hello};

    fn sample() -> Vec<u8> {
        encode(&FromClient::Hello(Hello { volume: Default::default(), node: "node-1".into(), resume: None })).unwrap()
    }

    fn error_of(mut bytes: &[u8]) -> String {
        read_blocking::<FromClient>(&mut bytes).unwrap_err().to_string()
    }

    #[test]
    fn a_frame_decodes_only_once_it_is_whole() {
        let frame = sample();
        for cut in 0..frame.len() {
            assert!(decode::<FromClient>(&frame[..cut]).unwrap().is_none());
        }
        let (message, len) = decode::<FromClient>(&frame).unwrap().unwrap();
        assert_eq!((encode(&message).unwrap(), len), (frame.clone(), frame.len()));
    }

    #[tokio::test]
    async fn only_a_reply_may_take_several_frames() {
        for len in [10, MAX_BODY_BYTES - 5, MAX_BODY_BYTES - 4, 2 * MAX_BODY_BYTES + 7] {
            let message = drover_model::Bytes::from(Vec::from_iter((0..251).cycle().take(len)));
            let frames = encode_reply(&message).unwrap();
            let (mut stream, mut reply, mut parts) = (frames.as_slice(), Reply::default(), 1);
            let read = loop {
                match reply.read_part::<drover_model::Bytes>(&mut stream).await.unwrap() {
                    Some(read) => break read,
                    None => parts += 1,
                }
            };
            assert!(read == message && stream.is_empty());
            assert_eq!(parts, (len + 5).div_ceil(MAX_BODY_BYTES));
            assert_eq!(decode::<drover_model::Bytes>(&frames).is_ok(), parts == 1);
        }
    }

    #[test]
    fn bad_frames_name_the_cause() {
        let frame = sample();
        assert!(error_of(&frame[..frame.len() - 1]).contains("ended inside"));
        assert!(error_of(&[255, 255, 255, 255, 1, 0]).contains("over the limit"));
        assert!(error_of(&[0, 0, 0, 0, 2, 0]).contains("wire format 2"));
        assert!(error_of(&[1, 0, 0, 0, 1, 0, 0xc1]).contains("malformed"));
    }

    #[test]
    fn deep_nesting_in_an_unknown_field_is_refused() {
        let mut body = b"\x81\xa5Hello\x81\xa1x".to_vec();
        body.resize(1 << 20, 0x91);
        let error = decode_body::<FromClient>(&body, body.len()).unwrap_err();
        assert!(error.to_string().contains("depth"), "{error}");
    }
}
