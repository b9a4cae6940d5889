//! What a volume may be called, and the error for a name that none has.

use drover_proto::rpc::{CallError, ErrorCode};

pub const MAX_VOLUME_NAME_BYTES: usize = 128;

/// A volume's name is also that of a directory, wherever it is mounted.
pub fn check_volume_name(name: &str) -> Result<(), CallError> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if plain && name.len() <= MAX_VOLUME_NAME_BYTES && !matches!(name, "" | "." | "..") {
        return Ok(());
    }
    let message =
        format!("{name:?} cannot name a volume: use 1 to {MAX_VOLUME_NAME_BYTES} letters, digits, '.', '_' and '-'");
    Err(CallError::new(ErrorCode::Invalid, message))
}

pub fn no_volume(name: &str) -> CallError {
    CallError::new(ErrorCode::NotFound, format!("there is no volume {name:?}"))
}
