//! Modes, owners and ACLs that are set on one node bind users on another.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use drover_e2e::sys::{as_user, errno};
use drover_e2e::{Cluster, CommandExt};
use rustix::io::Errno;

const OWNER: u32 = 4001;
const OTHER: u32 = 4002;
const TEAM: u32 = 4100;

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

#[test]
fn sticky_and_set_id_bits_do_their_work() {
    let cluster = Cluster::builder().nodes(2).start();
    let [here, there] = cluster.mounts().map(|mount| mount.join("shared"));
    fs::create_dir(&here).unwrap();
    chown(&here, None, Some(TEAM)).unwrap();
    chmod(&here, 0o3770);
    assert_eq!(as_user(OTHER, &[], || errno(fs::read_dir(&there))), Errno::ACCESS);
    as_user(OWNER, &[TEAM], || {
        fs::write(there.join("file"), "text").unwrap();
        fs::create_dir(there.join("dir")).unwrap();
        chmod(&there.join("file"), 0o6775);
    });
    let made = fs::metadata(here.join("file")).unwrap();
    assert_eq!((made.uid(), made.gid(), made.mode() & 0o7777), (OWNER, TEAM, 0o6775));
    assert_eq!(mode(&here.join("dir")) & 0o2000, 0o2000);
    as_user(OTHER, &[TEAM], || {
        assert_eq!(errno(fs::remove_file(here.join("file"))), Errno::PERM);
        std::io::Write::write_all(&mut File::options().write(true).open(here.join("file")).unwrap(), b"x").unwrap();
    });
    assert_eq!(mode(&there.join("file")), 0o775, "a write by another user clears the set-id bits");
    chmod(&there.join("file"), 0o6775);
    chown(there.join("file"), Some(OTHER), None).unwrap();
    assert_eq!(mode(&here.join("file")), 0o775, "so does a change of owner");
}

#[test]
fn acls_grant_mask_and_are_inherited_as_on_a_local_disk() {
    let cluster = Cluster::builder().nodes(2).start();
    let ([a, b], local) = (cluster.mounts(), cluster.scratch().directory("local"));
    let run = |dir: &Path, script: &str| Command::new("sh").args(["-e", "-c", script]).current_dir(dir).succeeds();
    let both = |script: &str| {
        [&a, &local].iter().for_each(|dir| drop(run(dir, script)));
        let listing = "find . -mindepth 1 | sort | while read -r name; do stat -c %a $name; getfacl -n $name; done";
        assert_eq!(run(&b, listing), run(&local, listing), "after: {script}");
    };
    let other_may = |write: bool, name: &str| {
        as_user(OTHER, &[], || File::options().read(true).write(write).open(b.join(name)).is_ok())
    };
    both("umask 077; echo secret >file");
    assert!(!other_may(false, "file"));
    both("setfacl -m u:4002:rw file");
    assert!(other_may(true, "file"));
    both("chmod g=r file");
    assert!(other_may(false, "file") && !other_may(true, "file"));
    both("setfacl -b file");
    assert!(!other_may(false, "file"));
    both("mkdir dir; setfacl -d -m u:4002:rwx,o::- dir; umask 077; mkdir dir/sub; touch dir/sub/new; mkfifo dir/pipe");
    assert!(other_may(true, "dir/sub/new"));
    both("setfacl -k dir; umask 027; touch dir/plain; setfacl -m u::rwx,g::r,o::r file");
}
