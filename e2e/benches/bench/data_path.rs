//! What the benchmarks of the data path's algorithms have in common.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use drover_e2e::bench::seconds;
use drover_e2e::{Cluster, KIB, files};

/// The manifest of the pool `default`. `spec` is YAML on one line.
pub fn pool(spec: &str) -> String {
    format!(
        "apiVersion: storage.drover.dev/v1alpha1\nkind: StoragePool\nmetadata: {{name: default}}\nspec: {{{spec}}}\n"
    )
}

/// Makes a volume with a policy of its own, of the same name. No budget pays for extra copies, which would blur what
/// is measured.
pub fn volume(cluster: &Cluster, name: &str, spec: &str) {
    set_policy(cluster, name, spec);
    cluster.create_volume(name, "100Gi", name);
}

/// Returns when every agent has had a heartbeat in which to learn of it.
pub fn set_policy(cluster: &Cluster, name: &str, spec: &str) {
    cluster.policy(name, &format!("budget: '', trash: 0, {spec}"));
    std::thread::sleep(std::time::Duration::from_millis(1500));
}

/// Reads the first `len` bytes of [`files::content`] past the mount's page cache, and checks them.
pub fn read(path: &Path, seed: u64, len: u64) {
    read_part(path, seed, 0, len);
}

/// The same for a file that holds that content from `start` on.
pub fn read_part(path: &Path, seed: u64, start: u64, len: u64) {
    const STEP: u64 = 512 * KIB;
    let mut file = File::options().read(true).custom_flags(libc::O_DIRECT).open(path).unwrap();
    let (mut seen, mut expected) = (vec![0; STEP as usize], vec![0; STEP as usize]);
    for offset in (0..len).step_by(STEP as usize) {
        let count = STEP.min(len - offset) as usize;
        file.read_exact(&mut seen[..count]).unwrap();
        files::fill(seed, start + offset, &mut expected[..count]);
        assert!(seen[..count] == expected[..count], "{} has wrong bytes after {offset}", path.display());
    }
}

/// Leaves nothing of a node's blocks in its agent or in the page cache, and the rest of the machine as it is.
pub fn go_cold(cluster: &Cluster, node: usize) {
    cluster.kill(node);
    for (path, _) in files::walk(&cluster.disks(node)).iter().filter(|(_, metadata)| metadata.is_file()) {
        let Ok(file) = File::open(path) else { continue };
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
    cluster.wait_ready(node);
    // The first call waits for the mount to be taken over.
    files::names(cluster.home(node).join("mnt")).iter().for_each(|name| drop(files::names(cluster.volume(node, name))));
}

/// How long it takes to do `work` for 0 to `count`, all at once.
pub fn together(count: u64, work: impl Fn(u64) + Sync) -> f64 {
    let work = &work;
    seconds(|| std::thread::scope(|scope| (0..count).for_each(|index| drop(scope.spawn(move || work(index))))))
}
