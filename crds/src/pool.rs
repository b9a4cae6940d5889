//! StoragePool: which directories on which nodes hold data.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Component, Path, PathBuf};

use drover_model::{DeviceSpec, Dispatch, Network, Pool};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::rules::{self, ABSOLUTE_DEVICE_PATH, Invalid, field_rule, rule};
use crate::values::{Quantity, TierName};

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "storage.drover.dev",
    version = "v1alpha1",
    kind = "StoragePool",
    category = "drover",
    status = "StoragePoolStatus",
    derive = "PartialEq",
    doc = "Which directories on which nodes hold data.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Nodes", type_ = "integer", json_path = ".status.nodes"),
    printcolumn(name = "Up", type_ = "integer", json_path = ".status.nodesUp"),
    printcolumn(name = "Domains", type_ = "integer", json_path = ".status.failureDomains"),
    printcolumn(name = "Capacity", type_ = "string", json_path = ".status.capacity"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.used"),
    printcolumn(name = "Free", type_ = "string", json_path = ".status.free"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct StoragePoolSpec {
    /// The labels that a node must have to be a member. Empty selects every node that runs an agent.
    #[serde(default)]
    pub node_selector: BTreeMap<String, String>,
    /// The directories that each member offers. Data is moved off one that is taken out of this list.
    #[schemars(length(min = 1, max = 128), extend("x-kubernetes-list-type" = "map"))]
    #[schemars(extend("x-kubernetes-list-map-keys" = ["path"]))]
    pub devices: Vec<PoolDevice>,
    /// The node label that names a failure domain. A node without the label is a domain of its own.
    #[serde(default = "zone_label")]
    #[schemars(length(max = 317))]
    pub failure_domain_key: String,
    /// Networks between the members. Several give a remote read several paths to choose from. With none, the
    /// nodes' main addresses are the one network.
    #[serde(default)]
    #[schemars(length(max = 8))]
    pub networks: Vec<PoolNetwork>,
    /// The order of requests on devices of tier HDD. `Bulk` serves one stream's at a time, which saves seeks.
    #[serde(default)]
    pub dispatch: DispatchName,
    /// Lets copies on spot and other short-lived nodes count. Otherwise such nodes only cache what is read.
    #[serde(default)]
    pub trust_short_lived_nodes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DispatchName {
    #[default]
    Bulk,
    #[serde(rename = "FIFO")]
    Fifo,
}

fn zone_label() -> String {
    "topology.kubernetes.io/zone".into()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(!deny_unknown_fields, extend("x-kubernetes-validations" = [
    field_rule("path", ABSOLUTE_DEVICE_PATH, "must be an absolute path"),
    field_rule("path", "!self.path.matches('(^|/)[.][.](/|$)|^[/.]*$')", "must name a directory below the root, without '..'"),
]))]
pub struct PoolDevice {
    /// A directory on the disk to use. A pattern such as `/mnt/disks/*` stands for each disk mounted where it matches.
    #[schemars(length(min = 1, max = 1024))]
    pub path: String,
    /// The labels that a member must have to offer it. Every member does when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
    /// Says that the directory is meant to be on the node's root disk. Otherwise one there may be taken for a disk
    /// that is not mounted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub root_disk: Option<bool>,
    /// Detected from the disk when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tier: Option<TierName>,
    /// The most that Drover stores there, such as `2Ti`. All of the filesystem when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Quantity", extend("x-kubernetes-validations" = [
        rule(POSITIVE_QUANTITY, "must be a quantity above 0, such as 500Mi, 10Gi or 2T"),
    ]))]
    pub capacity: Option<Quantity>,
}

/// Kubernetes has `isCIDR` only from 1.31 on. The conversion checks the address itself.
const CIDR: &str = "self.matches('^([0-9]{1,3}([.][0-9]{1,3}){3}/([12]?[0-9]|3[0-2])\
    |[0-9a-fA-F]*:[0-9a-fA-F:.]+/([0-9]{1,2}|1[01][0-9]|12[0-8]))$')";

/// With `== int`, Kubernetes 1.29 deems it too costly for a list of devices.
pub(crate) const POSITIVE_QUANTITY: &str = "type(self) in [int] ? self > 0 : isQuantity(self)";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct PoolNetwork {
    /// The network's addresses, such as `10.1.0.0/16`.
    #[schemars(length(max = 64), extend("x-kubernetes-validations" = [
        rule(CIDR, "must be a network such as 10.1.0.0/16"),
    ]))]
    pub cidr: String,
    /// Of each node's link to it, in bits a second, such as `10G`. Measured when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Quantity", extend("x-kubernetes-validations" = [
        rule(POSITIVE_QUANTITY, "must be a quantity of bits a second above 0, such as 10G"),
    ]))]
    pub link_speed: Option<Quantity>,
    /// Between one failure domain and the others, in bits a second. Measured when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Quantity", extend("x-kubernetes-validations" = [
        rule(POSITIVE_QUANTITY, "must be a quantity of bits a second above 0, such as 10G"),
    ]))]
    pub uplink_speed: Option<Quantity>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StoragePoolStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// `Ready`: it can take data. `Degraded`: a member or a device is out of use.
    pub conditions: Vec<Condition>,
    /// Members, up or down.
    pub nodes: i64,
    /// Members whose agent reports.
    pub nodes_up: i64,
    /// How many failure domains the members are in.
    pub failure_domains: i64,
    /// Of all devices together, before replication.
    pub capacity: String,
    /// What copies take.
    pub used: String,
    /// What new copies may still take.
    pub free: String,
    /// What puts no data at risk, and may yet not be what was meant, such as a tier that could not be detected.
    pub warnings: Vec<String>,
}

impl StoragePool {
    pub fn to_model(&self) -> Result<Pool, Invalid> {
        let spec = &self.spec;
        rules::check::<Self>(spec)?;
        let mut devices: Vec<DeviceSpec> = Vec::new();
        for (index, device) in spec.devices.iter().enumerate() {
            let path: PathBuf =
                Path::new(&device.path).components().filter(|part| *part != Component::CurDir).collect();
            let field = |name: &str| format!("spec.devices[{index}].{name}");
            let capacity = device.capacity.as_ref().map(|size| size.parse_positive(&field("capacity")));
            let new = DeviceSpec {
                path,
                tier: device.tier.map(Into::into),
                capacity_bytes: capacity.transpose()?,
                node_selector: device.node_selector.clone().unwrap_or_default(),
                root_disk: device.root_disk.unwrap_or_default(),
            };
            if let Some(flaw) = new.flaw() {
                return Err(Invalid::new(field("path"), format!("{:?} is no valid pattern: {flaw}", device.path)));
            }
            if let Some(other) = devices.iter().find(|other| overlap(other, &new)) {
                return Err(Invalid::new(
                    field("path"),
                    format!("{:?} overlaps the device {:?}", device.path, other.path),
                ));
            }
            devices.push(new);
        }
        let networks = spec.networks.iter().enumerate().map(|(index, network)| network.to_model(index));
        Ok(Pool {
            node_selector: spec.node_selector.clone(),
            devices,
            failure_domain_key: spec.failure_domain_key.clone(),
            networks: networks.collect::<Result<_, _>>()?,
            dispatch: match spec.dispatch {
                DispatchName::Bulk => Dispatch::Bulk,
                DispatchName::Fifo => Dispatch::Fifo,
            },
            trust_short_lived_nodes: spec.trust_short_lived_nodes,
        })
    }
}

/// Whether one node could have both, with one inside the other. A path that a pattern matches only refines it.
fn overlap(a: &DeviceSpec, b: &DeviceSpec) -> bool {
    let apart = a.node_selector.iter().any(|(key, value)| b.node_selector.get(key).is_some_and(|other| other != value));
    let holds = |outer: &DeviceSpec, inner: &DeviceSpec| {
        let depth = outer.path.components().count();
        let head: PathBuf = inner.path.components().take(depth).collect();
        let meets = outer.covers(&head) || DeviceSpec { path: head, ..DeviceSpec::default() }.covers(&outer.path);
        meets && depth < inner.path.components().count()
    };
    !apart && (a.path == b.path || holds(a, b) || holds(b, a))
}

impl PoolNetwork {
    fn to_model(&self, index: usize) -> Result<Network, Invalid> {
        let parse = |(address, bits): (&str, &str)| Some((address.parse::<IpAddr>().ok()?, bits.parse::<u8>().ok()?));
        let (address, prefix_len) = self.cidr.split_once('/').and_then(parse).ok_or_else(|| {
            Invalid::new(format!("spec.networks[{index}].cidr"), "must be a network such as 10.1.0.0/16")
        })?;
        let speed = |name: &str, speed: &Option<Quantity>| {
            speed.as_ref().map(|speed| speed.parse_positive(&format!("spec.networks[{index}].{name}"))).transpose()
        };
        Ok(Network {
            address,
            prefix_len,
            link_bits_per_second: speed("linkSpeed", &self.link_speed)?,
            uplink_bits_per_second: speed("uplinkSpeed", &self.uplink_speed)?,
        })
    }
}
