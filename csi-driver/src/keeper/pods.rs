//! Tells which pod a thread belongs to.

use std::fs::File;
use std::io::Read;

use drover_model::PodId;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// How pods show on a node.
#[derive(Clone, Copy, Debug, Default)]
pub enum Pods {
    /// The kubelet names each pod's control group after its UID. No process can choose its own.
    #[default]
    ByControlGroup,
    /// In a local cluster, `drover run` sets a variable.
    ByVariable,
}

impl Pods {
    pub(super) fn of_thread(self, thread: u32) -> Option<PodId> {
        let (name, parse): (_, fn(&str) -> _) = match self {
            Self::ByControlGroup => ("cgroup", in_control_groups),
            Self::ByVariable => ("environ", in_environment),
        };
        let mut bytes = Vec::new();
        File::open(format!("/proc/{thread}/{name}")).ok()?.take(MAX_FILE_BYTES).read_to_end(&mut bytes).ok()?;
        parse(&String::from_utf8_lossy(&bytes))
    }
}

/// A pod that has groups of its own below its container's may name them as it likes, so the first one counts.
fn in_control_groups(text: &str) -> Option<PodId> {
    text.split(['/', '\n', '.', ':']).find_map(|group| PodId::of_uid(group.rsplit_once("pod")?.1))
}

fn in_environment(text: &str) -> Option<PodId> {
    text.split('\0').find_map(|entry| entry.strip_prefix(PodId::VARIABLE)?.strip_prefix('=')?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_is_found_under_each_of_the_kubelets_drivers() {
        let uid = "2c48913c-b29f-11e7-9350-020968147796";
        let (slice, other) = (uid.replace('-', "_"), uid.replace('2', "3"));
        for groups in [
            format!("0::/kubepods/burstable/pod{uid}/9bca8d63\n"),
            format!(
                "0::/../../kubepods-besteffort.slice/kubepods-besteffort-pod{slice}.slice/cri-containerd-1.scope\n"
            ),
            format!("3:rdma:/\n2:memory:/system.slice/kubepods-pod{slice}.slice:cri-containerd:9b\n"),
            format!("0::/../../pod{uid}/9bca8d63/kubepods/pod{other}/1\n"),
        ] {
            assert_eq!(
                in_control_groups(&groups),
                Some(PodId(0x2c48_913c_b29f_11e7 ^ 0x9350_0209_6814_7796)),
                "{groups}"
            );
        }
        assert_eq!(in_control_groups("0::/user.slice/podman-12.scope\n"), None);
        assert_eq!(in_environment("XDROVER_POD=1\0DROVER_PODS=2\0DROVER_POD=1f\0"), Some(PodId(31)));
    }
}
