//! What an inode has beside its bytes and its mode: a birth time, an access time, flags and a file handle.

use std::fs::{self, File, FileTimes, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use drover_e2e::sys::{FileHandle, as_user, errno};
use drover_e2e::{Cluster, CommandExt, files, wait_until};
use rustix::fs::{CWD, FallocateFlags, IFlags, RenameFlags, XattrFlags, fallocate, renameat_with, setxattr};
use rustix::io::Errno;

fn born(path: impl AsRef<Path>) -> SystemTime {
    fs::symlink_metadata(path).unwrap().created().unwrap()
}

#[test]
fn a_birth_time_stays_through_changes_clones_and_restarts() {
    let cluster = Cluster::start();
    let ([a, b], before) = (cluster.mounts(), SystemTime::now());
    fs::create_dir(a.join("dir")).unwrap();
    fs::write(a.join("file"), "one").unwrap();
    symlink("file", a.join("link")).unwrap();
    let births = |root: &Path| ["dir", "file", "link"].map(|name| born(root.join(name)));
    let first = births(&a);
    assert!(first.iter().all(|time| (before..SystemTime::now()).contains(time)) && born(&b) < before);
    fs::write(b.join("dir/inner"), "").unwrap();
    fs::write(b.join("file"), "two").unwrap();
    File::open(b.join("file")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    cluster.drover(&["volume", "clone", "default", "twin"]).succeeds();
    assert_eq!([births(&a), births(&b)], [first; 2]);
    cluster.stop();
    cluster.start_again();
    assert_eq!([births(&cluster.mount(3)), births(&cluster.volume(3, "twin"))], [first; 2]);
}

#[test]
fn reads_move_access_times_as_relatime_does_if_the_policy_asks() {
    let cluster = Cluster::builder().nodes(2).start();
    cluster.policy("timed", "accessTimes: true");
    cluster.create_volume("timed", "1Gi", "timed");
    let [a, b] = [1, 2].map(|node| cluster.volume(node, "timed"));
    let times =
        |path: &Path| fs::metadata(path).map(|it| (it.accessed().unwrap(), it.ctime(), it.ctime_nsec())).unwrap();
    let moves = |name: &str, read: &dyn Fn(&Path)| {
        let before = times(&a.join(name));
        read(&b.join(name));
        let after = times(&a.join(name));
        assert_eq!((after.1, after.2), (before.1, before.2));
        after.0 > before.0
    };
    let read = |path: &Path| drop(fs::read(path).unwrap());
    fs::write(a.join("file"), "one").unwrap();
    wait_until("the policy to reach the mount", || moves("file", &read));
    assert!(!moves("file", &read));

    fs::set_permissions(a.join("file"), Permissions::from_mode(0o600)).unwrap();
    assert!(!moves("file", &|path| drop(File::open(path).unwrap())));
    let quietly = |path: &Path| File::options().read(true).custom_flags(libc::O_NOATIME).open(path).unwrap();
    assert!(!moves("file", &|path| drop(files::read_all(&quietly(path)))));
    assert!(moves("file", &read) && !moves("file", &read));
    assert!(moves(".", &|path| drop(files::names(path))) && !moves(".", &|path| drop(files::names(path))));

    let (plain, long_ago) = (cluster.mount(1).join("file"), SystemTime::UNIX_EPOCH + Duration::from_secs(1000));
    fs::write(&plain, "one").unwrap();
    File::open(&plain).unwrap().set_times(FileTimes::new().set_accessed(long_ago)).unwrap();
    read(&cluster.mount(2).join("file"));
    assert_eq!(times(&plain).0, long_ago);
}

fn chattr(change: &str, path: &Path) {
    Command::new("chattr").arg(change).arg(path).succeeds();
}

/// The names of the calls that work on `dir/file`, which is open from before its flags were set. The rest get `EPERM`.
fn allowed_on_file(dir: &Path, open: &File) -> Vec<&'static str> {
    let path = &dir.join("file");
    let append = || File::options().append(true).open(path)?.write_all(b"more");
    let calls: [(_, io::Result<()>); 15] = [
        ("read", fs::read(path).map(drop)),
        ("append", append()),
        ("touch", rustix::fs::futimens(open, &TOUCH).map_err(Into::into)),
        ("allocate", fallocate(open, FallocateFlags::KEEP_SIZE, 0, 100).map_err(Into::into)),
        ("open", File::options().write(true).open(path).map(drop)),
        ("write", open.write_all_at(b"x", 0)),
        ("truncate", open.set_len(0)),
        ("punch", fallocate(open, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 1).map_err(Into::into)),
        ("chmod", open.set_permissions(Permissions::from_mode(0o600))),
        ("utimes", open.set_modified(SystemTime::UNIX_EPOCH)),
        ("setxattr", setxattr(path, "user.a", b"", XattrFlags::empty()).map_err(Into::into)),
        ("link", fs::hard_link(path, dir.join("link"))),
        ("replace", fs::write(dir.join("new"), "").and_then(|()| fs::rename(dir.join("new"), path))),
        ("rename", fs::rename(path, dir.join("moved"))),
        ("remove", fs::remove_file(path)),
    ];
    allowed(calls)
}

const TOUCH: rustix::fs::Timestamps = {
    let now = rustix::fs::Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
    rustix::fs::Timestamps { last_access: now, last_modification: now }
};

fn allowed(calls: impl IntoIterator<Item = (&'static str, io::Result<()>)>) -> Vec<&'static str> {
    let works = |(name, outcome): (_, io::Result<()>)| match outcome {
        Ok(()) => Some(name),
        refused => (errno(refused) != Errno::PERM).then_some("another error"),
    };
    calls.into_iter().filter_map(works).collect()
}

#[test]
fn immutable_and_append_only_files_and_directories_hold_on_every_node() {
    let cluster = Cluster::builder().nodes(2).start();
    let [a, b] = cluster.mounts();
    fs::write(a.join("file"), "kept").unwrap();
    let open = files::open(b.join("file"));
    chattr("+i", &a.join("file"));
    assert_eq!(allowed_on_file(&b, &open), ["read"]);
    chattr("=ad", &b.join("file"));
    assert_eq!(allowed_on_file(&b, &open), ["read", "append", "touch", "allocate"]);
    assert_eq!(fs::read_to_string(a.join("file")).unwrap(), "keptmore");
    let flags = |path: &Path| rustix::fs::ioctl_getflags(File::open(path).unwrap()).unwrap();
    assert_eq!(flags(&a.join("file")), IFlags::APPEND | IFlags::NODUMP);
    assert_eq!(rustix::fs::listxattr(a.join("file"), &mut [0u8; 100][..]), Ok(0));

    for (flag, expected) in [("+i", &[][..]), ("+a", &["create", "link", "move in"])] {
        let dir = b.join(flag);
        fs::create_dir(&dir).unwrap();
        [dir.join("inner"), b.join("outer")].iter().for_each(|path| fs::write(path, "").unwrap());
        chattr(flag, &a.join(flag));
        let calls = [
            ("create", fs::create_dir(dir.join("new"))),
            ("link", fs::hard_link(b.join("outer"), dir.join("link"))),
            ("replace", fs::rename(b.join("outer"), dir.join("inner"))),
            ("move in", fs::rename(b.join("outer"), dir.join("outer"))),
            ("move out", fs::rename(dir.join("inner"), b.join("inner"))),
            ("remove", fs::remove_file(dir.join("inner"))),
            ("rename it", fs::rename(&dir, b.join("moved"))),
        ];
        assert_eq!(allowed(calls), expected, "{flag}");
    }

    let set = |path: &Path, flags| rustix::fs::ioctl_setflags(File::open(path).unwrap(), flags);
    as_user(4001, &[], || {
        fs::write(b.join("own"), "").unwrap();
        assert_eq!(set(&b.join("own"), IFlags::IMMUTABLE), Err(Errno::PERM));
    });
    assert_eq!(set(&a.join("file"), IFlags::COMPRESSED), Err(Errno::OPNOTSUPP));
    set(&a.join("file"), IFlags::empty()).unwrap();
    fs::remove_file(b.join("file")).unwrap();
}

#[test]
fn a_file_handle_opens_its_file_on_any_node_until_the_file_is_removed() {
    let cluster = Cluster::start();
    let [a, b, c] = cluster.mounts();
    fs::create_dir_all(a.join("outer/inner")).unwrap();
    fs::write(a.join("outer/inner/file"), "text").unwrap();
    let [file, dir] = ["outer/inner/file", "outer/inner"].map(|name| FileHandle::of(&a.join(name)).unwrap());
    assert_eq!(files::read_all(&file.open(&b).unwrap()), b"text");
    fs::rename(a.join("outer"), a.join("moved")).unwrap();
    let opened = dir.open(&c).unwrap();
    let link = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&opened));
    assert_eq!(fs::read_link(link).unwrap(), c.join("moved/inner"));
    fs::remove_file(a.join("moved/inner/file")).unwrap();
    assert_eq!(errno(file.open(&c)), Errno::STALE);
}

#[test]
fn a_rename_can_leave_a_whiteout() {
    let cluster = Cluster::builder().nodes(2).start();
    let [a, b] = cluster.mounts();
    ["old", "new"].into_iter().for_each(|name| fs::write(a.join(name), name).unwrap());
    let rename = |flags| renameat_with(CWD, a.join("old"), CWD, a.join("new"), RenameFlags::WHITEOUT | flags);
    assert_eq!([RenameFlags::NOREPLACE, RenameFlags::empty()].map(rename), [Err(Errno::EXIST), Ok(())]);
    let left = fs::metadata(b.join("old")).unwrap();
    assert!(left.file_type().is_char_device() && left.rdev() == 0);
    assert_eq!(fs::read_to_string(b.join("new")).unwrap(), "old");
}
