//! Asks the keeper whether a caller is only being let through a directory, and which pod it is in. Without a prompt
//! answer, it is not, and in none.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use drover_model::PodId;
use drover_proto::keeper::WHICH_POD;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, socketpair};

const LINES: usize = 8;
const ANSWER_TIMEOUT: Duration = Duration::from_millis(100);
/// The id of a thread may go to another after it has ended.
const POD_KNOWN_FOR: Duration = Duration::from_secs(2);
const MAX_KNOWN_THREADS: usize = 4096;

/// A socket on which the keeper answers one question at a time.
struct Line {
    socket: UnixStream,
    /// The answer to the last question is still to come. A keeper that hangs thus holds each line up only once.
    is_behind: bool,
}

impl Line {
    fn open(hand_over: impl FnOnce(OwnedFd)) -> io::Result<Self> {
        // On a stream socket, taking a question in would wake its sender for nothing.
        let (ours, theirs) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        let socket = UnixStream::from(ours);
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        hand_over(theirs);
        Ok(Self { socket, is_behind: false })
    }

    /// An answer of one byte comes with the other seven as zeros, and false.
    fn ask(&mut self, question: u32) -> io::Result<([u8; 8], bool)> {
        if self.is_behind {
            rustix::net::recv(&self.socket, &mut [0; 8], RecvFlags::DONTWAIT)?;
        }
        self.is_behind = true;
        self.socket.write_all(&question.to_ne_bytes())?;
        let mut answer = [0; 8];
        let len = self.socket.read(&mut answer)?;
        self.is_behind = false;
        (len > 0).then_some((answer, len == answer.len())).ok_or(ErrorKind::UnexpectedEof.into())
    }
}

#[derive(Default)]
pub(super) struct Callers {
    lines: [Mutex<Option<Line>>; LINES],
    pods: Mutex<FxHashMap<u32, (Option<PodId>, Instant)>>,
}

impl Callers {
    fn ask(&self, question: u32, hand_over: impl FnOnce(OwnedFd)) -> Option<([u8; 8], bool)> {
        let free = self.lines.iter().find_map(Mutex::try_lock);
        let mut slot = free.unwrap_or_else(|| self.lines[question as usize % LINES].lock());
        let mut line = slot.take().map_or_else(|| Line::open(hand_over), Ok).ok()?;
        let answer = line.ask(question).map_err(|error| error.kind());
        if matches!(answer, Ok(_) | Err(ErrorKind::WouldBlock | ErrorKind::Interrupted)) {
            *slot = Some(line);
        }
        answer.ok()
    }

    /// `hand_over` sends the keeper its end of a new line, or drops it.
    pub fn is_passing(&self, thread: u32, hand_over: impl FnOnce(OwnedFd)) -> bool {
        self.ask(thread, hand_over).is_some_and(|([first, ..], _)| first == 1)
    }

    pub fn which_pod(&self, thread: u32, hand_over: impl FnOnce(OwnedFd)) -> Option<PodId> {
        if let Some(&(pod, _)) = self.pods.lock().get(&thread).filter(|(_, asked)| asked.elapsed() < POD_KNOWN_FOR) {
            return pod;
        }
        let (answer, is_pod) = self.ask(thread | WHICH_POD, hand_over)?;
        let (pod, mut pods) = (is_pod.then(|| PodId(u64::from_ne_bytes(answer))), self.pods.lock());
        if pods.len() >= MAX_KNOWN_THREADS {
            pods.clear();
        }
        pods.insert(thread, (pod, Instant::now()));
        pod
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_answer_is_not_taken_for_the_next_and_a_new_keeper_gets_a_new_line() {
        let (callers, mut keeper) = (Callers::default(), None);
        assert!(!callers.is_passing(1, drop));
        assert!(!callers.is_passing(2, |socket| keeper = Some(UnixStream::from(socket))));
        let (mut keeper, keeps_its_line) = (keeper.unwrap(), |_| panic!("it opened another line"));
        assert!(!callers.is_passing(3, keeps_its_line));
        [1, 0, 1].into_iter().for_each(|answer| keeper.write_all(&[answer]).unwrap());
        assert!(!callers.is_passing(4, keeps_its_line) && callers.is_passing(5, keeps_its_line));
        let mut asked = [0; 12];
        keeper.read_exact(&mut asked).unwrap();
        assert_eq!(asked, *[2, 4, 5].map(u32::to_ne_bytes).as_flattened());

        drop(keeper);
        assert!(!callers.is_passing(6, keeps_its_line));
        let mut next = None;
        assert!(callers.is_passing(7, |socket| next.insert(UnixStream::from(socket)).write_all(&[1]).unwrap()));
    }
}
