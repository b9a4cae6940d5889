//! This program's own versions of the C library's functions. The linker takes them before the library's, so the
//! standard library, tokio and `rustix` all call these. For a thread that is not simulated, each calls the real one.

#![allow(unsafe_code, reason = "it implements the C interface")]

use std::ffi::c_void;

use super::Errno;

/// The library's own function of a name.
macro_rules! real {
    ($name:ident: $signature:ty) => {{
        static FOUND: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
        let find = || libc::dlsym(libc::RTLD_NEXT, concat!(stringify!($name), "\0").as_ptr().cast()) as usize;
        std::mem::transmute::<usize, $signature>(*FOUND.get_or_init(find))
    }};
}

/// Each body gives a `Result`, whose error goes to `errno`. A variadic function is declared with the arguments that it
/// can have, which Linux passes in the same way on x86-64 and arm64.
macro_rules! replace {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty $body:block)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            // SAFETY: the signature is that of the library's function, and the caller keeps to that function's rules
            // for its pointers.
            unsafe {
                if !$crate::machine::threads::is_simulated() {
                    return real!($name: unsafe extern "C" fn($($kind),*) -> $result)($($argument),*);
                }
                let call = || -> Result<$result, $crate::machine::Errno> { $body };
                call().unwrap_or_else(|errno| $crate::machine::libc::fail(errno))
            }
        }
    )*};
}

mod contexts;
mod files;
mod sockets;
mod threads;

pub use self::contexts::Context;
pub use self::threads::{at_the_end_of_time, prepare};

/// What a function returns when it has set `errno`.
trait Failure {
    const FAILURE: Self;
}

impl Failure for i32 {
    const FAILURE: Self = -1;
}

impl Failure for i64 {
    const FAILURE: Self = -1;
}

impl Failure for isize {
    const FAILURE: Self = -1;
}

impl<T> Failure for *mut T {
    const FAILURE: Self = std::ptr::null_mut();
}

fn fail<T: Failure>(errno: Errno) -> T {
    // SAFETY: the address is that of this thread's own `errno`.
    unsafe { *libc::__errno_location() = errno };
    T::FAILURE
}

/// # Safety
///
/// Unless `len` is zero, `start` points to that many bytes, which nothing else uses during `'a`.
unsafe fn bytes<'a>(start: *const c_void, len: usize) -> &'a mut [u8] {
    // SAFETY: as the caller promises.
    if len == 0 { &mut [] } else { unsafe { std::slice::from_raw_parts_mut(start.cast_mut().cast(), len) } }
}
