//! The threads that serve one FUSE connection.
//!
//! Each reads a request, carries it out and answers, with no hand-over. Another starts whenever the last idle one gets
//! busy, so calls that wait for a lock or another node never keep the rest from being read.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use drover_fs::Volume;
use parking_lot::Mutex;
use polyfuse_kernel::{FUSE_INIT, FUSE_KERNEL_VERSION, fuse_in_header, fuse_init_in, fuse_out_header, fuse_write_out};
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::abi::{self, Arguments};
use super::dispatch::{Failure, Reply, dispatch};
use super::errno::errno;
use super::meter::Meter;
use super::no_resend::Ledger;

const MAX_THREADS: usize = 512;
const MAX_IDLE_THREADS: usize = 4;
const BUFFER_BYTES: usize = abi::MAX_WRITE_BYTES + 4096;
const STACK_BYTES: usize = 1 << 20;

pub struct Server {
    device: Arc<OwnedFd>,
    volume: Arc<Volume>,
    meter: Arc<Meter>,
    /// The kernel can send requests again, and we are to rely on it.
    resends: AtomicBool,
    allow_resend: bool,
    ledger: Ledger,
    idle: AtomicUsize,
    /// One for each thread that may still start.
    free_slots: Mutex<Vec<usize>>,
}

impl Server {
    /// Serves a connection that is new, or that an earlier process served. `dir` keeps its state.
    pub fn start(
        device: Arc<OwnedFd>,
        volume: Arc<Volume>,
        meter: Arc<Meter>,
        dir: &Path,
        allow_resend: bool,
    ) -> io::Result<Arc<Self>> {
        let (ledger, unanswered) = Ledger::open(dir, MAX_THREADS)?;
        let resends =
            allow_resend && rustix::io::write(&device, &abi::notification(abi::FUSE_NOTIFY_RESEND, &[])).is_ok();
        let server = Arc::new(Self {
            device,
            volume,
            meter,
            resends: AtomicBool::new(resends),
            allow_resend,
            ledger,
            idle: AtomicUsize::new(0),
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
        self.ledger.stop_reading();
        self.volume.interrupt_all();
        let deadline = Instant::now() + timeout;
        while self.free_slots.lock().len() < MAX_THREADS && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        let Some(slot) = self.free_slots.lock().pop() else { return Ok(()) };
        self.idle.fetch_add(1, SeqCst);
        let server = self.clone();
        let started = std::thread::Builder::new().name("fuse".into()).stack_size(STACK_BYTES).spawn(move || {
            server.work(slot);
            server.free_slots.lock().push(slot);
        });
        started.map(drop).inspect_err(|_| {
            self.idle.fetch_sub(1, SeqCst);
            self.free_slots.lock().push(slot);
        })
    }

    fn work(self: &Arc<Self>, slot: usize) {
        let mut buffer = vec![0; BUFFER_BYTES];
        loop {
            let read = match self.resends.load(SeqCst) {
                true => Some(rustix::io::read(&self.device, &mut buffer)),
                false => self.ledger.read(self.device.as_fd(), slot, &mut buffer),
            };
            let len = match read {
                Some(Ok(len)) => len,
                Some(Err(Errno::INTR | Errno::AGAIN | Errno::NOENT)) => continue,
                Some(Err(Errno::NODEV | Errno::CONNABORTED)) | None => return,
                Some(Err(error)) => return tracing::error!(%error, "cannot read the kernel's requests"),
            };
            if self.idle.fetch_sub(1, SeqCst) == 1
                && let Err(error) = self.add_thread()
            {
                tracing::warn!(%error, "cannot start a thread, so calls may queue");
            }
            self.serve(&mut buffer, len);
            if self.idle.fetch_update(SeqCst, SeqCst, |idle| (idle < MAX_IDLE_THREADS).then_some(idle + 1)).is_err() {
                return;
            }
        }
    }

    fn serve(&self, buffer: &mut Vec<u8>, len: usize) {
        let mut arguments = Arguments(&buffer[..len]);
        let Ok(header) = arguments.take::<fuse_in_header>() else { return };
        let began = Instant::now();
        let outcome = match header.opcode {
            FUSE_INIT => self.init(arguments),
            _ => dispatch(&self.volume, &header, buffer, len),
        };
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
                self.reply(header.unique, Err(errno(&error)));
                if errno(&error) == libc::EIO {
                    self.meter.failed(header.opcode, header.nodeid, &error);
                }
            }
        }
        self.meter.served(header.opcode, bytes, began.elapsed());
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
