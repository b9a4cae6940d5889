//! Sockets, and waiting for descriptors.

use std::collections::VecDeque;
use std::ffi::{c_int, c_uint, c_ulong, c_void};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use libc::{epoll_event, iovec, pollfd, sockaddr_in, socklen_t};

use super::bytes;
use super::threads::duration;
use crate::machine::descriptors::{Fd, Object};
use crate::machine::network::Socket;
use crate::machine::scheduler::Channel;
use crate::machine::{Errno, HostId, Machine, threads, with};

/// Repeats `attempt` while it fails with `EAGAIN`, if the socket blocks, for as long as `timeout` says.
fn patiently<T>(
    fd: Fd,
    timeout: fn(&Socket) -> Option<Duration>,
    mut attempt: impl FnMut(&mut Machine) -> Result<T, Errno>,
) -> Result<T, Errno> {
    let timeout = with(|it| it.socket(fd).map(|it| if it.is_blocking { timeout(it) } else { Some(Duration::ZERO) }))?;
    let attempt =
        |machine: &mut Machine| Some(attempt(machine)).filter(|outcome| !matches!(outcome, Err(libc::EAGAIN)));
    threads::wait_for(&[Channel::Descriptor(fd)], timeout, attempt).unwrap_or(Err(libc::EAGAIN))
}

pub fn send_to(fd: Fd, data: &[u8]) -> Result<usize, Errno> {
    threads::effect();
    patiently(fd, |socket| socket.write_timeout, |machine| machine.send(fd, data))
}

pub fn receive_from(fd: Fd, out: &mut [u8]) -> Result<usize, Errno> {
    threads::step();
    patiently(fd, |socket| socket.read_timeout, |machine| machine.receive(fd, out))
}

/// # Safety
///
/// `parts` points to `count` buffers.
pub unsafe fn gather(parts: *const iovec, count: usize) -> Vec<u8> {
    // SAFETY: as the caller promises.
    let part = |index| unsafe { &*bytes((*parts.add(index)).iov_base, (*parts.add(index)).iov_len) };
    (0..count).map(part).collect::<Vec<_>>().concat()
}

fn name(host: HostId, port: u16, out: &mut sockaddr_in, len: &mut socklen_t) -> c_int {
    (out.sin_family, out.sin_port) = (libc::AF_INET as u16, port.to_be());
    (out.sin_addr.s_addr, *len) = (host.address().to_bits().to_be(), size_of::<sockaddr_in>() as socklen_t);
    0
}

fn milliseconds(timeout: c_int) -> Option<Duration> {
    u64::try_from(timeout).ok().map(Duration::from_millis)
}

fn await_any(fds: &mut [pollfd], timeout: Option<Duration>) -> c_int {
    threads::step();
    let channels: Vec<_> = fds.iter().map(|it| Channel::Descriptor(it.fd)).collect();
    let look = |machine: &mut Machine| {
        for it in &mut *fds {
            it.revents = machine.readiness(it.fd) as i16 & (it.events | libc::POLLERR | libc::POLLHUP);
        }
        Some(fds.iter().filter(|it| it.revents != 0).count() as c_int).filter(|&ready| ready > 0)
    };
    threads::wait_for(&channels, timeout, look).unwrap_or(0)
}

replace! {
    fn socket(family: c_int, kind: c_int, _protocol: c_int) -> c_int {
        if family != libc::AF_INET || kind & 0xff != libc::SOCK_STREAM {
            return Err(libc::EAFNOSUPPORT);
        }
        let is_blocking = kind & libc::SOCK_NONBLOCK == 0;
        Ok(with(|machine| machine.add_descriptor(Object::Socket(Socket::new(machine.this_host(), is_blocking)))))
    }

    fn socketpair(_family: c_int, _kind: c_int, _protocol: c_int, out: *mut [c_int; 2]) -> c_int {
        *out = [(); 2].map(|()| with(|machine| machine.add_descriptor(Object::Silent)));
        Ok(0)
    }

    fn pipe2(out: *mut [c_int; 2], _flags: c_int) -> c_int {
        *out = with(Machine::pipe);
        Ok(0)
    }

    fn bind(fd: Fd, address: *const sockaddr_in, _len: socklen_t) -> c_int {
        with(|machine| machine.bind(fd, u16::from_be((*address).sin_port))).map(|()| 0)
    }

    fn listen(fd: Fd, _most: c_int) -> c_int {
        with(|machine| machine.socket(fd).map(|socket| socket.backlog = Some(VecDeque::new()))).map(|()| 0)
    }

    fn accept4(fd: Fd, address: *mut sockaddr_in, len: *mut socklen_t, _flags: c_int) -> c_int {
        let accept = |machine: &mut Machine| machine.socket(fd)?.backlog.as_mut().and_then(VecDeque::pop_front).ok_or(libc::EAGAIN);
        patiently(fd, |_| None, accept).inspect(|&accepted| _ = getpeername(accepted, address, len))
    }

    fn connect(fd: Fd, address: *const sockaddr_in, _len: socklen_t) -> c_int {
        threads::effect();
        let ip = Ipv4Addr::from_bits(u32::from_be((*address).sin_addr.s_addr));
        with(|machine| machine.connect(fd, SocketAddrV4::new(ip, u16::from_be((*address).sin_port))))?;
        assert!(!with(|machine| machine.socket(fd).is_ok_and(|it| it.is_blocking)), "connecting needs a timeout");
        Err(libc::EINPROGRESS)
    }

    fn getsockname(fd: Fd, out: *mut sockaddr_in, len: *mut socklen_t) -> c_int {
        with(|machine| machine.socket(fd).map(|socket| name(socket.host, socket.port, &mut *out, &mut *len)))
    }

    fn getpeername(fd: Fd, out: *mut sockaddr_in, len: *mut socklen_t) -> c_int {
        let peer = with(|machine| machine.socket(fd)?.peer.ok_or(libc::ENOTCONN))?;
        Ok(name(peer.host, peer.port, &mut *out, &mut *len))
    }

    fn getifaddrs(_out: *mut c_void) -> c_int {
        Err(libc::ENOSYS)
    }

    fn setsockopt(fd: Fd, level: c_int, option: c_int, value: *const libc::timeval, _len: socklen_t) -> c_int {
        let time = || Some(Duration::new((*value).tv_sec as u64, (*value).tv_usec as u32 * 1000)).filter(|it| !it.is_zero());
        with(|machine| {
            match (machine.socket(fd)?, level, option) {
                (socket, libc::SOL_SOCKET, libc::SO_RCVTIMEO) => socket.read_timeout = time(),
                (socket, libc::SOL_SOCKET, libc::SO_SNDTIMEO) => socket.write_timeout = time(),
                (socket, libc::SOL_SOCKET, libc::SO_KEEPALIVE) => socket.sends_probes = true,
                _ => {}
            }
            Ok(0)
        })
    }

    fn getsockopt(fd: Fd, level: c_int, option: c_int, out: *mut c_int, _len: *mut socklen_t) -> c_int {
        assert_eq!((level, option), (libc::SOL_SOCKET, libc::SO_ERROR), "only errors are asked for");
        *out = with(|machine| machine.socket(fd).map(|socket| socket.error.unwrap_or(0)))?;
        Ok(0)
    }

    fn ioctl(fd: Fd, request: c_ulong, value: *const c_int) -> c_int {
        assert_eq!(request, libc::FIONBIO, "only blocking is switched");
        with(|machine| machine.socket(fd).map(|socket| socket.is_blocking = *value == 0)).map(|()| 0)
    }

    fn shutdown(fd: Fd, how: c_int) -> c_int {
        with(|machine| machine.shut_down(fd, how)).map(|()| 0)
    }

    fn send(fd: Fd, data: *const c_void, len: usize, _flags: c_int) -> isize {
        send_to(fd, bytes(data, len)).map(usize::cast_signed)
    }

    fn sendmsg(fd: Fd, message: *const libc::msghdr, _flags: c_int) -> isize {
        send_to(fd, &gather((*message).msg_iov, (*message).msg_iovlen)).map(usize::cast_signed)
    }

    fn recv(fd: Fd, out: *mut c_void, len: usize, _flags: c_int) -> isize {
        receive_from(fd, bytes(out, len)).map(usize::cast_signed)
    }

    fn poll(fds: *mut pollfd, count: c_ulong, timeout: c_int) -> c_int {
        Ok(await_any(std::slice::from_raw_parts_mut(fds, count as usize), milliseconds(timeout)))
    }

    fn ppoll(fds: *mut pollfd, count: c_ulong, timeout: *const libc::timespec, _signals: *const c_void) -> c_int {
        Ok(await_any(std::slice::from_raw_parts_mut(fds, count as usize), timeout.as_ref().map(duration)))
    }

    fn eventfd(_first: c_uint, _flags: c_int) -> c_int {
        Ok(with(|machine| machine.add_descriptor(Object::Waker)))
    }

    fn epoll_create1(_flags: c_int) -> c_int {
        Ok(with(|machine| machine.add_descriptor(Object::Epoll(Vec::new()))))
    }

    fn epoll_ctl(epoll: Fd, operation: c_int, fd: Fd, event: *mut epoll_event) -> c_int {
        let token = (operation != libc::EPOLL_CTL_DEL).then(|| (*event).u64);
        with(|machine| machine.watch(epoll, fd, token)).map(|()| 0)
    }

    fn epoll_wait(epoll: Fd, out: *mut epoll_event, most: c_int, timeout: c_int) -> c_int {
        threads::step();
        let look = |machine: &mut Machine| Some(machine.take_events(epoll, most as usize)).filter(|it| !it.is_empty());
        let events = threads::wait_for(&[Channel::Descriptor(epoll)], milliseconds(timeout), look).unwrap_or_default();
        for (index, &(token, ready)) in events.iter().enumerate() {
            *out.add(index) = epoll_event { events: ready as u32, u64: token };
        }
        Ok(events.len() as c_int)
    }
}
