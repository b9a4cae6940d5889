//! Test suites that others wrote: the crates `pjdfstest` and `fsx`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use drover_e2e::{Cluster, CommandExt, Disk, MIB};

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}

[settings]
naptime = 0.02
allow_remount = true

[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

const FSX: &str = "
[weights]
close_open = 1
read = 10
write = 10
mapread = 10
mapwrite = 10
invalidate = 1
truncate = 3
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 2
sendfile = 1
posix_fadvise = 1
copy_file_range = 2
";

#[test]
fn pjdfstest_passes_all_that_it_passes_on_ext4() {
    let cluster = Cluster::start();
    let (ext4, config) = (cluster.scratch().path().join("ext4"), cluster.scratch().path().join("pjdfstest.toml"));
    Disk::of(256 * MIB).mount(cluster.scratch(), &ext4);
    fs::write(&config, PJDFSTEST).unwrap();
    // The suite remounts read-only with `mount`, which would hand a FUSE mount to libfuse's helper, if the host has it.
    let shims = cluster.scratch().directory("shims");
    let shim = r#"printf '#!/bin/sh\nexec %s --internal-only "$@"\n' "$(command -v mount)" >mount; chmod +x mount"#;
    Command::new("sh").args(["-e", "-c", shim]).current_dir(&shims).succeeds();
    let search_path = format!("{}:{}", shims.display(), std::env::var("PATH").unwrap());
    let run = |root: &Path| {
        let mut suite = Command::new("pjdfstest");
        suite.arg("-c").arg(&config).arg("-p").arg(root).arg("-s").arg(cluster.scratch().directory("elsewhere"));
        let output = suite.env("NO_COLOR", "1").env("PATH", &search_path).feed(b"");
        let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(report.contains("Summary"), "{report}");
        let passed = report.lines().filter_map(|line| Some(line.strip_suffix(" ok")?.trim().to_owned()));
        (passed.collect::<BTreeSet<_>>(), report)
    };
    let ((expected, ext4_report), (passed, report)) = (run(&ext4), run(&cluster.mount(1)));
    assert!(expected.len() > 350, "the suite hardly ran on ext4:\n{ext4_report}");
    // It asks `pathconf` for the most links, which the C library knows only for filesystems on a list of its own, and
    // so skips this case on any FUSE mount. `posix::each_stated_limit_…` makes the same check.
    let cannot_run = report.contains("Cannot get value for LINK_MAX").then_some("link::link_count_max");
    let missed: Vec<_> = expected.difference(&passed).filter(|name| Some(name.as_str()) != cannot_run).collect();
    let details: Vec<&str> = report.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(missed.is_empty(), "{missed:?} pass only on ext4:\n{}", details.join("\n"));
    println!("pjdfstest passed {} on ext4 and {} on Drover", expected.len(), passed.len());
}

#[test]
fn fsx_runs_100_000_operations_clean() {
    let cluster = Cluster::start();
    let config = cluster.scratch().path().join("fsx.toml");
    // In the long run, mapped pages stay dirty while other calls go on. In the short one each is synced at once.
    for (seed, operations, stay_dirty) in [("1", "100000", true), ("2", "5000", false)] {
        fs::write(&config, format!("nomsyncafterwrite = {stay_dirty}\n{FSX}")).unwrap();
        let mut fsx = Command::new("fsx");
        fsx.args(["-N", operations, "-S", seed, "-f"]).arg(&config).arg("-P").arg(cluster.scratch().path());
        assert!(fsx.arg(cluster.mount(1).join(seed)).succeeds().contains("All operations completed A-OK!"));
        let [here, there] = cluster.mounts().map(|mount| fs::read(mount.join(seed)).unwrap());
        assert!(here == there, "another node reads other bytes");
    }
}
