//! Tells the agent whether a caller is only being let through a directory, and which pod it is in.
//!
//! The kernel asks for attributes in the same words for a permission check as for `stat`. Only the caller's kernel
//! stack shows which it is, and reading that takes privileges which the agent does not have.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Once};

use drover_proto::keeper::WHICH_POD;

use super::pods::Pods;

/// For one agent.
const MAX_THREADS: usize = 16;
/// Opening a stack costs as much as reading it, so each thread keeps this many open.
const MAX_OPEN_STACKS: usize = 16;

/// The threads that answer one agent. Each holds a clone.
#[derive(Default)]
pub(super) struct Answerers(Arc<()>);

impl Answerers {
    /// Answers on `socket` until the agent closes it. The agent takes a closed socket for a no.
    pub fn add(&self, socket: UnixStream, pods: Pods) {
        let counted = self.0.clone();
        let serve = move || (answer(socket, pods), drop(counted));
        if Arc::strong_count(&self.0) <= 1 + MAX_THREADS
            && let Err(error) = std::thread::Builder::new().name("keeper-callers".into()).spawn(serve)
        {
            tracing::debug!(%error, "cannot start a thread to answer the agent");
        }
    }
}

fn answer(mut socket: UnixStream, pods: Pods) -> io::Result<std::convert::Infallible> {
    let (mut stacks, mut thread, mut text) = (HashMap::new(), [0; 4], [0; 1024]);
    loop {
        socket.read_exact(&mut thread)?;
        let thread = u32::from_ne_bytes(thread);
        if thread & WHICH_POD != 0 {
            let pod = pods.of_thread(thread & !WHICH_POD).map(|pod| pod.0.to_ne_bytes());
            socket.write_all(pod.as_ref().map_or(&[0], |pod| pod))?;
            continue;
        }
        let len = read_stack(&mut stacks, thread, &mut text).inspect_err(warn_if_refused).unwrap_or(0);
        socket.write_all(&[is_permission_check(&String::from_utf8_lossy(&text[..len])).into()])?;
    }
}

fn warn_if_refused(error: &io::Error) {
    static WARNED: Once = Once::new();
    if error.kind() == io::ErrorKind::PermissionDenied {
        WARNED.call_once(|| tracing::warn!(%error, "cannot read callers' stacks, so shared directories are slower"));
    }
}

fn read_stack(stacks: &mut HashMap<u32, File>, thread: u32, text: &mut [u8]) -> io::Result<usize> {
    // An open one fails once its thread has ended, even if another has that id now.
    if let Some(Ok(len)) = stacks.get(&thread).map(|stack| stack.read_at(text, 0)) {
        return Ok(len);
    }
    if stacks.len() >= MAX_OPEN_STACKS {
        stacks.clear();
    }
    stacks.entry(thread).insert_entry(File::open(format!("/proc/{thread}/stack"))?).get().read_at(text, 0)
}

/// Both functions are called through pointers, so no compiler inlines them. Anything unknown is a no, which is safe.
fn is_permission_check(stack: &str) -> bool {
    let mut functions = stack.lines().filter_map(|line| line.split([' ', '+', '.']).nth(1));
    functions.find(|name| ["fuse_permission", "fuse_getattr"].contains(name)) == Some("fuse_permission")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stack_that_shows_a_permission_check_is_taken_for_one() {
        let under = |name: &str| {
            let above = "[<0>] request_wait_answer+0xd3/0x2a0 [fuse]\n[<0>] fuse_do_getattr+0xf1/0x2c0 [fuse]";
            is_permission_check(&format!("{above}\n[<0>] {name}+0x1a0/0x3d0 [fuse]\n[<0>] do_syscall_64+0x5a/0x340\n"))
        };
        assert!(under("fuse_permission") && under("fuse_permission.cold"));
        assert!(!under("fuse_getattr") && !under("fuse_permission_of_another_kind"));
        assert!(!under("fuse_getattr+0x1/0x2\n[<0>] fuse_permission"));
        assert!(!is_permission_check("") && !is_permission_check("[<0>] 0xffffffff8100a2c4\n"));
    }
}
