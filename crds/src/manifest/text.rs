//! Turns a file's bytes into text: the one place that knows about encodings and line ends.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use drover_model::format_bytes;

use super::{Fault, ManifestError};

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Every line end comes out as `\n`. `-` is
/// standard input.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String, ManifestError> {
    read(path, max_bytes).and_then(|bytes| decode(&bytes)).map_err(|fault| fault.in_file(path))
}

fn read(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Fault> {
    let too_large = || Fault::whole_file(format!("it is larger than the limit of {}B", format_bytes(max_bytes)));
    let source: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else {
        let file = File::open(path).map_err(Fault::whole_file)?;
        if file.metadata().is_ok_and(|metadata| metadata.len() > max_bytes) {
            return Err(too_large());
        }
        Box::new(file)
    };
    let mut bytes = Vec::new();
    source.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes).map_err(Fault::whole_file)?;
    if bytes.len() as u64 > max_bytes { Err(too_large()) } else { Ok(bytes) }
}

pub(super) fn decode(bytes: &[u8]) -> Result<String, Fault> {
    // Without a mark the first character is ASCII, so its zero bytes give the encoding away.
    let (text, whole) = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    // Files that were joined carry their marks at the start of later lines. DOS tools end a file with Ctrl-Z.
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let line_at = |offset: usize| text[..offset].matches('\n').count() as u64 + 1;
    if let Some(offset) = text.find('\0') {
        return Err(Fault::at(line_at(offset), "there is a zero byte here, so this is not a text file"));
    }
    if !whole {
        return Err(Fault::at(line_at(text.len()), "a character here is not UTF-8 or UTF-16; save the file as UTF-8"));
    }
    Ok(text.to_owned())
}

/// The text up to the first fault, and whether there was none.
fn until_fault(characters: impl Iterator<Item = Option<char>>, leftover: &[u8]) -> (String, bool) {
    let mut whole = leftover.is_empty();
    let text = characters.inspect(|character| whole &= character.is_some()).map_while(|character| character).collect();
    (text, whole)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (units, leftover) = bytes.as_chunks();
    until_fault(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), leftover)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> (String, bool) {
    let (units, leftover) = bytes.as_chunks();
    until_fault(units.iter().copied().map(unit).map(char::from_u32), leftover)
}
