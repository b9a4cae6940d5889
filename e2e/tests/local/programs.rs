//! Real programs, unchanged.

use std::fs;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use drover_e2e::{Cluster, CommandExt, Process, files, wait_for, wait_until};
use rustix::process::{Pid, Signal, kill_process};

pub fn git(dir: &Path, args: &[&str]) -> String {
    let mut git = Command::new("git");
    git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_SYSTEM", "/dev/null").current_dir(dir);
    git.args(["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "gc.auto=0"]).args(args).succeeds()
}

#[test]
fn git_clones_commits_and_collects_and_finds_nothing_wrong() {
    let cluster = Cluster::start();
    let origin = cluster.scratch().directory("origin");
    files::copy_real_tree(&origin);
    for args in [&["init", "-q"][..], &["add", "."], &["commit", "-qm", "first"]] {
        git(&origin, args);
    }
    git(&cluster.mount(1), &["clone", "-q", "--no-local", origin.to_str().unwrap(), "clone"]);
    let [a, b, c] = cluster.mounts().map(|mount| mount.join("clone"));
    assert_eq!(git(&a, &["status", "--porcelain"]), "");
    git(&b, &["mv", "linux", "moved"]);
    fs::write(b.join("moved/fuse.h"), "changed").unwrap();
    git(&b, &["commit", "-qam", "second"]);
    git(&c, &["gc", "-q", "--prune=now"]);
    for clone in [&a, &c] {
        assert_eq!(git(clone, &["fsck", "--full", "--strict"]), "");
        assert_eq!(git(clone, &["status", "--porcelain"]), "");
    }
    git(&a, &["checkout", "-q", "HEAD~"]);
    files::assert_same_tree(&b.join("linux"), &origin.join("linux"));
}

#[test]
fn sqlite_takes_writers_on_two_nodes_and_stays_whole() {
    const TRANSACTIONS: usize = 60;
    let cluster = Cluster::start();
    let sql = |node, statements: &str| {
        let mut sqlite = Command::new("sqlite3");
        let output = sqlite.args(["-bail", "-cmd", ".timeout 120000"]).arg(cluster.mount(node).join("db"));
        let output = output.feed(statements.as_bytes());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let tables = "CREATE TABLE rows(n INTEGER PRIMARY KEY, node, body); CREATE INDEX bodies ON rows(body);
        CREATE TABLE counter(n); INSERT INTO counter VALUES (0);";
    assert_eq!(sql(1, &format!("PRAGMA journal_mode = DELETE; {tables}")), "delete\n");
    let transaction = |node| {
        format!(
            "BEGIN IMMEDIATE; UPDATE counter SET n = n + 1;
             INSERT INTO rows SELECT n, {node}, randomblob(3000) FROM counter; COMMIT;
             BEGIN IMMEDIATE; DELETE FROM rows; ROLLBACK;\n"
        )
    };
    cluster
        .on_each_node(|node| if node < 3 { sql(node, &transaction(node).repeat(TRANSACTIONS)) } else { String::new() });
    let counts = sql(3, "SELECT n FROM counter; SELECT count(*) FROM rows GROUP BY node;");
    assert_eq!(counts, format!("{}\n{TRANSACTIONS}\n{TRANSACTIONS}\n", 2 * TRANSACTIONS));
    sql(2, "DELETE FROM rows WHERE n % 2; VACUUM;");
    assert_eq!(sql(1, "PRAGMA integrity_check; SELECT count(*) FROM rows;"), format!("ok\n{TRANSACTIONS}\n"));
}

/// Reached through a socket in the test's own directory, with no TCP port.
struct Postgres<'a> {
    cluster: &'a Cluster,
    programs: PathBuf,
    sockets: PathBuf,
}

impl<'a> Postgres<'a> {
    const USER: u32 = 65_534;

    fn new(cluster: &'a Cluster) -> Self {
        let versions = fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL, which `make tools` installs");
        let programs =
            versions.map(|version| version.unwrap().path().join("bin")).filter(|bin| bin.join("initdb").exists());
        let sockets = cluster.scratch().directory("sockets");
        chown(&sockets, Some(Self::USER), None).unwrap();
        Self { cluster, programs: programs.max().unwrap(), sockets }
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.env_clear().env("PGHOST", &self.sockets).env("PGDATABASE", "postgres");
        command.uid(Self::USER).gid(Self::USER).current_dir("/");
        command
    }

    fn start(&self, node: usize) -> Process {
        let log = self.cluster.scratch().path().join("postgres.log");
        let mut server = self.command("postgres");
        server.arg("-D").arg(self.cluster.mount(node).join("pg")).arg("-k").arg(&self.sockets);
        // Shared memory that is a file or a System V segment would outlive `kill -9`.
        server.args(["-c", "listen_addresses=", "-c", "dynamic_shared_memory_type=mmap"]);
        let mut server = self.cluster.scratch().spawn(server.stderr(fs::File::create(&log).unwrap()));
        wait_for("PostgreSQL to accept connections", || {
            let said = fs::read_to_string(&log).unwrap();
            assert!(!server.has_ended(), "{said}");
            self.command("pg_isready").feed(b"").status.success().then_some(()).ok_or(said)
        });
        server
    }

    fn query(&self, sql: &str) -> String {
        self.command("psql").args(["-XAtc", sql]).succeeds().trim().to_owned()
    }
}

#[test]
fn postgresql_recovers_on_another_node_after_kill_9() {
    let cluster = Cluster::start();
    let postgres = Postgres::new(&cluster);
    let [here, there] = cluster.mounts().map(|mount| mount.join("pg"));
    fs::create_dir(&here).unwrap();
    chown(&here, Some(Postgres::USER), Some(Postgres::USER)).unwrap();
    postgres.command("initdb").args(["--data-checksums", "--auth=trust", "-D"]).arg(&here).succeeds();
    let mut server = postgres.start(1);
    postgres.command("pgbench").args(["--initialize", "--quiet"]).succeeds();
    let mut pgbench = postgres.command("pgbench");
    let mut load = cluster.scratch().spawn(pgbench.args(["-c4", "-T600"]).stdout(Stdio::null()).stderr(Stdio::null()));
    let history = || postgres.query("SELECT count(*) FROM pgbench_history").parse::<u64>().unwrap();
    wait_until("500 transactions", || history() >= 500);
    let committed = history();

    // Each backend is in a session of its own, so they are found through their parent.
    server.signal(Signal::STOP);
    let backends = fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.pid())).unwrap();
    for pid in backends.split_whitespace() {
        kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    }
    server.signal(Signal::KILL);
    server.wait();
    load.wait();
    wait_until("the backends to end", || {
        backends.split_whitespace().all(|pid| fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, Iterator::count) == 0)
    });

    let mut server = postgres.start(2);
    assert!(fs::read_to_string(cluster.scratch().path().join("postgres.log")).unwrap().contains("redo done"));
    assert!(history() >= committed);
    let sums = "SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
        UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history";
    assert_eq!(postgres.query(sums).lines().count(), 1, "the books do not balance");
    postgres.command("pg_amcheck").args(["--install-missing", "--heapallindexed"]).succeeds();
    server.signal(Signal::INT);
    assert!(server.wait().success());
    postgres.command("pg_checksums").arg("-D").arg(there).succeeds();
}

/// A real tree, with the things that archivers have flags for.
fn awkward_tree(cluster: &Cluster) -> PathBuf {
    let tree = cluster.scratch().directory("tree");
    files::copy_real_tree(&tree);
    let extras = r#"ln linux/fuse.h hard; ln -s nowhere dangling; mkfifo pipe; truncate -s 9M sparse; echo end >>sparse
        setfattr -n user.note -v kept hard; setfacl -m u:4002:r hard; setfacl -d -m g:4100:rx linux
        touch "$(printf 'caf\351')"; chown -h 4001:4100 dangling sparse; chmod 4750 sparse"#;
    Command::new("sh").args(["-e", "-c", extras]).current_dir(&tree).succeeds();
    tree
}

#[test]
fn tar_unpacks_a_tree_that_compares_equal_on_another_node() {
    let cluster = Cluster::start();
    let (tree, [a, b, c]) = (awkward_tree(&cluster), cluster.mounts());
    let tar = |dir: &Path, archive: PathBuf, args: &[&str]| {
        let mut tar = Command::new("tar");
        tar.args(["--format=posix", "--acls", "--xattrs", "--sparse", "-f"]).arg(archive).current_dir(dir);
        tar.args(args).succeeds()
    };
    tar(&tree, a.join("tree.tar"), &["--create", "."]);
    fs::create_dir(b.join("tree")).unwrap();
    tar(&b.join("tree"), b.join("tree.tar"), &["--extract"]);
    assert_eq!(tar(&c.join("tree"), c.join("tree.tar"), &["--compare"]), "");
    files::assert_same_tree(&a.join("tree"), &tree);
}

#[test]
fn a_second_rsync_from_another_node_copies_nothing() {
    let cluster = Cluster::start();
    let tree = awkward_tree(&cluster);
    let rsync = |node, flags: &[&str]| {
        let mut rsync = Command::new("rsync");
        rsync.args(["-aHAXS", "--delete", "--itemize-changes", "--modify-window=-1"]).args(flags);
        rsync.arg(tree.join("")).arg(cluster.mount(node).join("tree")).succeeds()
    };
    assert!(rsync(1, &[]).lines().count() > 1500);
    assert_eq!(rsync(2, &[]), "");
    assert_eq!(rsync(3, &["--checksum"]), "");
}
