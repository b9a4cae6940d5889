//! Asks the keeper whether a caller is only being let through a directory. Without a prompt answer, it is not.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, socketpair};

const LINES: usize = 8;
const ANSWER_TIMEOUT: Duration = Duration::from_millis(100);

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

    fn ask(&mut self, thread: u32) -> io::Result<bool> {
        let mut answer = [0];
        if self.is_behind {
            rustix::net::recv(&self.socket, &mut answer, RecvFlags::DONTWAIT)?;
        }
        self.is_behind = true;
        self.socket.write_all(&thread.to_ne_bytes())?;
        self.socket.read_exact(&mut answer)?;
        self.is_behind = false;
        Ok(answer == [1])
    }
}

#[derive(Default)]
pub(super) struct Callers([Mutex<Option<Line>>; LINES]);

impl Callers {
    /// `hand_over` sends the keeper its end of a new line, or drops it.
    pub fn is_passing(&self, thread: u32, hand_over: impl FnOnce(OwnedFd)) -> bool {
        let free = self.0.iter().find_map(Mutex::try_lock);
        let mut slot = free.unwrap_or_else(|| self.0[thread as usize % LINES].lock());
        let Ok(mut line) = slot.take().map_or_else(|| Line::open(hand_over), Ok) else { return false };
        let answer = line.ask(thread).map_err(|error| error.kind());
        if matches!(answer, Ok(_) | Err(ErrorKind::WouldBlock)) {
            *slot = Some(line);
        }
        answer == Ok(true)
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
