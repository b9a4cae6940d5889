//! Mounting as an ordinary user, through the set-uid helper of the `fuse3` package. Only that user can use the mount.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use drover_model::VolumeId;
use drover_proto::keeper::receive_with_descriptor;

const PROGRAM: &str = "fusermount3";

fn run(mut command: Command) -> io::Result<()> {
    let output = command.output()?;
    if output.status.success() { Ok(()) } else { Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim())) }
}

fn command(args: &[&str]) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(args);
    command
}

pub fn is_installed() -> bool {
    run(command(&["--version"])).is_ok()
}

pub fn mount(volume: VolumeId, path: &Path) -> io::Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command =
        command(&["-o", &format!("fsname=drover:{volume},subtype=drover,default_permissions,noatime"), "--"]);
    // It sends the descriptor over the socket that this variable names: its standard input.
    command.arg(path).env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs));
    run(command)?;
    receive_with_descriptor(&ours, &mut [0])?.1.ok_or_else(|| io::Error::other(format!("{PROGRAM} sent no descriptor")))
}

pub fn unmount(path: &Path) -> io::Result<()> {
    let mut command = command(&["-u", "-z", "--"]);
    command.arg(path);
    run(command)
}
