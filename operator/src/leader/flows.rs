//! Hosts Mayflower's flow scheduler. It shares no lock with the planner, as readers wait only briefly for it.

use std::sync::LazyLock;
use std::time::Instant;

use drover_policy::mayflower::{Interface, Part, Read, Scheduler};
use drover_proto::flows::{LinkUse, MAX_ITEMS, PlanRead, ReadPart, ReportLinks};
use drover_proto::rpc::{CallError, ErrorCode};
use parking_lot::Mutex;
use prometheus::IntGauge;

static FLOWS: LazyLock<IntGauge> = LazyLock::new(|| {
    let help = "Large remote reads in flight, as the flow scheduler estimates.";
    prometheus::register_int_gauge!("drover_mayflower_flows", help).expect("a valid, unique metric")
});

pub struct Flows(Mutex<Scheduler>);

fn check_sizes(sizes: &[usize]) -> Result<(), CallError> {
    if sizes.iter().any(|&size| size > MAX_ITEMS) {
        return Err(CallError::new(ErrorCode::Invalid, format!("a list in the call has over {MAX_ITEMS} items")));
    }
    Ok(())
}

impl Flows {
    pub fn new(least_loaded: bool) -> Self {
        Self(Mutex::new(if least_loaded { Scheduler::least_loaded() } else { Scheduler::default() }))
    }

    /// How many nodes have a link whose speed is declared or measured, and how many report links at all.
    pub fn measured_nodes(&self) -> (usize, usize) {
        self.0.lock().measured_nodes(Instant::now())
    }

    pub fn report(&self, call: ReportLinks) -> Result<(), CallError> {
        check_sizes(&[call.links.len(), call.ended.len()])?;
        let interface = |link: LinkUse| Interface {
            network: link.network,
            address: link.address,
            foreign_in_bytes_per_second: link.foreign_in_bytes_per_second,
            foreign_out_bytes_per_second: link.foreign_out_bytes_per_second,
            peak_bytes_per_second: link.peak_bytes_per_second,
            crossed_bytes: link.crossed_bytes,
        };
        let (mut scheduler, now) = (self.0.lock(), Instant::now());
        scheduler.handle_report(call.node, call.domain, call.links.into_iter().map(interface).collect(), now);
        scheduler.handle_ended(&call.ended, now);
        FLOWS.set(scheduler.flows() as i64);
        Ok(())
    }

    pub fn plan(&self, call: PlanRead) -> Result<Vec<ReadPart>, CallError> {
        check_sizes(&[call.holders.len(), call.limits.len(), call.ended.len()])?;
        let (mut scheduler, now) = (self.0.lock(), Instant::now());
        scheduler.handle_ended(&call.ended, now);
        let PlanRead { flow, ref reader, ref holders, bytes, ref limits, .. } = call;
        let parts = scheduler.plan(Read { flow, reader, holders, bytes, limits }, now);
        let part =
            |Part { source, address, bytes_per_second, yields }| ReadPart { source, address, bytes_per_second, yields };
        Ok(parts.into_iter().map(part).collect())
    }
}
