//! The threads that serve one FUSE connection.
//!
//! Each reads a request, carries it out and answers, with no hand-over. [`Listeners`] says when another is needed.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use drover_fs::Volume;
use parking_lot::Mutex;
use polyfuse_kernel::*;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, Arguments};
use super::dispatch::{Failure, Reply, dispatch};
use super::errno::{errno, lookup_errno};
use super::listeners::{Listeners, Next};
use super::metrics::MountMetrics;
use super::no_resend::RequestLog;
use super::witness::{self, Witness};

const MAX_THREADS: usize = 512;
/// Larger reads and writes may come several at a time from one caller.
const SMALL_BYTES: usize = 16 << 10;
const BUFFER_BYTES: usize = abi::MAX_WRITE_BYTES + 4096;
const STACK_BYTES: usize = 1 << 20;
const MAX_SPARE_BUFFERS: usize = 8;

/// Threads come and go with the load, and a new buffer costs as much as dozens of calls.
static SPARE_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
pub struct Settings {
    pub allow_resend: bool,
    /// How long a thread polls for a lone caller's next request.
    pub polling: Duration,
}

/// Whether the kernel wants attributes only to check the permissions of the thread with this id.
pub type IsPassing = Box<dyn Fn(u32) -> bool + Send + Sync>;

pub struct Server {
    device: Arc<OwnedFd>,
    volume: Arc<Volume>,
    is_passing: IsPassing,
    witness: Witness,
    metrics: Arc<MountMetrics>,
    /// The kernel can send requests again, and we are to rely on it.
    resends: AtomicBool,
    allow_resend: bool,
    request_log: RequestLog,
    listeners: Listeners,
    /// One for each thread that may still start.
    free_slots: Mutex<Vec<usize>>,
}

/// Whether a request is likely to be quick, and its caller to wait for the answer before it sends another.
fn is_small(header: &fuse_in_header, mut arguments: Arguments<'_>) -> bool {
    match header.opcode {
        FUSE_READ => arguments.take::<fuse_read_in>().is_ok_and(|read| read.size as usize <= SMALL_BYTES),
        FUSE_FSYNC | FUSE_FSYNCDIR | FUSE_SETLKW => false,
        _ => arguments.0.len() <= SMALL_BYTES + size_of::<fuse_write_in>(),
    }
}

impl Server {
    /// Serves a connection that is new, or that an earlier process served. `dir` keeps its state.
    pub fn start(
        device: Arc<OwnedFd>,
        volume: Arc<Volume>,
        is_passing: IsPassing,
        witness: Witness,
        metrics: Arc<MountMetrics>,
        dir: &Path,
        Settings { allow_resend, polling }: Settings,
    ) -> io::Result<Arc<Self>> {
        let (request_log, unanswered) = RequestLog::open(dir, MAX_THREADS)?;
        let resends =
            allow_resend && rustix::io::write(&device, &abi::notification(abi::FUSE_NOTIFY_RESEND, &[])).is_ok();
        let server = Arc::new(Self {
            device,
            volume,
            is_passing,
            witness,
            metrics,
            resends: AtomicBool::new(resends),
            allow_resend,
            request_log,
            listeners: Listeners::new(polling),
            free_slots: Mutex::new((0..MAX_THREADS).collect()),
        });
        if !resends {
            unanswered.into_iter().for_each(|request| server.reply(request, Err(libc::EIO)));
        }
        server.add_thread()?;
        Ok(server)
    }

    /// Gets ready for the process to exit with the mount still in use.
    pub fn quiesce(&self, timeout: Duration) {
        if self.resends.load(SeqCst) {
            return;
        }
        self.request_log.stop_reading();
        self.volume.interrupt_all();
        let deadline = Instant::now() + timeout;
        while self.free_slots.lock().len() < MAX_THREADS && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let Some(slot) = self.free_slots.lock().pop() else { return Ok(()) };
        let server = self.clone();
        let work = move || {
            let spare = SPARE_BUFFERS.lock().pop();
            let mut buffer = spare.unwrap_or_else(|| vec![0; BUFFER_BYTES]);
            server.work(slot, &mut buffer);
            let mut spares = SPARE_BUFFERS.lock();
            if spares.len() < MAX_SPARE_BUFFERS {
                spares.push(buffer);
            }
            drop(spares);
            server.free_slots.lock().push(slot);
        };
        let start = || std::thread::Builder::new().name("fuse".into()).stack_size(STACK_BYTES).spawn(work).map(drop);
        self.listeners.add(start).inspect_err(|_| self.free_slots.lock().push(slot))
    }

    fn poll_until(&self, deadline: Instant) {
        let is_empty = || poll(&mut [PollFd::new(&self.device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
        while is_empty() && Instant::now() < deadline {}
    }

    fn work(self: &Arc<Self>, slot: usize, buffer: &mut Vec<u8>) {
        loop {
            let read = match self.resends.load(SeqCst) {
                true => Some(rustix::io::read(&self.device, &mut *buffer)),
                false => self.request_log.read(self.device.as_fd(), slot, buffer),
            };
            let len = match read {
                Some(Ok(len)) => len,
                Some(Err(Errno::INTR | Errno::AGAIN | Errno::NOENT)) => continue,
                Some(Err(Errno::NODEV | Errno::CONNABORTED)) | None => return self.listeners.close(),
                Some(Err(error)) => {
                    tracing::error!(%error, "cannot read the kernel's requests");
                    return self.listeners.close();
                }
            };
            let (mut arguments, began) = (Arguments(&buffer[..len]), Instant::now());
            let Ok(header) = arguments.take::<fuse_in_header>() else { continue };
            // Threads that keep a request log take turns to read in a way of their own.
            let small = is_small(&header, arguments) && self.resends.load(SeqCst);
            if self.listeners.begin(header.pid, small, began)
                && let Err(error) = self.add_thread()
            {
                tracing::warn!(%error, "cannot start a thread, so calls may queue");
            }
            self.serve(&header, buffer, len, began);
            match self.listeners.end(Instant::now()) {
                Next::Listen(Some(deadline)) => self.poll_until(deadline),
                Next::Listen(None) => {}
                Next::Leave => return,
            }
        }
    }

    fn serve(&self, header: &fuse_in_header, buffer: &mut Vec<u8>, len: usize, began: Instant) {
        let seen = witness::see(header, Arguments(&buffer[size_of::<fuse_in_header>()..len]));
        let outcome = match header.opcode {
            FUSE_INIT => self.init(Arguments(&buffer[size_of::<fuse_in_header>()..len])),
            _ => dispatch(&self.volume, header, buffer, len, || (self.is_passing)(header.pid)),
        };
        seen.into_iter().for_each(|seen| self.witness.note(&self.volume, header, seen, outcome.as_ref().ok()));
        let mut bytes = 0;
        match outcome {
            Ok(Reply::Silence) => return,
            Ok(Reply::Bytes(body)) => self.reply(header.unique, Ok(&body)),
            Ok(Reply::Read(len)) => {
                bytes = len as u64;
                self.reply(header.unique, Ok(&buffer[..len]));
            }
            Ok(Reply::Written(size)) => {
                bytes = size.into();
                self.reply(header.unique, Ok(fuse_write_out { size, padding: 0 }.as_bytes()));
            }
            Err(Failure::Errno(errno)) => self.reply(header.unique, Err(errno)),
            Err(Failure::Call(error)) => {
                let number = if header.opcode == FUSE_LOOKUP { lookup_errno(&error) } else { errno(&error) };
                self.reply(header.unique, Err(number));
                if errno(&error) == libc::EIO {
                    self.metrics.failed(header.opcode, header.nodeid, &error);
                }
            }
        }
        self.metrics.served(header.opcode, bytes, began.elapsed());
    }

    fn init(&self, mut arguments: Arguments<'_>) -> Result<Reply, Failure> {
        let init: fuse_init_in = arguments.take()?;
        if init.major != FUSE_KERNEL_VERSION || init.minor < abi::OLDEST_MINOR_VERSION {
            tracing::error!(
                "the kernel speaks FUSE {}.{}, and Drover needs Linux 4.20 or later",
                init.major,
                init.minor
            );
            return Err(Failure::Errno(libc::EPROTO));
        }
        let mut offered = u64::from(init.flags);
        if offered & abi::FUSE_INIT_EXT != 0 {
            offered |= u64::from(arguments.take::<u32>()?) << 32;
        }
        self.resends.store(self.allow_resend && offered & abi::FUSE_HAS_RESEND != 0, SeqCst);
        Ok(Reply::Bytes(abi::to_vec(&abi::init_reply(offered))))
    }

    fn reply(&self, unique: u64, outcome: Result<&[u8], i32>) {
        let body = outcome.unwrap_or_default();
        let len = (size_of::<fuse_out_header>() + body.len()) as u32;
        let header = fuse_out_header { len, error: -outcome.err().unwrap_or(0), unique };
        match rustix::io::writev(&self.device, &[IoSlice::new(header.as_bytes()), IoSlice::new(body)]) {
            // The request, or the whole connection, was aborted meanwhile.
            Ok(_) | Err(Errno::NOENT | Errno::NODEV) => {}
            Err(error) => tracing::error!(%error, "the kernel refused a reply"),
        }
    }
}
