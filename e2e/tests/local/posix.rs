//! The calls that Linux programs use, each made on one node and looked at from another.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, FileTimes};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use drover_e2e::sys::{Mapping, errno};
use drover_e2e::{Cluster, CommandExt, GIB, MIB, files};
use drover_model::limits;
use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags, SeekFrom, XattrFlags, fallocate, getxattr,
    listxattr, removexattr, renameat_with, seek, setxattr,
};
use rustix::io::Errno;

fn two_nodes() -> Cluster {
    Cluster::builder().nodes(2).start()
}

fn attribute(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = vec![0; rustix::fs::getxattr_query(path, name)?];
    let len = getxattr(path, name, &mut value[..])?;
    assert_eq!(len, value.len());
    Ok(value)
}

#[test]
fn links_special_files_and_odd_names_cross_nodes() {
    let cluster = two_nodes();
    let [a, b] = cluster.mounts();
    fs::write(a.join("file"), "one").unwrap();
    fs::hard_link(b.join("file"), b.join("link")).unwrap();
    let (file, link) = (fs::metadata(a.join("file")).unwrap(), fs::metadata(b.join("link")).unwrap());
    assert_eq!((file.nlink(), file.ino()), (2, link.ino()));
    fs::write(b.join("link"), "two").unwrap();
    assert_eq!(fs::read(a.join("file")).unwrap(), b"two");

    let odd = OsStr::from_bytes(b"caf\xe9 \xff\n\\");
    fs::rename(a.join("file"), a.join(odd)).unwrap();
    symlink(odd, a.join("symlink")).unwrap();
    assert_eq!(fs::read_link(b.join("symlink")).unwrap(), odd);
    assert_eq!(fs::read(b.join("symlink")).unwrap(), b"two");
    assert!(fs::read_dir(&b).unwrap().any(|entry| entry.unwrap().file_name() == odd));

    let device = rustix::fs::makedev(259, 70_000);
    for kind in [FileType::Fifo, FileType::CharacterDevice, FileType::BlockDevice] {
        rustix::fs::mknodat(CWD, a.join(format!("{kind:?}")), kind, Mode::RUSR | Mode::WUSR, device).unwrap();
        let seen = fs::metadata(b.join(format!("{kind:?}"))).unwrap();
        assert_eq!(FileType::from_raw_mode(seen.mode()), kind);
        assert_eq!(seen.rdev(), if kind == FileType::Fifo { 0 } else { device });
    }
    let (mut pipe, mut word) = (files::open(b.join("Fifo")), [0; 4]);
    pipe.write_all(b"pipe").and_then(|()| pipe.read_exact(&mut word)).unwrap();
    assert_eq!(&word, b"pipe");
    let _listener = UnixListener::bind(a.join("socket")).unwrap();
    UnixStream::connect(a.join("socket")).unwrap();
    assert!(fs::metadata(b.join("socket")).unwrap().file_type().is_socket());
}

#[test]
fn times_keep_their_nanoseconds() {
    let cluster = two_nodes();
    let [a, b] = cluster.mounts();
    let accessed = SystemTime::UNIX_EPOCH - Duration::new(86_400, 1);
    let modified = SystemTime::UNIX_EPOCH + Duration::new(1 << 33, 999_999_999);
    let mut file = files::open(a.join("file"));
    // A write that is still on its way must not move the time that is set after it.
    file.write_all(b"data").unwrap();
    file.set_times(FileTimes::new().set_accessed(accessed).set_modified(modified)).unwrap();
    drop(file);
    let seen = fs::metadata(b.join("file")).unwrap();
    assert_eq!((seen.accessed().unwrap(), seen.modified().unwrap()), (accessed, modified));
    fs::write(b.join("file"), "later").unwrap();
    assert!(fs::metadata(a.join("file")).unwrap().modified().unwrap().elapsed().unwrap() < Duration::from_secs(600));
}

#[test]
fn extended_attributes_cross_nodes() {
    let cluster = two_nodes();
    let [here, there] = cluster.mounts().map(|mount| mount.join("file"));
    fs::write(&here, "").unwrap();
    assert_eq!(attribute(&there, "user.a"), Err(Errno::NODATA));
    assert_eq!(setxattr(&here, "user.a", b"x", XattrFlags::REPLACE), Err(Errno::NODATA));
    setxattr(&here, "user.a", b"\0\xff", XattrFlags::CREATE).unwrap();
    setxattr(&here, "trusted.empty", b"", XattrFlags::empty()).unwrap();
    assert_eq!(attribute(&there, "user.a").unwrap(), b"\0\xff");
    assert_eq!(attribute(&there, "trusted.empty").unwrap(), b"");
    assert_eq!(setxattr(&there, "user.a", b"x", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(getxattr(&there, "user.a", &mut [0u8; 1][..]), Err(Errno::RANGE));
    removexattr(&there, "trusted.empty").unwrap();
    let mut names = [0u8; 64];
    let len = listxattr(&here, &mut names[..]).unwrap();
    assert_eq!(&names[..len], b"user.a\0");
}

#[test]
fn holes_take_no_space_and_can_be_found_and_punched() {
    let cluster = two_nodes();
    let [here, there] = cluster.mounts().map(|mount| mount.join("sparse"));
    let (data, far) = (files::content(1, 3 * MIB as usize), 1024 * GIB);
    let file = files::open(&here);
    file.write_all_at(&data, far).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, far + MIB, MIB).unwrap();
    drop(file);

    let file = File::open(&there).unwrap();
    let seen = file.metadata().unwrap();
    assert_eq!((seen.len(), seen.blocks() * 512), (far + 3 * MIB, 2 * MIB));
    let find = |what| seek(&file, what);
    assert_eq!([find(SeekFrom::Hole(0)), find(SeekFrom::Data(0))], [Ok(0), Ok(far)]);
    assert_eq!([find(SeekFrom::Hole(far)), find(SeekFrom::Data(far + MIB))], [Ok(far + MIB), Ok(far + 2 * MIB)]);
    assert_eq!(find(SeekFrom::Hole(far + 2 * MIB)), Ok(far + 3 * MIB));
    assert_eq!(find(SeekFrom::Data(far + 3 * MIB)), Err(Errno::NXIO));
    let (mut read, mut expected) = (vec![1; 4 * MIB as usize], [vec![0; MIB as usize], data].concat());
    file.read_exact_at(&mut read, far - MIB).unwrap();
    expected[2 * MIB as usize..3 * MIB as usize].fill(0);
    assert_eq!(files::first_difference(&read, &expected), None);
}

#[test]
fn fallocate_grows_a_file_and_keeps_its_data() {
    let cluster = two_nodes();
    let [here, there] = cluster.mounts().map(|mount| mount.join("file"));
    fs::write(&here, "abcdef").unwrap();
    let file = files::open(&here);
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, MIB).unwrap();
    assert_eq!(file.metadata().unwrap().len(), 6);
    fallocate(&file, FallocateFlags::empty(), 0, 8).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 1, 2).unwrap();
    drop(file);
    assert_eq!(fs::read(there).unwrap(), b"a\0\0def\0\0");
}

#[test]
fn renameat2_refuses_to_replace_or_exchanges() {
    let cluster = two_nodes();
    let [a, b] = cluster.mounts();
    fs::write(a.join("file"), "text").unwrap();
    fs::create_dir_all(a.join("parent/dir/inner")).unwrap();
    assert!(b.join("parent/dir/inner").is_dir() && b.join("file").is_file());
    let rename = |from, to, flags| renameat_with(CWD, a.join(from), CWD, a.join(to), flags);
    assert_eq!(rename("file", "parent/dir", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("file", "absent", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    rename("file", "parent/dir", RenameFlags::EXCHANGE).unwrap();
    rename("file", "moved", RenameFlags::NOREPLACE).unwrap();
    assert_eq!(fs::read(b.join("parent/dir")).unwrap(), b"text");
    assert_eq!(files::names(b.join("moved")), ["inner"]);
    assert_eq!([&b, &b.join("parent")].map(|dir| fs::metadata(dir).unwrap().nlink()), [4, 2]);
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let cluster = two_nodes();
    let [a, b] = cluster.mounts();
    let mut file = File::from(rustix::fs::open(&a, OFlags::TMPFILE | OFlags::RDWR, Mode::RUSR).unwrap());
    file.write_all(b"whole").and_then(|()| file.sync_all()).unwrap();
    assert_eq!((file.metadata().unwrap().nlink(), files::names(&b).len()), (0, 0));
    let by_descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, by_descriptor, CWD, a.join("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    assert_eq!(fs::read(b.join("named")).unwrap(), b"whole");
}

#[test]
fn direct_and_synchronous_io_agree_with_cached_io() {
    let cluster = two_nodes();
    let [here, there] = cluster.mounts().map(|mount| mount.join("file"));
    files::write_synced(&here, 1, 2 * MIB);
    let cached = File::open(&here).unwrap();
    for (seed, flags) in [(2, libc::O_DIRECT), (3, libc::O_SYNC), (4, libc::O_DIRECT | libc::O_DSYNC)] {
        files::read_all(&cached);
        let open = |path| File::options().read(true).write(true).custom_flags(flags).open(path).unwrap();
        let (mut written, mut read) = (Mapping::aligned(2 * MIB as usize), Mapping::aligned(2 * MIB as usize));
        files::fill(seed, 0, &mut written);
        open(&here).write_all_at(&written, 0).unwrap();
        assert_eq!(files::first_difference(&files::read_all(&cached), &written), None);
        open(&there).read_exact_at(&mut read, 0).unwrap();
        assert_eq!(files::first_difference(&read, &written), None);
    }
}

#[test]
fn a_shared_mapping_writes_through_and_a_private_one_does_not() {
    let cluster = two_nodes();
    let [here, there] = cluster.mounts().map(|mount| mount.join("file"));
    let len = 3 * MIB as usize + 5;
    files::write_synced(&here, 1, len as u64);
    let file = files::open(&there);
    let mut private = Mapping::private(&file, len);
    assert_eq!(files::first_difference(&private, &files::content(1, len)), None);
    private.fill(7);
    drop(private);
    files::check(&here, 1, len as u64);

    let mut shared = Mapping::shared(&file, len);
    files::fill(2, 0, &mut shared);
    assert_eq!(files::first_difference(&files::read_all(&file), &shared), None);
    file.write_all_at(b"written", 4096).unwrap();
    assert_eq!(&shared[4096..4103], b"written");
    drop(file);
    // The mapping outlives its descriptor.
    files::fill(3, 0, &mut shared);
    shared.sync().unwrap();
    files::check(&here, 3, len as u64);
    files::fill(4, 0, &mut shared);
    drop(shared);
    files::check(&here, 4, len as u64);
}

#[test]
fn a_program_runs_from_a_volume_and_goes_on_when_it_is_replaced() {
    let cluster = two_nodes();
    let [a, b] = cluster.mounts();
    Command::new("cp").arg("/bin/bash").arg(a.join("shell")).succeeds();
    Command::new("cp").arg("/bin/false").arg(a.join("next")).succeeds();
    let mut shell = Command::new(b.join("shell"));
    shell.args(["-c", r#"mv "$0/next" "$0/shell"; declare -A t=([k]=v); printf '%s %(%Y)T' "${t[k]}" 40000000"#]);
    assert_eq!(shell.arg(&a).succeeds(), "v 1971");
    Command::new(b.join("shell")).fails();
}

#[test]
fn a_file_that_is_removed_while_open_lives_until_it_is_closed() {
    let cluster = two_nodes();
    cluster.policy("default", "trash: 0");
    let [a, b] = cluster.mounts();
    files::write_synced(&a.join("witness"), 9, 32 * MIB);
    let open = [("here", &a), ("there", &b)].map(|(name, mount)| {
        files::write_synced(&a.join(name), 1, 8 * MIB);
        let file = files::open(mount.join(name));
        fs::remove_file(a.join(name)).unwrap();
        file
    });
    // Once a file that was removed later has been collected, these would have been too.
    fs::remove_file(a.join("witness")).unwrap();
    cluster.wait_disk_use_below(2 * 20 * MIB);
    assert!(files::names(&b).is_empty());
    for file in open {
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file.write_all_at(b"tail", 8 * MIB).and_then(|()| file.sync_all()).unwrap();
        let expected = [files::content(1, 8 * MIB as usize), b"tail".to_vec()].concat();
        assert_eq!(files::first_difference(&files::read_all(&file), &expected), None);
    }
    cluster.wait_disk_use_below(MIB);
}

#[test]
fn a_directory_that_is_removed_while_in_use_still_answers_stat() {
    let cluster = two_nodes();
    cluster.policy("default", "trash: 0");
    let [a, b] = cluster.mounts();
    // A bare path handle, like a working directory or a bind mount, tells the filesystem nothing.
    let handles = [(&a, OFlags::PATH), (&b, OFlags::PATH), (&b, OFlags::DIRECTORY)].map(|(mount, flags)| {
        fs::create_dir(a.join("dir")).unwrap();
        let handle = rustix::fs::open(mount.join("dir"), flags | OFlags::CLOEXEC, Mode::empty()).unwrap();
        fs::remove_dir(a.join("dir")).unwrap();
        handle
    });
    files::write_synced(&a.join("witness"), 1, 8 * MIB);
    fs::remove_file(a.join("witness")).unwrap();
    cluster.wait_disk_use_below(MIB);
    for handle in handles {
        let seen = rustix::fs::fstat(&handle).unwrap();
        assert_eq!((FileType::from_raw_mode(seen.st_mode), seen.st_nlink), (FileType::Directory, 0));
        assert_eq!(rustix::fs::mkdirat(&handle, "child", Mode::RWXU), Err(Errno::NOENT));
    }
}

#[test]
fn a_listing_shows_each_lasting_name_once_while_the_directory_changes() {
    let cluster = two_nodes();
    let [a, b] = cluster.mounts();
    let lasting: BTreeSet<String> = (0..1500).map(|number| format!("lasting-{number}")).collect();
    lasting.iter().for_each(|name| fs::write(a.join(name), "").unwrap());
    (0..200).for_each(|number| fs::write(a.join(format!("passing-{number}")), "").unwrap());
    let (mut seen, mut changes) = (BTreeSet::new(), 0);
    for (index, entry) in fs::read_dir(&b).unwrap().enumerate() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(seen.insert(name.clone()), "{name} came twice");
        if index % 10 == 0 {
            let mount = if changes % 4 == 0 { &a } else { &b };
            fs::remove_file(mount.join(format!("passing-{changes}"))).unwrap();
            fs::write(mount.join(format!("passing-{}", changes + 200)), "").unwrap();
            changes += 1;
        }
    }
    assert_eq!(lasting.difference(&seen).next(), None);
}

#[test]
fn copy_file_range_shares_extents_and_copies_nothing() {
    let cluster = two_nodes();
    let [a, b] = cluster.mounts();
    files::write_synced(&a.join("source"), 1, 40 * MIB);
    let before = cluster.disk_use();
    let (source, target) = (files::open(b.join("source")), files::open(b.join("target")));
    while rustix::fs::copy_file_range(&source, None, &target, None, 7 * MIB as usize + 1).unwrap() > 0 {}
    target.sync_all().unwrap();
    assert!(cluster.disk_use() < before + MIB);
    let blocks = |path| cluster.json(&["where", "default", path])["blocks"][0]["id"].clone();
    assert_eq!(blocks("/source"), blocks("/target"));
    source.write_all_at(b"the source changes alone", MIB).unwrap();
    drop((source, target));
    fs::remove_file(b.join("source")).unwrap();
    files::check(&a.join("target"), 1, 40 * MIB);
}

#[test]
fn each_stated_limit_can_be_reached_and_gives_the_usual_errno() {
    let cluster = Cluster::builder().nodes(1).start();
    let root = cluster.mount(1);
    let path = root.join("n".repeat(limits::NAME_BYTES));
    let file = files::open(&path);
    assert_eq!(errno(File::create(root.join("n".repeat(limits::NAME_BYTES + 1)))), Errno::NAMETOOLONG);
    assert_eq!(rustix::fs::statvfs(&root).unwrap().f_namemax, limits::NAME_BYTES as u64);
    symlink("t".repeat(limits::SYMLINK_BYTES), root.join("longest")).unwrap();
    assert_eq!(fs::read_link(root.join("longest")).unwrap().as_os_str().len(), limits::SYMLINK_BYTES);
    assert_eq!(errno(symlink("t".repeat(limits::SYMLINK_BYTES + 1), root.join("longer"))), Errno::NAMETOOLONG);

    file.write_all_at(b"z", limits::FILE_BYTES - 1).and_then(|()| file.sync_all()).unwrap();
    assert_eq!(file.metadata().unwrap().len(), limits::FILE_BYTES);
    assert_eq!(fallocate(&file, FallocateFlags::empty(), limits::FILE_BYTES, 1), Err(Errno::FBIG));
    assert_eq!(errno(File::options().append(true).open(&path).unwrap().write(b"z")), Errno::FBIG);

    let set = |name: &str, len| setxattr(&path, name, &vec![7; len], XattrFlags::empty());
    assert_eq!(set("user.a", limits::XATTR_VALUE_BYTES + 1), Err(Errno::TOOBIG));
    assert_eq!(set(&format!("user.{}", "n".repeat(251)), 1), Err(Errno::RANGE));
    set("user.a", limits::XATTR_VALUE_BYTES).unwrap();
    assert_eq!(set("user.b", limits::XATTR_TOTAL_BYTES - limits::XATTR_VALUE_BYTES), Err(Errno::NOSPC));
    assert_eq!(attribute(&path, "user.a").unwrap().len(), limits::XATTR_VALUE_BYTES);

    let linked = root.join("0");
    fs::write(&linked, "").unwrap();
    (1..limits::LINKS).for_each(|number| fs::hard_link(&linked, root.join(number.to_string())).unwrap());
    assert_eq!(errno(fs::hard_link(&linked, root.join("one more"))), Errno::MLINK);
}
