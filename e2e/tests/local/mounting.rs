//! Mounts where the host offers less: no root, or a kernel that cannot send a request again.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::chown;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use drover_e2e::sys::apart;
use drover_e2e::{Cluster, CommandExt, Member, Scratch, Signal, drover_binary, wait_until};

const NOBODY: u32 = 65534;

#[test]
fn an_ordinary_user_can_run_a_cluster() {
    let scratch = Scratch::default();
    let home = scratch.directory("home");
    chown(&home, Some(NOBODY), Some(NOBODY)).unwrap();
    fs::copy(drover_binary(), home.join("drover")).unwrap();
    let as_user = r#"
        ./drover up --dir cluster --nodes 2 >up.log 2>&1 &
        until grep -q ^ready up.log; do kill -0 $! || { cat up.log >&2; exit 1; }; sleep 0.2; done
        echo hello >cluster/node-1/mnt/default/file
        cat cluster/node-2/mnt/default/file
        kill $! && wait $!
        grep -c "$PWD/cluster" /proc/self/mounts || true"#;
    // Distributions let everyone open /dev/fuse. A test machine may not, so this namespace gets its own.
    let as_root = r#"
        mkdir dev && mount -t tmpfs none dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
        exec setpriv --reuid "$1" --regid "$1" --clear-groups sh -ec "$2""#;
    let mut command = Command::new("timeout");
    command.args(["-s", "KILL", "120", "unshare", "--mount", "sh", "-ec", as_root, "sh", &NOBODY.to_string(), as_user]);
    assert_eq!(command.current_dir(&home).succeeds(), "hello\n0\n");
}

/// Appends numbered lines on node 1 while `disturb` is done to it. Returns the lines that got an error.
fn append_through(cluster: &Cluster, disturb: impl Fn()) -> Vec<u64> {
    let ([a, b], lines, done) = (cluster.mounts(), AtomicU64::new(0), AtomicBool::new(false));
    let program = || {
        let mut log = File::options().append(true).create(true).open(a.join("log")).unwrap();
        let mut failed = Vec::new();
        for line in (0..1_000_000).take_while(|_| !done.load(Relaxed)) {
            // Most of the time is then spent inside a request.
            if let Err(error) = log.write_all(format!("{line}\n").as_bytes()).and_then(|()| log.sync_all()) {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                failed.push(line);
            }
            lines.store(line + 1, Relaxed);
        }
        failed
    };
    let failed = thread::scope(|scope| {
        let program = scope.spawn(|| apart(program));
        for round in 0..=4 {
            let before = lines.load(Relaxed);
            wait_until("progress", || lines.load(Relaxed) > before + 3 || program.is_finished());
            if round < 4 {
                disturb();
            }
        }
        done.store(true, Relaxed);
        program.join().unwrap()
    });
    let log = fs::read_to_string(b.join("log")).unwrap();
    let kept = log.lines().map(|line| line.parse().unwrap()).filter(|line| !failed.contains(line));
    assert!(kept.eq((0..lines.into_inner()).filter(|line| !failed.contains(line))), "a line was lost or repeated");
    failed
}

#[test]
fn without_resend_an_upgrade_is_only_a_pause() {
    let cluster = Cluster::builder().agent_args(&["--no-fuse-resend"]).start();
    assert_eq!(append_through(&cluster, || cluster.end(1, Signal::TERM)).len(), 0);
}

#[test]
fn without_resend_a_crash_fails_only_the_call_in_flight() {
    let cluster = Cluster::builder().agent_args(&["--no-fuse-resend"]).start();
    assert!(append_through(&cluster, || cluster.kill(1)).len() <= 4);
}

#[test]
fn without_resend_a_kill_just_as_a_request_is_read_fails_that_call() {
    let builder = Cluster::builder().nodes(1).lifetime(std::time::Duration::from_secs(180));
    let cluster = builder.agent_args(&["--no-fuse-resend"]).start();
    let (missing, trace) = (cluster.mount(1).join("missing"), cluster.scratch().path().join("trace"));
    // It holds the agent's thread on its way out of the read.
    let mut strace = Command::new("strace");
    strace.args(["-qq", "-f", "-P", "/dev/fuse", "-e", "trace=read,readv", "-e", "inject=read,readv:delay_exit=3s"]);
    let _strace = cluster.scratch().spawn(strace.arg("-o").arg(&trace).arg(format!("--attach={}", cluster.pid(1))));
    let error = thread::scope(|scope| {
        let mut errors = (0..100_000_000).map(|_| fs::metadata(&missing).unwrap_err());
        let caller = scope.spawn(|| apart(move || errors.find(|error| error.raw_os_error() != Some(libc::ENOENT))));
        wait_until("a read to be held", || fs::read_to_string(&trace).is_ok_and(|calls| calls.contains("DELAYED")));
        cluster.kill(1);
        wait_until("the call to end", || caller.is_finished());
        caller.join().unwrap()
    });
    assert_eq!(error.unwrap().raw_os_error(), Some(libc::EIO));
}

#[test]
fn a_lookup_that_times_out_leaves_the_mounts_below_its_name() {
    let cluster = Cluster::builder().agent_args(&["--io-timeout=2"]).start();
    let [a, b] = cluster.mounts();
    let (inner, file) = (a.join("dir/inner"), a.join("dir/inner/file"));
    fs::create_dir_all(&inner).unwrap();
    Command::new("mount").args(["-t", "tmpfs", "none"]).arg(&inner).succeeds();
    fs::write(&file, "below").unwrap();
    // The node must ask again for what another has changed.
    fs::write(b.join("other"), "").unwrap();

    cluster.take_down(Member::Operator);
    wait_until("a lookup to fail", || fs::metadata(&file).is_err());
    cluster.bring_up(Member::Operator);
    wait_until("the volume to answer", || fs::metadata(&inner).is_ok());
    assert_eq!(fs::read_to_string(&file).unwrap(), "below");
    Command::new("umount").arg(&inner).succeeds();
}
