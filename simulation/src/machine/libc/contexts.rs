//! Runs every simulated thread on one thread of the kernel, since the kernel's switches would take half of a run's time.
//!
//! Each is born as a real thread, which gives it a stack and its thread-local values. It lends both to the thread that
//! runs the machine, and waits on a spare stack. It takes them back only to end.

use std::cell::{Cell, UnsafeCell};
use std::ffi::{c_int, c_long};
use std::ptr::null;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::ucontext_t;

const SPARE_STACK_BYTES: usize = 16 << 10;

/// The stages of a context's life.
const NEW: u32 = 0;
const LENT: u32 = 1;
const ENDED: u32 = 2;

/// One that has ended, and whose stack was still in use when it did.
static TO_RETURN: Mutex<Option<&'static Context>> = Mutex::new(None);

thread_local! {
    static OWN: Cell<Option<&'static Context>> = const { Cell::new(None) };
}

/// A thread that is not running.
pub struct Context {
    registers: UnsafeCell<ucontext_t>,
    /// Where its thread-local values are.
    thread_pointer: Cell<usize>,
    stage: AtomicU32,
}

// SAFETY: `stage` hands the other fields from one thread of the kernel to the other.
unsafe impl Sync for Context {}

/// The library's own, which unlike ours reads no thread-local value.
fn syscall() -> unsafe extern "C" fn(c_long, ...) -> c_long {
    // SAFETY: that is the function's signature.
    unsafe { real!(syscall: unsafe extern "C" fn(c_long, ...) -> c_long) }
}

fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: it only reads the pointer, from where the platform's ABI has it.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("mov {}, fs:0", out(reg) pointer);
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("mrs {}, tpidr_el0", out(reg) pointer);
    }
    pointer
}

/// # Safety
///
/// It is that of a thread which is not running, and the caller switches to that thread at once.
unsafe fn set_thread_pointer(pointer: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        {
            const ARCH_SET_FS: c_int = 0x1002;
            syscall()(libc::SYS_arch_prctl, ARCH_SET_FS, pointer);
        }
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("msr tpidr_el0, {}", in(reg) pointer);
    }
}

/// What a real thread does on its spare stack.
extern "C" fn wait_for_the_end() {
    let context = OWN.get().expect("a context");
    context.set_stage(LENT);
    context.await_stage(ENDED);
    // SAFETY: `end` has saved the registers, and the machine has left the stack.
    unsafe { libc::setcontext(context.registers.get()) };
}

/// The first thing that a thread does in each of its turns.
fn return_ended() {
    let ended = TO_RETURN.lock().expect("no panic").take();
    ended.inspect(|context| context.set_stage(ENDED));
}

impl Context {
    /// That of the calling thread, until another thread lends it its own.
    pub fn new() -> &'static Self {
        // It is looked up now, before two threads of the kernel could race to.
        syscall();
        // SAFETY: it is plain numbers and pointers.
        let registers = UnsafeCell::new(unsafe { std::mem::zeroed() });
        Box::leak(Box::new(Self { registers, thread_pointer: thread_pointer().into(), stage: NEW.into() }))
    }

    fn futex(&self, operation: c_int, value: u32) {
        // SAFETY: the word lives for good.
        unsafe {
            syscall()(libc::SYS_futex, self.stage.as_ptr(), operation | libc::FUTEX_PRIVATE_FLAG, value, null::<u8>())
        };
    }

    fn set_stage(&self, stage: u32) {
        self.stage.store(stage, Ordering::Release);
        self.futex(libc::FUTEX_WAKE, 1);
    }

    fn await_stage(&self, stage: u32) {
        while self.stage.load(Ordering::Acquire) < stage {
            self.futex(libc::FUTEX_WAIT, stage - 1);
        }
    }

    /// For a new thread to call. It returns in that thread's first turn.
    pub fn lend(&'static self) {
        OWN.set(Some(self));
        self.thread_pointer.set(thread_pointer());
        let stack = Box::leak(Box::<[u8]>::new_uninit_slice(SPARE_STACK_BYTES));
        // SAFETY: the spare stack lives for good, and its function never returns.
        unsafe {
            let mut spare: ucontext_t = std::mem::zeroed();
            libc::getcontext(&mut spare);
            (spare.uc_stack.ss_sp, spare.uc_stack.ss_size) = (stack.as_mut_ptr().cast(), stack.len());
            libc::makecontext(&mut spare, wait_for_the_end, 0);
            libc::swapcontext(self.registers.get(), &spare);
        }
        return_ended();
    }

    /// For the new thread's parent to call.
    pub fn await_lent(&self) {
        self.await_stage(LENT);
    }

    fn swap(&self, next: &Self) {
        // SAFETY: only one context runs at a time, and every other has its registers saved.
        unsafe {
            set_thread_pointer(next.thread_pointer.get());
            libc::swapcontext(self.registers.get(), next.registers.get());
        }
    }

    /// For the running thread to call. It returns in that thread's next turn.
    pub fn switch_to(&self, next: &Self) {
        self.swap(next);
        return_ended();
    }

    /// The same, but it returns on the thread's own thread of the kernel, beside the machine.
    pub fn end(&'static self, next: &Self) {
        *TO_RETURN.lock().expect("no panic") = Some(self);
        self.swap(next);
    }
}
