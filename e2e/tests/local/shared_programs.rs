//! Real programs that use the same files from several nodes at once.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};

use drover_e2e::{Cluster, CommandExt, Process, Signal, files};

use crate::programs::git;

const PARTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/local/shared_programs.py");

/// One of the functions in `shared_programs.py`.
fn part(name: &str, path: impl AsRef<Path>, numbers: &[usize]) -> Command {
    let mut python = Command::new("python3");
    python.arg(PARTS).arg(name).arg(path.as_ref()).args(numbers.iter().map(usize::to_string));
    python
}

/// Starts a program, and waits for its first line, which it returns with the rest.
fn start(
    cluster: &Cluster,
    command: &mut Command,
    input: &str,
) -> (Process, String, impl Iterator<Item = String> + use<>) {
    let mut process = cluster.scratch().spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    process.child.stdin.as_ref().unwrap().write_all(input.as_bytes()).unwrap();
    let mut lines = BufReader::new(process.child.stdout.take().unwrap()).lines().map(Result::unwrap);
    (process, lines.next().expect("a first line"), lines)
}

#[test]
fn h5py_readers_on_two_nodes_follow_a_writer_in_swmr_mode() {
    let cluster = Cluster::start();
    let [a, b, c] = cluster.mounts().map(|mount| mount.join("rows.h5"));
    let (mut writer, ..) = start(&cluster, &mut part("swmr_write", a, &[]), "");
    let readers = [b, c].map(|path| start(&cluster, &mut part("swmr_read", path, &[]), ""));
    drop(writer.child.stdin.take());
    for (mut reader, _, mut lines) in readers {
        assert!(reader.wait().success());
        assert!(lines.next().unwrap().parse::<u32>().unwrap() > 1, "it saw the file only when that was whole");
    }
    assert!(writer.wait().success());
}

fn three_nodes_fill_one_array(kind: &str) {
    let cluster = Cluster::start();
    let run = |step: &str, node, numbers: &[usize]| {
        part(&format!("{kind}_{step}"), cluster.mount(node).join("array"), numbers).succeeds()
    };
    run("create", 1, &[]);
    cluster.on_each_node(|node| run("fill", node, &[node - 1, 3]));
    run("check", 2, &[]);
}

#[test]
fn three_nodes_fill_the_rows_and_columns_of_one_numpy_memmap() {
    three_nodes_fill_one_array("memmap");
}

#[test]
fn three_nodes_fill_the_chunks_of_one_zarr_array() {
    three_nodes_fill_one_array("zarr");
}

fn sqlite(cluster: &Cluster, node: usize) -> Command {
    let mut sqlite = Command::new("sqlite3");
    sqlite.arg("-bail").arg(cluster.mount(node).join("db"));
    sqlite
}

#[test]
fn sqlite_in_either_mode_keeps_every_commit_of_three_nodes() {
    let cluster = Cluster::start();
    sqlite(&cluster, 1).arg("CREATE TABLE rows(n INTEGER PRIMARY KEY, body)").succeeds();
    for (mode, rows) in [("wal", 90), ("delete", 180)] {
        assert_eq!(sqlite(&cluster, 1).arg(format!("PRAGMA journal_mode = {mode}")).succeeds().trim(), mode);
        cluster.on_each_node(|node| part("sqlite_insert", cluster.mount(node).join("db"), &[6, 5]).succeeds());
        let said = sqlite(&cluster, 2).arg("PRAGMA integrity_check; SELECT count(*) FROM rows").succeeds();
        assert_eq!(said, format!("ok\n{rows}\n"));
    }
}

#[test]
fn a_wal_database_is_locked_for_other_nodes_until_its_users_on_one_are_gone() {
    let cluster = Cluster::start();
    let first = "PRAGMA journal_mode = WAL;\nCREATE TABLE rows(n); INSERT INTO rows VALUES (1); SELECT 'done';\n";
    let (mut old, _, mut lines) = start(&cluster, &mut sqlite(&cluster, 1), first);
    assert_eq!(lines.next().unwrap(), "done");
    sqlite(&cluster, 1).arg("INSERT INTO rows VALUES (2)").succeeds();
    assert!(sqlite(&cluster, 2).arg("SELECT * FROM rows").fails().contains("database is locked"));
    old.signal(Signal::KILL);
    old.wait();
    assert_eq!(sqlite(&cluster, 2).args([".timeout 60000", "SELECT sum(n) FROM rows"]).succeeds(), "3\n");
}

#[test]
fn lmdb_users_on_three_nodes_take_turns() {
    let cluster = Cluster::start();
    let counts = cluster.on_each_node(|node| part("lmdb_count", cluster.mount(node).join("db"), &[5, 10]).succeeds());
    let mut counts: Vec<u32> = counts.concat().lines().map(|line| line.parse().unwrap()).collect();
    counts.sort();
    assert_eq!(counts, (1..=15).map(|turn| 10 * turn).collect::<Vec<_>>());
}

#[test]
fn uv_on_three_nodes_links_one_cache_into_their_environments() {
    const MODULES: usize = 600;
    let cluster = Cluster::start();
    let wheel = cluster.scratch().path().join("made-1-py3-none-any.whl");
    part("wheel", &wheel, &[MODULES]).succeeds();
    let install = |node: usize, name: &str| {
        let (mut uv, mount) = (Command::new("uv"), cluster.mount(node));
        uv.args([
            "pip",
            "install",
            "--offline",
            "--no-config",
            "--no-index",
            "--python=python3",
            "--link-mode=hardlink",
        ]);
        uv.arg("--cache-dir").arg(mount.join("cache")).arg("--target").arg(mount.join(format!("{name}-{node}")));
        uv.arg(&wheel).succeeds()
    };
    for name in ["cold", "warm"] {
        cluster.on_each_node(|node| install(node, name));
    }
    let links = fs::metadata(cluster.mount(2).join("warm-1/made/module_7.py")).unwrap().nlink();
    assert!(links >= 4, "{links} links");
    for name in ["cold-1", "cold-3", "warm-2"] {
        assert_eq!(files::names(cluster.mount(3).join(name).join("made")).len(), MODULES);
        files::assert_same_tree(&cluster.mount(1).join(name).join("made"), &cluster.mount(2).join("warm-3/made"));
    }
}

#[test]
fn git_takes_commits_from_three_nodes_in_one_repository() {
    const COMMITS: usize = 8;
    let cluster = Cluster::start();
    let repository = |node| cluster.mount(node).join("repository");
    git(&cluster.mount(1), &["init", "-q", "repository"]);
    git(&repository(1), &["commit", "-q", "--allow-empty", "-m", "first"]);
    cluster.nodes().for_each(|node| _ = git(&repository(node), &["worktree", "add", "-q", &format!("../tree-{node}")]));
    cluster.on_each_node(|node| {
        let tree = cluster.mount(node).join(format!("tree-{node}"));
        for number in 0..COMMITS {
            // The nodes write the same objects, and some of their own.
            fs::write(tree.join(format!("same-{number}")), files::content(number as u64, 20_000)).unwrap();
            fs::write(tree.join(format!("own-{node}")), number.to_string()).unwrap();
            git(&tree, &["add", "."]);
            git(&tree, &["commit", "-qm", "more"]);
        }
    });
    git(&repository(2), &["merge", "-q", "-m", "all", "tree-1", "tree-2", "tree-3"]);
    assert_eq!(git(&repository(3), &["rev-list", "--count", "HEAD"]).trim(), (3 * COMMITS + 2).to_string());
    assert_eq!(git(&repository(1), &["fsck", "--full", "--strict", "--no-dangling"]), "");
}

#[test]
fn overlays_on_three_nodes_keep_their_upper_layers_in_one_volume() {
    const BUILD: &str =
        "mv a/moved b/; rm a/removed; echo more >>a/changed; rm -r gone; mkdir gone; echo new >gone/new";
    let cluster = Cluster::start();
    let shell = |dir: &Path, script: &str| Command::new("sh").args(["-e", "-c", script]).current_dir(dir).succeeds();
    let lower = "mkdir -p a b gone; for name in a/moved a/removed a/changed gone/old; do echo $name >$name; done";
    let expected = cluster.scratch().directory("expected");
    fs::create_dir(cluster.mount(1).join("lower")).unwrap();
    shell(&cluster.mount(1).join("lower"), lower);
    shell(&expected, &format!("{lower}; {BUILD}"));
    let with_overlay = |node: usize, layer: usize, work: &dyn Fn(&Path)| {
        let (mount, merged) = (cluster.mount(node), cluster.scratch().directory(&format!("merged-{node}-{layer}")));
        let options = format!("lowerdir=lower,upperdir=upper-{layer},workdir=work-{layer}");
        shell(&mount, &format!("mkdir -p upper-{layer} work-{layer}"));
        Command::new("mount")
            .args(["-t", "overlay", "overlay", "-o", &options])
            .arg(&merged)
            .current_dir(mount)
            .succeeds();
        work(&merged);
        files::assert_same_tree(&merged, &expected);
        Command::new("umount").arg(merged).succeeds();
    };
    cluster.on_each_node(|node| with_overlay(node, node, &|merged| _ = shell(merged, BUILD)));
    cluster.on_each_node(|node| with_overlay(node, node % 3 + 1, &|_| {}));
}
