//! Reads from this node's own copies: which of them serves each stripe, and loading them ahead.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use drover_model::{LocalReads, Span, Tier};
use drover_policy::laas::{self, STRIPE_BYTES, stripe_bytes};
use drover_store::{BlockCopy, Device};
use parking_lot::Mutex;

use super::spans::{LARGE_BYTES, cut};
use crate::data::cluster::ClusterState;
use crate::data::devices::Devices;
use crate::data::metrics;
use crate::data::runtime::Workers;

const MAX_WAITING_LOADS: usize = 64;

pub struct LocalReader {
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    laas: Mutex<laas::Scheduler>,
    /// Held from choosing a stripe's copy to noting it, so that no two threads choose differently.
    choosing: Mutex<()>,
    /// Starts read-ahead, in order.
    loaders: Workers,
}

/// Whether we read ahead in place of the kernel, which would read a stripe's neighbours, and knows no bulk dispatch.
pub fn needs_loading(copies: &[BlockCopy]) -> bool {
    copies.len() > 1 || copies.iter().any(|copy| copy.device().tier() == Tier::Hdd)
}

impl LocalReader {
    pub fn new(cluster: &Arc<ClusterState>, devices: &Arc<Devices>) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            devices: devices.clone(),
            laas: Mutex::default(),
            choosing: Mutex::default(),
            loaders: Workers::new("load", 2),
        })
    }

    fn whole_copies(&self, span: Span) -> Vec<BlockCopy> {
        let mut copies = self.devices.copies(span.block);
        copies.retain(|copy| copy.end() >= span.end());
        copies
    }

    /// Moves to the front the copy that should serve `range`. A read for another node is a stream for each block.
    pub fn put_best_first(&self, copies: &mut [BlockCopy], stream: Option<u64>, range: Range<u32>) {
        let [first, _, ..] = &*copies else { return };
        let (block, last) = (first.block(), stream.is_none() && range.end >= first.end());
        let stream = stream.unwrap_or(!block.0);
        let fit = |copy: &BlockCopy| copy.end() >= range.end && !copy.device().is_damaged(block);
        let unit = stripe_bytes(first.device().tier());
        let loader = self.laas.lock().loader(stream, (block, range.start - range.start % unit));
        let resident = copies.iter().position(|copy| fit(copy) && copy.is_resident(range.clone()));
        let loading = || copies.iter().position(|copy| fit(copy) && Some(copy.device().id()) == loader);
        if let Some(loaded) = resident.or_else(loading) {
            self.laas.lock().touch(stream, Instant::now());
            return copies.swap(0, loaded);
        }
        // A slower tier would hold a stripe up.
        let equals = copies.iter().take_while(|copy| fit(copy) && copy.device().tier() == first.device().tier());
        let devices: Vec<_> = equals.map(|copy| copy.device().id()).collect();
        if devices.len() < 2 {
            return;
        }
        let policy = first.volume().and_then(|id| Some(self.cluster.volume(id)?.policy().transfers.local_reads));
        let large = range.len() >= LARGE_BYTES as usize;
        let read = laas::Read { stream, copies: &devices, tier: first.device().tier(), offset: range.start, large };
        let count = self.devices.in_use().len();
        let mut scheduler = self.laas.lock();
        let choice = scheduler.choose(read, count, policy.unwrap_or(LocalReads::Adaptive), Instant::now());
        metrics::LAAS_STREAMS.with_label_values(metrics::NO_LABELS).set(scheduler.load() as i64);
        metrics::LAAS_CHOICES.with_label_values(&[if choice.striped { "striped" } else { "steered" }]).inc();
        if last {
            scheduler.end_stream(stream);
        }
        copies.swap(0, choice.index);
    }

    /// Has each stripe of `span` loaded from the copy that should serve it.
    fn load(&self, copies: &[BlockCopy], stream: u64, span: Span) {
        let unit = if copies.len() > 1 { stripe_bytes(copies[0].device().tier()) } else { STRIPE_BYTES };
        for range in cut(span, unit) {
            let start = range.start - range.start % unit;
            let stripe = start..(start + unit).min(copies[0].end()).max(range.end);
            let in_turn = self.choosing.lock();
            let mut copies = copies.to_vec();
            self.put_best_first(&mut copies, Some(stream), stripe.clone());
            let (mut laas, device, now) = (self.laas.lock(), copies[0].device().id(), Instant::now());
            if laas.loader(stream, (span.block, start)) == Some(device) || copies[0].is_resident(stripe.clone()) {
                continue;
            }
            laas.handle_loading(stream, (span.block, start), device, now);
            laas.handle_queued(stream, device, stripe.len() as u64, now);
            drop((laas, in_turn));
            copies[0].load(stripe);
        }
    }

    /// Says whether the copies here had all of `span`.
    pub(super) fn read(&self, stream: u64, span: Span, out: &mut [u8]) -> bool {
        let read = |copy: &BlockCopy, offset: u32, out: &mut [u8]| {
            let whole = copy.read(offset, out).is_ok();
            self.laas.lock().handle_read(stream, copy.device().id(), out.len() as u64);
            whole
        };
        let copies = self.whole_copies(span);
        match &*copies {
            [] => false,
            [copy] => read(copy, span.offset, out),
            _ => cut(span, STRIPE_BYTES).all(|range| {
                let mut copies = copies.clone();
                self.put_best_first(&mut copies, Some(stream), range.clone());
                let out = &mut out[(range.start - span.offset) as usize..][..range.len()];
                if range.len() >= LARGE_BYTES as usize {
                    copies[0].load(range.clone());
                }
                copies.iter().any(|copy| read(copy, range.start, out))
            }),
        }
    }

    /// Reads ahead in a block that the devices `holding` have.
    pub(super) fn prefetch(self: &Arc<Self>, stream: u64, span: Span, holding: &[Arc<Device>]) {
        if holding.len() == 1 && holding[0].tier() != Tier::Hdd {
            // The kernel reads ahead there.
            self.laas.lock().handle_queued(stream, holding[0].id(), span.len.into(), Instant::now());
        } else if self.loaders.waiting() < MAX_WAITING_LOADS {
            let this = self.clone();
            self.loaders.submit(move || {
                let copies = this.whole_copies(span);
                if needs_loading(&copies) {
                    this.load(&copies, stream, span);
                }
            });
        }
    }

    pub(super) fn end_stream(&self, stream: u64) {
        self.laas.lock().end_stream(stream);
    }
}
