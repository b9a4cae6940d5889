//! The guard: whether a copy may be dropped, a device closed or a node let go, with no data put at risk.
//!
//! It goes by the cluster and by the repairs that are still wanted, and gives no order.

mod drops;
mod exposure;
mod removal;
mod verification;

pub use self::drops::{is_droppable, may_drop};
use self::exposure::Exposures;
pub use self::exposure::holds_last_backup;
pub use self::removal::{is_away, lingers, may_need_disks_of, obstacle_to_leaving, retire_devices};
use self::verification::Proofs;
pub use self::verification::{Witnesses, can_check, checkable, witnesses};

#[derive(Default)]
pub struct Guard {
    pub proofs: Proofs,
    pub exposures: Exposures,
}
