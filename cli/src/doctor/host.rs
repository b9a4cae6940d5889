//! The checks of a local cluster, and of the host that it runs on.

use std::net::TcpListener;

use drover_csi::keeper::{Keeper, MountError};
use drover_proto::tls::{Identity, Role};

use super::{Check, certificate, kernel};
use crate::local::{Layout, Plan};
use crate::output::quoted;

pub fn checks(layout: &Layout) -> Vec<Check> {
    let mut checks = vec![kernel("this host", &rustix::system::uname().release().to_string_lossy()), fuse()];
    let start = format!("run `drover up --dir {}`", quoted(&layout.dir));
    match layout.read_plan() {
        Err(error) => {
            checks.push(Check::fail("cluster", format!("{error:#}"), "use the Drover that made it, or a later one"))
        }
        Ok(None) => checks.push(Check::warn("cluster", "the directory holds no cluster yet", start)),
        Ok(Some(plan)) => {
            if layout.is_running() {
                checks.push(Check::ok("ports", format!("the operator listens on {}", plan.operator.listen)));
            } else {
                checks.extend([Check::warn("cluster", "it is not running", start), ports(&plan)]);
            }
            for role in [Role::Admin, Role::Agent] {
                let dir = layout.identity(role);
                let cure = "stop the cluster, delete that directory, and start it: the operator issues a new one";
                checks.push(certificate(&quoted(&dir), Identity::load(&dir).map_err(Into::into), cure));
            }
        }
    }
    checks
}

fn fuse() -> Check {
    match Keeper::check_host() {
        Ok(()) => Check::ok("FUSE", "/dev/fuse is there, and this user may mount"),
        Err(MountError::NoDevice) => {
            Check::fail("FUSE", "/dev/fuse is missing", "run `modprobe fuse`, or pass the device to this container")
        }
        Err(MountError::NotPermitted) => {
            Check::fail("FUSE", "this user may not mount", "install the package fuse3, or run as root")
        }
        Err(error) => Check::fail("FUSE", error, "make /dev/fuse usable by this user"),
    }
}

fn ports(plan: &Plan) -> Check {
    let addresses = plan.nodes.iter().chain([&plan.operator]).flat_map(|process| [process.listen, process.metrics]);
    let taken: Vec<String> = addresses.filter(|at| TcpListener::bind(at).is_err()).map(|at| at.to_string()).collect();
    if taken.is_empty() {
        return Check::ok("ports", "all of the cluster's ports are free");
    }
    Check::fail(
        "ports",
        format!("cannot listen on {}", taken.join(", ")),
        "stop what holds them, or move the cluster with `drover up --port`",
    )
}
