//! The messages on their way to one connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use drover_model::ClientId;
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::session::{Answer, FromCatalog};
use tokio::sync::{Notify, mpsc};

use super::grant::{grant_bytes, inode_bytes};

/// A client's requests are not read while this much waits to be written to it.
const FULL_BYTES: usize = 8 << 20;
/// Recalls and the grants of earlier requests come even so. Past this, the connection is closed.
const OVERFLOW_BYTES: usize = 128 << 20;

#[derive(Default)]
struct Gauge {
    bytes: AtomicUsize,
    drained: Notify,
}

#[derive(Clone)]
pub struct Outbox {
    messages: mpsc::UnboundedSender<(FromCatalog, usize)>,
    gauge: Arc<Gauge>,
}

pub struct OutboxReader {
    messages: mpsc::UnboundedReceiver<(FromCatalog, usize)>,
    gauge: Arc<Gauge>,
}

fn weight(message: &FromCatalog) -> usize {
    64 + match message {
        FromCatalog::Granted(granted) => granted.grants.iter().map(grant_bytes).sum(),
        FromCatalog::Recall(keys) => size_of_val(keys.as_slice()),
        FromCatalog::Answer { answer: Answer::Glimpse(inode), .. } => inode_bytes(inode),
        _ => 0,
    }
}

impl Outbox {
    pub fn new() -> (Self, OutboxReader) {
        let ((sender, receiver), gauge) = (mpsc::unbounded_channel(), Arc::<Gauge>::default());
        (Self { messages: sender, gauge: gauge.clone() }, OutboxReader { messages: receiver, gauge })
    }

    pub fn send(&self, mut message: FromCatalog) {
        let bytes = weight(&message);
        if self.gauge.bytes.fetch_add(bytes, Ordering::AcqRel) > OVERFLOW_BYTES {
            message = FromCatalog::Closed(CallError::new(ErrorCode::Unavailable, "the client reads too slowly"));
        }
        // It fails once the connection is gone, and the client then learns what it needs from the next.
        let _ = self.messages.send((message, bytes));
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.gauge, &other.gauge)
    }

    pub async fn has_room(&self) {
        while self.gauge.bytes.load(Ordering::Acquire) > FULL_BYTES {
            self.gauge.drained.notified().await;
        }
    }
}

impl OutboxReader {
    fn taken(&self, (message, bytes): (FromCatalog, usize)) -> FromCatalog {
        if self.gauge.bytes.fetch_sub(bytes, Ordering::AcqRel) > FULL_BYTES {
            self.gauge.drained.notify_one();
        }
        message
    }

    pub async fn next(&mut self) -> Option<FromCatalog> {
        self.messages.recv().await.map(|queued| self.taken(queued))
    }

    pub fn poll(&mut self) -> Option<FromCatalog> {
        self.messages.try_recv().ok().map(|queued| self.taken(queued))
    }
}

/// One connection of a session.
#[derive(Clone)]
pub struct Link {
    pub client: ClientId,
    pub outbox: Outbox,
}
