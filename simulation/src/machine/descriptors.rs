//! What processes have open, and how they wait for it.

use std::collections::BTreeMap;

use super::files::OpenFile;
use super::hosts::Pid;
use super::network::Socket;
use super::scheduler::Channel;
use super::{Errno, Machine};

pub type Fd = i32;

/// Above those that the real kernel has given out. No number is used twice.
const FIRST: Fd = 1000;

pub enum Object {
    File(OpenFile),
    Socket(Socket),
    /// With the descriptors that have changed since its last wait.
    Epoll(Vec<Fd>),
    /// An `eventfd`. It only ever wakes an `epoll`.
    Waker,
    /// What `dup` gives.
    Alias(Fd),
    /// Tokio's pipe for signals, of which none is sent.
    Silent,
}

pub struct Descriptor {
    pub owner: Pid,
    pub object: Object,
    /// The `epoll` that follows it, and its token there.
    pub watch: Option<(Fd, u64)>,
}

#[derive(Default)]
pub struct Table {
    pub open: BTreeMap<Fd, Descriptor>,
    issued: Fd,
}

impl Table {
    pub fn next_number(&mut self) -> Fd {
        self.issued += 1;
        FIRST + self.issued
    }

    pub fn object(&mut self, fd: Fd) -> Result<&mut Object, Errno> {
        self.open.get_mut(&fd).map(|descriptor| &mut descriptor.object).ok_or(libc::EBADF)
    }

    pub fn original(&mut self, fd: Fd) -> Fd {
        if let Ok(&mut Object::Alias(original)) = self.object(fd) { original } else { fd }
    }
}

impl Machine {
    pub(super) fn add_descriptor(&mut self, object: Object) -> Fd {
        let (fd, owner) = (self.descriptors.next_number(), self.this_process());
        self.descriptors.open.insert(fd, Descriptor { owner, object, watch: None });
        fd
    }

    pub(super) fn close(&mut self, fd: Fd) -> Result<(), Errno> {
        match self.descriptors.open.remove(&fd).ok_or(libc::EBADF)?.object {
            Object::Socket(socket) => self.hang_up(fd, socket),
            Object::File(file) => file.unlock(fd),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn close_all(&mut self, pid: Pid) {
        let owned = self.descriptors.open.iter().filter(|(_, descriptor)| descriptor.owner == pid);
        for fd in owned.map(|(&fd, _)| fd).collect::<Vec<_>>() {
            // One that waited to be accepted has gone with its listener.
            let _ = self.close(fd);
        }
    }

    /// The bits of `poll` and `epoll` that hold now.
    pub(super) fn readiness(&self, fd: Fd) -> i32 {
        match self.descriptors.open.get(&fd).map(|descriptor| &descriptor.object) {
            Some(Object::Socket(socket)) => socket.readiness(self.has_room(fd)),
            Some(Object::Waker) => libc::EPOLLIN,
            _ => 0,
        }
    }

    /// Wakes whoever waits for `fd`.
    pub(super) fn changed(&mut self, fd: Fd) {
        self.scheduler.wake(Channel::Descriptor(fd), usize::MAX);
        if let Some((epoll, _)) = self.descriptors.open.get(&fd).and_then(|descriptor| descriptor.watch)
            && let Ok(Object::Epoll(changed)) = self.descriptors.object(epoll)
            && !changed.contains(&fd)
        {
            changed.push(fd);
            self.scheduler.wake(Channel::Descriptor(epoll), usize::MAX);
        }
    }

    pub(super) fn watch(&mut self, epoll: Fd, fd: Fd, token: Option<u64>) -> Result<(), Errno> {
        let epoll = self.descriptors.original(epoll);
        self.descriptors.open.get_mut(&fd).ok_or(libc::EBADF)?.watch = token.map(|token| (epoll, token));
        self.changed(fd);
        Ok(())
    }

    /// Up to `most` tokens, each with its readiness. Every watch is edge-triggered, as tokio's are.
    pub(super) fn take_events(&mut self, epoll: Fd, most: usize) -> Vec<(u64, i32)> {
        let Ok(Object::Epoll(changed)) = self.descriptors.object(epoll) else { return Vec::new() };
        let changed: Vec<Fd> = changed.drain(..most.min(changed.len())).collect();
        let event = |fd| Some((self.descriptors.open.get(&fd)?.watch?.1, self.readiness(fd)));
        changed.into_iter().filter_map(event).filter(|&(_, ready)| ready != 0).collect()
    }
}
