//! A small pool of the buffers through which block bytes pass between a disk and a connection.

use drover_proto::peer::MAX_PART_BYTES;
use parking_lot::Mutex;

const MAX_SPARE_BUFFERS: usize = 8;

/// A part's worth of memory, which a connection has only while bytes move.
pub struct Buffer(pub Vec<u8>);

static SPARE_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

impl Buffer {
    pub fn take() -> Self {
        Self(SPARE_BUFFERS.lock().pop().unwrap_or_else(|| vec![0; MAX_PART_BYTES]))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spare = SPARE_BUFFERS.lock();
        if spare.len() < MAX_SPARE_BUFFERS {
            spare.push(std::mem::take(&mut self.0));
        }
    }
}
