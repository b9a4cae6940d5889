//! What agents and the operator's flow scheduler tell each other. All of it is advice: reads work without it.

use std::net::SocketAddr;

use drover_model::{Network, NodeId};
use serde::{Deserialize, Serialize};

/// The most interfaces, holders or ended flows in one call.
pub const MAX_ITEMS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LinkUse {
    pub network: Network,
    pub address: SocketAddr,
    /// What the interface's counters show beyond the scheduled reads.
    pub foreign_in_bytes_per_second: u64,
    pub foreign_out_bytes_per_second: u64,
    /// The most that the interface has lately carried in one direction.
    #[serde(default)]
    pub peak_bytes_per_second: u64,
    /// What scheduled reads have brought from other failure domains since the last report.
    #[serde(default)]
    pub crossed_bytes: u64,
}

/// Sent about once a second by each agent that has a link to other hosts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReportLinks {
    pub node: NodeId,
    pub domain: Option<String>,
    pub links: Vec<LinkUse>,
    /// Flows of this node that are over.
    pub ended: Vec<u64>,
}

/// Asks how to read `bytes` that all of `holders` have.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlanRead {
    /// Drawn at random by the reader, which asks again as the flow goes on.
    pub flow: u64,
    pub reader: NodeId,
    pub holders: Vec<NodeId>,
    pub bytes: u64,
    /// The bytes a second that the reader gets from addresses which have fallen well short of their plans.
    pub limits: Vec<(SocketAddr, f64)>,
    pub ended: Vec<u64>,
}

/// A share of a read. With no parts, the reader takes the nearest copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadPart {
    pub source: NodeId,
    pub address: SocketAddr,
    pub bytes_per_second: f64,
    /// The reader should leave most of the path to reads that are due sooner.
    #[serde(default)]
    pub yields: bool,
}
