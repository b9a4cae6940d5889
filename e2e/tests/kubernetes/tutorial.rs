//! `docs/tutorial.md`, run as it is written.
//!
//! An `sh` block is run once, and must succeed. A command in a `console` block only looks, so it is repeated until it
//! prints what the page shows.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::{fs, thread};

use drover_e2e::{CommandExt, drover_binary};
use tempfile::TempDir;

use crate::harness::*;

/// A line of the page that stands for any number of lines.
const LEFT_OUT: &str = "...";
/// The columns whose cells depend on the cluster, or on the course that the run took.
const VARYING: [&str; 10] = ["AGE", "BLOCK", "BYTES", "COPIES", "DOMAIN", "FREE", "NAME", "NODE", "REASON", "USED"];
/// What the page makes outside its namespace, and the namespace.
const MADE: [&str; 3] = ["namespace/tutorial", "storagepolicy/tutorial", "storagepool/tutorial"];

#[test]
fn the_tutorial_runs_as_written() {
    let page = fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let mut blocks = page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());

    // The tests share one release, so the first block has been run already: it is how `make cluster` installs.
    let (_, install) = blocks.next().unwrap();
    let install = install.trim().strip_prefix("helm ").unwrap().replace("charts/drover", r#""$(CHART)""#);
    let makefile = fs::read_to_string(repository().join("e2e/cluster/cluster.mk")).unwrap();
    assert!(makefile.contains(&install), "`make cluster` does not run `helm {install}`, as the tutorial does");

    let _turn = Test::beside_others("tutorial");
    let shell = Shell::open();
    for (language, block) in blocks {
        match language {
            "sh" => drop(shell.command(block).succeeds()),
            "console" => {
                for exchange in format!("\n{block}").split("\n$ ").skip(1) {
                    let (command, shown) = exchange.split_once('\n').unwrap();
                    let what = format!("`{command}` to print\n{shown}");
                    until(&what, || attempt(shell.command(command)), |printed| agrees(shown, printed));
                }
            }
            _ => panic!("a block of {language:?} would go untested"),
        }
    }
}

/// The reader's shell: it has the plugin on its path, and keeps functions from one block to the next.
struct Shell {
    dir: TempDir,
}

impl Shell {
    fn open() -> Self {
        // What a failed run removes must be its own.
        let taken = kubectl(&["get", "--ignore-not-found", "--output=name"]).args(MADE).succeeds();
        assert_eq!(taken, "", "the tutorial's names are in use");
        let dir = tempfile::tempdir().unwrap();
        symlink(fs::canonicalize(drover_binary()).unwrap(), dir.path().join("kubectl-drover")).unwrap();
        fs::write(dir.path().join("functions"), "").unwrap();
        Self { dir }
    }

    fn command(&self, block: &str) -> Command {
        let script = format!("PATH=$1:$PATH; source \"$1/functions\"\n{block}\ndeclare -f >\"$1/functions\"");
        let mut command = Command::new("bash");
        command.args(["-euo", "pipefail", "-c", &script, "tutorial"]).arg(self.dir.path()).current_dir(repository());
        command
    }
}

impl Drop for Shell {
    /// The page's last block cleans up, so this is for a run that did not get there.
    fn drop(&mut self) {
        if thread::panicking() {
            let state = attempt(kubectl(&["get", "--namespace=tutorial", "pods,pvc,events,drover", "--output=wide"]));
            println!("{}", state.unwrap_or_else(|error| error));
            let _ = attempt(kubectl(&[&["delete", "--ignore-not-found", "--timeout=2m"], &MADE[..]].concat()));
        }
    }
}

/// Whether the same rows were printed as are shown, in any order, or more of them if the page leaves some out.
fn agrees(shown: &str, printed: &str) -> bool {
    let (shown, printed, is_shortened) = (rows(shown), rows(printed), shown.lines().any(|line| line == LEFT_OUT));
    if is_shortened { shown.is_subset(&printed) } else { shown == printed }
}

/// Each line as its cells, less those that vary. A table runs from a line of capitals to the next empty line.
fn rows(text: &str) -> BTreeSet<Vec<&str>> {
    let (mut rows, mut columns) = (BTreeSet::new(), Vec::new());
    for line in text.lines().filter(|&line| line != LEFT_OUT) {
        if line.is_empty() {
            columns.clear();
        } else if line.chars().all(|c| c.is_ascii_uppercase() || c == ' ') {
            let starts = (0..line.len()).filter(|&at| at == 0 || line[..at].ends_with("  ") && &line[at..=at] != " ");
            columns = starts.map(|at| (at, line[at..].split("  ").next().unwrap())).collect();
            rows.insert(columns.iter().map(|&(_, heading)| heading).collect());
        } else if columns.is_empty() {
            rows.insert(vec![line]);
        } else {
            // A cell is found by its place, as `kubectl` leaves an empty one blank.
            let cell = |at: usize| line.get(at..).unwrap_or_default().split("  ").next().unwrap();
            let fixed = columns.iter().filter(|(_, heading)| !VARYING.contains(heading));
            rows.insert(fixed.map(|&(at, _)| cell(at)).collect());
        }
    }
    rows
}

#[test]
fn a_listing_may_differ_from_the_page_only_in_what_varies() {
    let shown = "NODE   NOTE   TIER\na             SSD\nb             HDD\n";
    assert!(agrees(shown, "NODE     NOTE   TIER\nnode-1          HDD\nnode-2          SSD\n"));
    assert!(!agrees(shown, "NODE   NOTE   TIER\na             HDD\nb             HDD\n"));
    let longer = format!("{shown}c      full   HDD\n");
    assert!(!agrees(shown, &longer));
    assert!(agrees(&format!("{shown}...\n"), &longer));
}
