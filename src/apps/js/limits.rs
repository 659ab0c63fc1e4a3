//! The time and memory limits of one runtime. Passing one is remembered here, outside JavaScript, so
//! `catch` can't hide it.

use std::cell::Cell;
use std::ptr::null_mut;
use std::rc::Rc;
use std::time::Duration;

use rquickjs::allocator::{Allocator, RustAllocator};

use crate::model::clock::Deadline;
use crate::model::settings::Settings;

/// Half of a thread's stack, which leaves the rest to the host calls made at full depth.
pub const STACK_BYTES_MAX: usize = 1 << 20;
/// What may still be allocated past the limit, to build the error and its stack trace.
const RESERVE_BYTES: usize = 256 << 10;
/// QuickJS polls for interrupts by counting operations, so a loop over a few slow built-ins would
/// overrun its time by far. Such built-ins allocate a lot, so large allocations check the time too.
const LARGE_BYTES: usize = 32 << 10;

#[derive(Debug, Clone, Copy)]
enum Breach {
    Time,
    Memory,
}

pub struct Limits {
    timeout: Duration,
    memory_bytes_max: usize,
    deadline: Cell<Deadline>,
    memory_bytes: Cell<usize>,
    breach: Cell<Option<Breach>>,
}

impl Limits {
    pub fn new(settings: &Settings) -> Rc<Self> {
        Rc::new(Self {
            timeout: settings.call_timeout(),
            memory_bytes_max: settings.js_memory_bytes_max,
            deadline: Cell::new(Deadline::after(settings.call_timeout())),
            memory_bytes: Cell::new(0),
            breach: Cell::new(None),
        })
    }

    pub fn start_call(&self) {
        self.deadline.set(Deadline::after(self.timeout));
    }

    pub fn time_left(&self) -> Duration {
        self.deadline.get().left()
    }

    pub fn is_breached(&self) -> bool {
        self.breach.get().is_some()
    }

    pub fn should_interrupt(&self) -> bool {
        if self.breach.get().is_none() && self.deadline.get().has_passed() {
            self.breach.set(Some(Breach::Time));
        }
        self.breach.get().is_some()
    }

    pub fn breach(&self) -> Option<String> {
        self.breach.get().map(|breach| match breach {
            Breach::Time => {
                format!("the call passed its time limit of {} ms (call_timeout_ms)", self.timeout.as_millis())
            }
            Breach::Memory => {
                format!("the call passed the memory limit of {} bytes (js_memory_bytes_max)", self.memory_bytes_max)
            }
        })
    }

    fn admits(&self, more_bytes: usize) -> bool {
        if more_bytes >= LARGE_BYTES && self.should_interrupt() {
            return false;
        }
        let total = self.memory_bytes.get().saturating_add(more_bytes);
        if total <= self.memory_bytes_max {
            return true;
        }
        let earlier = self.breach.get();
        self.breach.set(earlier.or(Some(Breach::Memory)));
        earlier.is_some() && total <= self.memory_bytes_max + RESERVE_BYTES
    }
}

/// The program's allocator, counted against a runtime's limit.
pub struct Metered(pub Rc<Limits>);

impl Metered {
    fn counted(&self, block: *mut u8, freed_bytes: usize) -> *mut u8 {
        if !block.is_null() {
            // SAFETY: every caller passes a block that `RustAllocator` has just returned.
            let size = unsafe { RustAllocator::usable_size(block) };
            self.0.memory_bytes.update(|bytes| bytes + size - freed_bytes);
        }
        block
    }
}

// SAFETY: every block comes from `RustAllocator` and goes back to it unchanged; this only counts them, and
// refuses with a null pointer as the trait allows.
unsafe impl Allocator for Metered {
    fn alloc(&mut self, size: usize) -> *mut u8 {
        if self.0.admits(size) { self.counted(RustAllocator.alloc(size), 0) } else { null_mut() }
    }

    fn calloc(&mut self, count: usize, size: usize) -> *mut u8 {
        if self.0.admits(count.saturating_mul(size)) {
            self.counted(RustAllocator.calloc(count, size), 0)
        } else {
            null_mut()
        }
    }

    unsafe fn dealloc(&mut self, block: *mut u8) {
        // SAFETY: the caller passes a live block of this allocator.
        unsafe {
            let size = RustAllocator::usable_size(block);
            self.0.memory_bytes.update(|bytes| bytes - size);
            RustAllocator.dealloc(block);
        }
    }

    unsafe fn realloc(&mut self, block: *mut u8, new_size: usize) -> *mut u8 {
        if block.is_null() {
            return self.alloc(new_size);
        }
        // SAFETY: the caller passes a live block of this allocator.
        unsafe {
            let old_size = RustAllocator::usable_size(block);
            if new_size > old_size && !self.0.admits(new_size - old_size) {
                return null_mut();
            }
            self.counted(RustAllocator.realloc(block, new_size), old_size)
        }
    }

    unsafe fn usable_size(block: *mut u8) -> usize {
        // SAFETY: the caller passes a live block of this allocator.
        unsafe { RustAllocator::usable_size(block) }
    }
}
