//! `drover up`: starting, stopping, crashing, and saying what is wrong.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use drover_e2e::files::{self, mounts_below};
use drover_e2e::{Cluster, CommandExt, MIB, Member, Scratch, Signal, Topology, drover_binary, signal, wait_until};

/// The one line that a failure prints.
#[track_caller]
pub fn sentence(command: &mut Command) -> String {
    let message = command.fails();
    assert!(message.starts_with("drover: ") && message.lines().count() == 1, "{message}");
    message
}

#[test]
fn up_mounts_an_empty_volume_on_each_node_and_its_suggestions_work() {
    let long = format!("a directory with spaces, it's {}", "very ".repeat(30));
    let cluster = Cluster::builder().directory(&long).start();
    assert_eq!(BTreeSet::from_iter(mounts_below(cluster.dir())), cluster.mounts::<3>().into());
    assert!(files::names(cluster.mount(2)).is_empty());
    assert_eq!(cluster.members().map(|member| cluster.pid(member)).collect::<BTreeSet<_>>().len(), 4);

    let printed = fs::read_to_string(cluster.scratch().path().join("up.log")).unwrap();
    let suggestions = printed.split_once("Try, in another terminal:\n").unwrap().1.split_once("\n\n").unwrap().0;
    let output = Command::new("sh").args(["-e", "-c", suggestions]).succeeds();
    assert!(output.starts_with("hello\nBLOCK") && output.contains("node-3"), "{output}");
}

#[test]
fn a_signal_unmounts_and_stops_everything_and_all_is_there_next_time() {
    let cluster = Cluster::start();
    cluster.policy("pair", "replicas: 2");
    cluster.create_volume("second", "1Gi", "pair");
    let addresses = || cluster.members().map(|member| cluster.address(member, "listen")).collect::<Vec<_>>();
    let first_addresses = addresses();
    for (seed, which) in [Signal::INT, Signal::TERM].into_iter().enumerate() {
        // Neither synced nor closed: stopping must flush it, and must not wait for it to be closed.
        let name = format!("file-{seed}");
        let open = files::try_write(&cluster.volume(1, "second").join(&name), seed as u64, 3 * MIB).unwrap();
        let pids: Vec<u32> = cluster.members().map(|member| cluster.pid(member)).collect();
        cluster.stop_with(which);
        drop(open);
        assert_eq!(mounts_below(cluster.dir()), [] as [&Path; 0]);
        assert!(pids.iter().all(|pid| !Path::new(&format!("/proc/{pid}")).exists()));
        assert!(files::names(cluster.home(1).join("mnt")).is_empty(), "a mount point would take writes");
        assert!(sentence(&mut cluster.drover(&["status"])).contains("is not running; start it with `drover up --dir"));

        // Node 1 stays away, so the file can come only from what it flushed to the others.
        fs::write(cluster.home(1).join("down"), "").unwrap();
        cluster.start_again();
        files::check(&cluster.volume(3, "second").join(&name), seed as u64, 3 * MIB);
        cluster.bring_up(1);
        wait_until("node 1's mounts", || mounts_below(&cluster.home(1)).len() == 2);
    }
    assert_eq!(addresses(), first_addresses);
    assert_eq!(cluster.json(&["volume", "list"])[1]["policy"], "pair");
}

#[test]
fn no_agent_stops_while_another_still_needs_it_for_a_copy() {
    let cluster = Cluster::builder().hosts(Topology::default()).start();
    cluster.network().shape(1, 20);
    let open = files::try_write(&cluster.mount(1).join("file"), 1, 3 * MIB).unwrap();
    cluster.stop_with(Signal::TERM);
    drop(open);
    fs::write(cluster.home(1).join("down"), "").unwrap();
    cluster.start_again();
    files::check(&cluster.mount(3).join("file"), 1, 3 * MIB);
}

#[test]
fn synced_files_survive_kill_9_of_everything() {
    let cluster = Cluster::start();
    let [a, b, c] = cluster.mounts();
    for round in 0..2 {
        fs::create_dir(a.join(format!("dir-{round}"))).unwrap();
        files::write_synced(&a.join(format!("dir-{round}/large")), round, 70 * MIB);
        files::write_synced(&b.join(format!("dir-{round}/small")), round, 100);
        cluster.crash();
        assert_eq!(mounts_below(cluster.dir()).len(), 3, "the dead mounts are left for the next start");
        cluster.start_again();
        assert_eq!(mounts_below(cluster.dir()).len(), 3);
        for earlier in 0..=round {
            files::check(&c.join(format!("dir-{earlier}/large")), earlier, 70 * MIB);
            files::check(&c.join(format!("dir-{earlier}/small")), earlier, 100);
        }
    }
    cluster.wait_healthy();
}

#[test]
fn children_end_with_their_supervisor_and_a_stale_pid_kills_no_stranger() {
    let cluster = Cluster::builder().nodes(1).start();
    cluster.pause(1);
    signal(cluster.supervisor_pid(), Signal::KILL);
    wait_until("the children to end", || cluster.members().all(|member| cluster.try_pid(member).is_none()));
    cluster.crash();
    let mut stranger = cluster.scratch().spawn(Command::new("sleep").arg("600"));
    fs::write(cluster.home(1).join("pid"), stranger.pid().to_string()).unwrap();
    cluster.start_again();
    assert!(!stranger.has_ended());
    files::write_synced(&cluster.mount(1).join("file"), 1, 10);
}

#[test]
fn one_directory_has_one_supervisor() {
    let cluster = Cluster::builder().nodes(1).start();
    assert!(sentence(&mut cluster.up()).contains("another `drover up` is running"));
    files::write_synced(&cluster.mount(1).join("unharmed"), 1, 10);
}

#[test]
fn a_port_in_use_gets_one_sentence() {
    let cluster = Cluster::builder().nodes(1).start();
    cluster.stop();
    for (member, purpose) in [(Member::Operator, "listen"), (Member::Agent(1), "listen"), (Member::Agent(1), "metrics")]
    {
        let address = cluster.address(member, purpose);
        let _holder = TcpListener::bind(address).unwrap();
        let message = sentence(&mut cluster.up());
        assert!(message.contains(&address.to_string()) && message.contains("the port is in use"), "{message}");
        assert!(cluster.members().all(|member| cluster.try_pid(member).is_none()));
    }
}

#[test]
fn a_host_that_cannot_mount_gets_one_sentence() {
    let scratch = Scratch::default();
    let up = |launcher: &[&str]| {
        let mut command = Command::new(launcher[0]);
        sentence(command.args(&launcher[1..]).arg(drover_binary()).arg("up").current_dir(scratch.path()))
    };
    let no_device = up(&["unshare", "--mount", "sh", "-c", r#"mount -t tmpfs none /dev && exec "$@""#, "sh"]);
    assert!(no_device.contains("/dev/fuse"), "{no_device}");
    let no_rights = up(&["setpriv", "--bounding-set", "-sys_admin", "--inh-caps", "-sys_admin"]);
    assert!(no_rights.contains("root"), "{no_rights}");
    assert!(files::names(scratch.path()).is_empty());
}

#[test]
fn a_child_that_cannot_start_is_reported_in_its_own_words() {
    let cluster = Cluster::builder().nodes(1).agent_args(&["--no-such-flag"]).prepare();
    assert!(sentence(&mut cluster.up()).contains("node-1 failed: unexpected argument '--no-such-flag'"));
}

#[test]
fn devices_of_another_cluster_stop_the_agent_and_are_left_alone() {
    let cluster = Cluster::builder().nodes(1).start();
    files::write_synced(&cluster.mount(1).join("file"), 1, MIB);
    cluster.stop();
    let kept = cluster.scratch().path().join("operator");
    fs::rename(cluster.home(Member::Operator), &kept).unwrap();
    let message = sentence(&mut cluster.up());
    assert!(message.contains("node-1 failed") && message.contains("cluster"), "{message}");

    fs::remove_dir_all(cluster.home(Member::Operator)).unwrap();
    fs::rename(kept, cluster.home(Member::Operator)).unwrap();
    cluster.start_again();
    files::check(&cluster.mount(1).join("file"), 1, MIB);
}
