//! POSIX ACLs. The kernel enforces them; the filesystem keeps them in step with the mode, and hands them down.

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

#[derive(Debug, thiserror::Error)]
#[error("it is no ACL")]
pub struct Malformed;

/// An ACL in the kernel's attribute format: a version, then a tag, permissions and an id for each entry.
pub struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode's owner, group and other bits mirror.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let entries = bytes.strip_prefix(&HEADER).filter(|rest| rest.len() % ENTRY_BYTES == 0).ok_or(Malformed)?;
        let find = |tag: u8| {
            let index = entries.chunks(ENTRY_BYTES).position(|entry| entry[..2] == [tag, 0]);
            index.map(|index| HEADER.len() + index * ENTRY_BYTES + 2).ok_or(Malformed)
        };
        Ok(Self { bytes: bytes.to_vec(), classes: [find(OWNER)?, find(MASK).or_else(|_| find(GROUP))?, find(OTHER)?] })
    }

    /// The nine permission bits that it implies.
    pub fn mode(&self) -> u16 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    /// Its attribute value once it mirrors `mode`, or `None` if the mode says it all.
    pub fn with_mode(mut self, mode: u16) -> Option<Vec<u8>> {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
        (self.bytes.len() > HEADER.len() + 3 * ENTRY_BYTES).then_some(self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(entries: &[(u8, u8)]) -> Vec<u8> {
        HEADER.into_iter().chain(entries.iter().flat_map(|&(tag, bits)| [tag, 0, bits, 0, 9, 0, 0, 0])).collect()
    }

    #[test]
    fn the_mask_stands_for_the_group_bits() {
        let acl = Acl::parse(&bytes(&[(OWNER, 7), (2, 6), (GROUP, 4), (MASK, 6), (OTHER, 0)])).unwrap();
        assert_eq!(acl.mode(), 0o760);
        assert_eq!(acl.with_mode(0o511), Some(bytes(&[(OWNER, 5), (2, 6), (GROUP, 4), (MASK, 1), (OTHER, 1)])));
    }

    #[test]
    fn an_acl_that_the_mode_can_express_is_not_kept() {
        let acl = Acl::parse(&bytes(&[(OWNER, 6), (GROUP, 4), (OTHER, 4)])).unwrap();
        assert_eq!(acl.mode(), 0o644);
        assert_eq!(acl.with_mode(0o644), None);
    }

    #[test]
    fn malformed_values_are_refused() {
        let whole = bytes(&[(OWNER, 6), (GROUP, 4), (OTHER, 4)]);
        assert!((0..whole.len()).all(|cut| Acl::parse(&whole[..cut]).is_err()));
    }
}
