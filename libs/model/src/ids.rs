//! Identifiers. Each is a type of its own, so that lookalikes cannot be mixed up.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

macro_rules! numeric_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({:x})", stringify!($name), self.0)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                u64::from_str_radix(text, 16).map(Self)
            }
        }
    };
}

numeric_id!(
    /// Drawn at random when a catalog is first made. Devices carry it, so that another catalog cannot erase them.
    ClusterId
);
numeric_id!(
    /// A volume or a snapshot. Never reused, unlike its name.
    VolumeId
);
numeric_id!(
    /// Unique in the cluster, and never reused.
    BlockId
);
numeric_id!(
    /// One node's session with one volume.
    ClientId
);
numeric_id!(
    /// Drawn at random when a device is first used, so a wiped device is a new one.
    DeviceId
);
numeric_id!(
    /// One pod, or in a local cluster one `drover run`.
    PodId
);

impl PodId {
    /// In a local cluster, the variable that names the pod of a process.
    pub const VARIABLE: &str = "DROVER_POD";

    /// From the 32 hexadecimal digits of a pod's UID, whatever signs are between them.
    pub fn of_uid(uid: &str) -> Option<Self> {
        let digits: String = uid.chars().filter(|c| !matches!(c, '-' | '_')).take(33).collect();
        let whole = u128::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 32)?;
        Some(Self((whole >> 64) as u64 ^ whole as u64))
    }
}

/// A node's name, as Kubernetes knows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeId(Arc<str>);

impl NodeId {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for NodeId {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl From<String> for NodeId {
    fn from(name: String) -> Self {
        Self(name.into())
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
