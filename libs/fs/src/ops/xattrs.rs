//! Extended attributes, ACLs among them.

use drover_model::acl::{self, Acl};
use drover_model::{Change, Ino, flags, limits};

use super::SET_GID;
use crate::txn::{Step, Txn};
use crate::{Caller, FsError, Volume};

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// The most that `listxattr` can return.
const NAME_LIST_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct XattrMode {
    pub must_be_new: bool,
    pub must_exist: bool,
    pub clear_set_gid: bool,
}

fn check_name(name: &[u8]) -> Result<(), FsError> {
    let known = [acl::ACCESS, acl::DEFAULT].contains(&name) || NAMESPACES.iter().any(|prefix| name.starts_with(prefix));
    match NAMESPACES.contains(&name) {
        true => Err(FsError::Invalid),
        false if known => Ok(()),
        false => Err(FsError::Unsupported),
    }
}

impl Txn<'_> {
    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Step<()> {
        let inode = self.for_attributes(ino)?;
        let weigh = |value: Option<&[u8]>| value.map_or(0, |value| name.len() + value.len());
        let (added, freed) = (weigh(value), weigh(inode.xattr(name)));
        let listed: usize = inode.content.xattrs.iter().map(|(name, _)| name.len() + 1).sum();
        let too_many = added > 0 && freed == 0 && listed + name.len() + 1 > NAME_LIST_BYTES;
        if too_many || inode.xattr_bytes() + added - freed > limits::XATTR_TOTAL_BYTES {
            return Err(FsError::NoSpace.into());
        }
        self.charge(added as u64, freed as u64);
        self.push(Change::SetXattr { ino, name: name.into(), value: value.map(Into::into) });
        self.attr_mut(ino).map(drop)
    }
}

impl Volume {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>, FsError> {
        check_name(name)?;
        let (value, is_fleeting) = self.look(|txn| {
            txn.look_into(ino);
            let inode = txn.fixed(ino)?;
            // The kernel keeps ACLs for as long as it keeps attributes.
            inode.kernel_has_attr = true;
            Ok((inode.xattr(name).map(<[u8]>::to_vec), txn.is_fleeting))
        })?;
        if is_fleeting {
            // It does not keep one that was dropped while it asked.
            self.kernel.drop_attr(ino);
        }
        value.ok_or(FsError::NoXattr)
    }

    /// The names, each ended by a zero byte.
    pub fn xattr_names(&self, caller: Caller, ino: Ino) -> Result<Vec<u8>, FsError> {
        self.look(|txn| {
            let names = txn.fixed(ino)?.content.xattrs.iter().map(|(name, _)| name);
            let names = names.filter(|name| ***name != *flags::XATTR);
            // Hiding them from a caller who may be root would make its backups incomplete.
            let visible =
                names.filter(|name| [0, Caller::UNKNOWN].contains(&caller.uid) || !name.starts_with(b"trusted."));
            Ok(visible.flat_map(|name| name.iter().copied().chain([0])).collect())
        })
    }

    /// Sets an attribute, or with no value removes it.
    pub fn set_xattr(
        &self,
        caller: Caller,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<(), FsError> {
        check_name(name)?;
        if value.is_some_and(|value| value.len() > limits::XATTR_VALUE_BYTES) {
            return Err(FsError::XattrTooLarge);
        }
        let is_acl = [acl::ACCESS, acl::DEFAULT].contains(&name);
        self.run(caller.request, |txn| {
            if txn.answered().is_some() {
                return Ok(());
            }
            let inode = txn.for_attributes(ino)?;
            inode.forbid(flags::PROTECTED)?;
            match inode.xattr(name) {
                Some(_) if mode.must_be_new => return Err(FsError::Exists.into()),
                None if is_acl && value.is_none() => return Ok(()),
                None if mode.must_exist || value.is_none() => return Err(FsError::NoXattr.into()),
                _ => {}
            }
            match value.filter(|_| is_acl).map(Acl::parse).transpose()? {
                Some(acl) if name == acl::ACCESS => {
                    let (attr, bits) = (txn.attr_mut(ino)?, acl.mode());
                    attr.mode = attr.mode & !(0o777 | if mode.clear_set_gid { SET_GID } else { 0 }) | bits;
                    txn.set_xattr(ino, name, acl.with_mode(bits).as_deref())?;
                }
                _ => txn.set_xattr(ino, name, value)?,
            }
            txn.commit(0)
        })
    }
}
