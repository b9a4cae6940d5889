//! What a node's agent and its keeper tell each other, over a Unix socket that carries FUSE descriptors.
//!
//! The keeper mounts, and the agent serves. Both hold every descriptor, so a mount lives while either does, and each
//! hands all that it has to the other when they connect.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use drover_model::VolumeId;
use parking_lot::Mutex;
use rustix::io::retry_on_intr;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, Shutdown, SocketAddrUnix, SocketFlags, SocketType,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::frame;

const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_NOTIFYING_THREADS: usize = 1024;
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// A keeper that can stand in for joint changes says `Notified` with this after `Synced`. An earlier agent passes over
/// a ticket that it does not know, where a new kind of message would end its connection.
pub const KEEPS_JOINT_CHANGES: u64 = u64::MAX;
/// The same from one that knows `ToKeeper::LookUp`.
pub const LOOKS_UP: u64 = u64::MAX - 1;
/// Beside a thread's id, it asks for the thread's pod. An earlier keeper finds no such thread, and so names no pod.
pub const WHICH_POD: u32 = 1 << 31;

/// For each filesystem that the kubelet watches, by its `major:minor`: the free bytes below which it evicts pods. The
/// keeper writes it to a file, as JSON, so that an agent which starts alone has it too.
pub type EvictionLines = std::collections::BTreeMap<String, u64>;

/// One FUSE connection. A volume that is mounted again gets a new `nonce`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MountId {
    pub volume: VolumeId,
    pub nonce: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToKeeper {
    /// Comes with the descriptor.
    Hold(MountId),
    /// Every `Hold` has been sent.
    Synced,
    /// The mount's volume is open, or cannot be opened for this reason.
    Serving(MountId, Result<(), String>),
    /// Asks the keeper to write `message` to the mount's descriptor.
    ///
    /// Dropping cached names or pages waits, uninterruptibly, for requests in flight. An agent that was killed in that
    /// wait could never exit, so its successor would never start, and never answer those requests.
    Notify {
        mount: MountId,
        ticket: u64,
        #[serde(with = "serde_bytes")]
        message: Vec<u8>,
    },
    /// Sent every second.
    Alive,
    Farewell(Farewell),
    /// Comes with a socket, and only after [`KEEPS_JOINT_CHANGES`]. On it the agent sends the id of a thread, in
    /// four bytes of native order. The answer is one byte: 1 if the kernel is checking that thread's permissions.
    /// With [`WHICH_POD`] it is the eight bytes of a `PodId`, or one byte if the thread is in no pod.
    AnswerOn,
    /// Only after [`LOOKS_UP`]. Asks the keeper to look a directory up, by its path from the mount's root. The kernel
    /// thereby learns that it has moved there.
    LookUp {
        mount: MountId,
        #[serde(with = "serde_bytes")]
        path: Vec<u8>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToAgent {
    /// Comes with the descriptor, and is answered by `Serving`.
    Serve(MountId),
    /// Every `Serve` for the mounts that the keeper had when the agent connected has been sent.
    Synced,
    Notified(u64),
    Farewell(Farewell),
}

/// Keeps the two from stopping together. Whoever said `GoAhead` stays until the other has come back. If both ask at
/// once, the agent goes first.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Farewell {
    MayILeave,
    GoAhead,
}

/// The first thing that was said about leaving on one connection, as either end keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Parting {
    #[default]
    Unspoken,
    WeAsked,
    WeMayGo,
    TheyMayGo,
}

impl Parting {
    /// What to send in order to leave, if it is our turn to ask.
    pub fn ask(&mut self) -> Option<Farewell> {
        (*self == Self::Unspoken).then(|| *self = Self::WeAsked).map(|()| Farewell::MayILeave)
    }

    /// Gives the answer, if there is one. The end that `yields` lets the other go first when both have asked.
    pub fn handle(&mut self, farewell: Farewell, yields: bool) -> Option<Farewell> {
        match (farewell, *self) {
            (Farewell::MayILeave, Self::WeAsked) if !yields => {}
            (Farewell::MayILeave, Self::Unspoken | Self::WeAsked | Self::TheyMayGo) => {
                *self = Self::TheyMayGo;
                return Some(Farewell::GoAhead);
            }
            (Farewell::GoAhead, Self::WeAsked) => *self = Self::WeMayGo,
            (Farewell::MayILeave | Farewell::GoAhead, _) => {}
        }
        None
    }
}

fn socket() -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
}

/// Calls `use_address` with a name for `path` that fits a socket address, however long `path` is.
fn with_address(path: &Path, use_address: impl FnOnce(&SocketAddrUnix) -> rustix::io::Result<()>) -> io::Result<()> {
    let (Some(dir), Some(name)) = (path.parent(), path.file_name()) else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    let dir = std::fs::File::open(Path::new(".").join(dir))?;
    let short = Path::new("/proc/self/fd").join(dir.as_raw_fd().to_string()).join(name);
    Ok(use_address(&SocketAddrUnix::new(short)?)?)
}

pub struct Listener(OwnedFd);

impl Listener {
    /// Replaces a socket that an earlier run left. Only this user can connect.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let socket = socket()?;
        std::fs::remove_file(path).or_else(|e| if e.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(e) })?;
        with_address(path, |address| rustix::net::bind(&socket, address))?;
        rustix::fs::chmod(path, rustix::fs::Mode::RUSR | rustix::fs::Mode::WUSR)?;
        rustix::net::listen(&socket, 4)?;
        Ok(Self(socket))
    }

    pub fn accept(&self) -> io::Result<Channel> {
        Channel::new(retry_on_intr(|| rustix::net::accept_with(&self.0, SocketFlags::CLOEXEC))?)
    }
}

pub struct Channel(OwnedFd);

impl Channel {
    fn new(socket: OwnedFd) -> io::Result<Self> {
        set_socket_timeout(&socket, Timeout::Send, Some(SEND_TIMEOUT))?;
        Ok(Self(socket))
    }

    pub fn connect(path: &Path) -> io::Result<Self> {
        let channel = Self::new(socket()?)?;
        with_address(path, |address| rustix::net::connect(&channel.0, address))?;
        Ok(channel)
    }

    /// A failure closes the channel, so the thread that receives on it is the one that deals with it.
    pub fn send<T: Serialize>(&self, message: &T, descriptor: Option<BorrowedFd<'_>>) {
        let sent = frame::encode(message).and_then(|frame| send_with_descriptor(&self.0, &frame, descriptor));
        if let Err(error) = sent {
            tracing::debug!(%error, "closing the channel between agent and keeper");
            self.close();
        }
    }

    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<(T, Option<OwnedFd>)> {
        let mut bytes = [0; MAX_MESSAGE_BYTES];
        let (len, descriptor) = receive_with_descriptor(&self.0, &mut bytes)?;
        let (message, _) = frame::decode(&bytes[..len])?.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok((message, descriptor))
    }

    pub fn close(&self) {
        // It fails only on a socket that is closed already.
        let _ = rustix::net::shutdown(&self.0, Shutdown::Both);
    }
}

/// Writes to a Unix socket, with no allocation. Returns how many bytes went.
pub fn send_with_descriptor(socket: impl AsFd, bytes: &[u8], descriptor: Option<BorrowedFd<'_>>) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    Ok(retry_on_intr(|| rustix::net::sendmsg(&socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL))?)
}

/// Reads from a Unix socket. Returns how many bytes came, and the descriptor that came with them.
pub fn receive_with_descriptor(socket: impl AsFd, bytes: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = retry_on_intr(|| {
        rustix::net::recvmsg(&socket, &mut [IoSliceMut::new(bytes)], &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((received.bytes, descriptor))
}

/// Whether the FUSE connection behind `descriptor` has been neither unmounted nor aborted.
pub fn is_connected(descriptor: impl AsFd) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let mut polled = [PollFd::new(&descriptor, PollFlags::empty())];
    poll(&mut polled, Some(&Timespec::default())).is_err() || !polled[0].revents().contains(PollFlags::ERR)
}

/// Writes a notification to a FUSE connection. If it is shorter than its header says, the kernel finds the rest
/// unreadable, and so carries out only what it does before it reads that.
#[expect(unsafe_code, reason = "no slice may point at unreadable memory")]
pub fn notify(descriptor: impl AsFd, message: &[u8]) {
    let stated = message.first_chunk().map_or(0, |len| u32::from_ne_bytes(*len) as usize);
    let left_out = stated.saturating_sub(message.len());
    let parts = [(message.as_ptr(), message.len()), (std::ptr::null(), left_out)]
        .map(|(start, iov_len)| libc::iovec { iov_base: start.cast_mut().cast(), iov_len });
    // SAFETY: the kernel only reads the parts, and checks their addresses.
    let written = unsafe { libc::writev(descriptor.as_fd().as_raw_fd(), parts.as_ptr(), 2) };
    match (written < 0).then(std::io::Error::last_os_error).map(|error| (error.raw_os_error(), error)) {
        // The kernel had nothing cached, or the mount is gone.
        None | Some((Some(libc::ENOENT | libc::ENODEV), _)) => {}
        Some((Some(libc::EFAULT), _)) if left_out > 0 => {}
        Some((_, error)) => tracing::warn!(%error, "the kernel refused an invalidation"),
    }
}

/// Runs `deliver` on a thread of its own, since one notification can block until another is done.
pub fn start_notifying(deliver: impl FnOnce() + Send + 'static) {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    let slot = Arc::new(Mutex::new(Some(deliver)));
    let run = move || {
        let deliver = slot.lock().take();
        deliver.into_iter().for_each(|deliver| deliver());
        THREADS.fetch_sub(1, SeqCst);
    };
    let has_room = THREADS.fetch_add(1, SeqCst) < MAX_NOTIFYING_THREADS;
    if !has_room || std::thread::Builder::new().name("notify".into()).spawn(run.clone()).is_err() {
        run();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn when_both_ask_to_leave_at_once_only_the_agent_may() {
        let (mut agent, mut keeper) = (Parting::default(), Parting::default());
        let (from_agent, from_keeper) = (agent.ask().unwrap(), keeper.ask().unwrap());
        assert!(agent.handle(from_keeper, false).is_none());
        agent.handle(keeper.handle(from_agent, true).unwrap(), false);
        assert_eq!((agent, keeper), (Parting::WeMayGo, Parting::TheyMayGo));
        assert!(keeper.ask().is_none());
    }
}
