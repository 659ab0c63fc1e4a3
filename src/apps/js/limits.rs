//! The time and memory limits of one runtime. A breach is remembered here, outside JavaScript, so `catch` can't hide
//! it.
//!
//! Garbage does not count against the memory limit. Cycles can't be collected in the middle of an allocation, so an
//! allocation that passes the limit is granted, up to twice the limit, and the call fails if the heap is still too
//! large after the next collection.
//!
//! Cached accumulators count like garbage. They are dropped at the first poll for interrupts that finds the heap three
//! quarters full, and until then passing the limit is no breach.

use std::cell::{Cell, OnceCell};
use std::ptr::{NonNull, null_mut};
use std::rc::Rc;
use std::time::Duration;

use rquickjs::allocator::{Allocator, RustAllocator};
use rquickjs::qjs;

use crate::model::clock::Deadline;
use crate::model::settings::Settings;

/// Half of a thread's stack, which leaves the rest to the host calls made at full depth.
pub const STACK_BYTES_MAX: usize = 1 << 20;
/// What may still be allocated once a call has failed, to build the error and its stack trace.
const RESERVE_BYTES: usize = 256 << 10;
/// QuickJS polls for interrupts by counting operations, so a loop over a few slow built-ins would
/// overrun its time by far. Such built-ins allocate a lot, so large allocations check the time too.
const LARGE_BYTES: usize = 32 << 10;
/// A heap that is nearly full still grows by this much between two collections.
const COLLECTION_STEP_BYTES_MIN: usize = 256 << 10;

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
    runtime: Cell<Option<NonNull<qjs::JSRuntime>>>,
    /// The heap size at which the runtime was last told to collect. After a collection the runtime sets another by
    /// itself.
    threshold_bytes: Cell<usize>,
    /// Whether the heap has passed its limit, so that the next collection decides whether that is a breach.
    awaits_collection: Cell<bool>,
    /// Drops the values that are only cached, and whether there may be any.
    clear_cache: OnceCell<Box<dyn Fn()>>,
    has_cached: Cell<bool>,
}

impl Limits {
    pub fn new(settings: &Settings) -> Rc<Self> {
        Rc::new(Self {
            timeout: settings.call_timeout(),
            memory_bytes_max: settings.js_memory_bytes_max,
            deadline: Cell::new(Deadline::after(settings.call_timeout())),
            memory_bytes: Cell::new(0),
            breach: Cell::new(None),
            runtime: Cell::new(None),
            threshold_bytes: Cell::new(0),
            awaits_collection: Cell::new(false),
            clear_cache: OnceCell::new(),
            has_cached: Cell::new(false),
        })
    }

    /// # Safety
    /// The runtime must stay alive until this is called again with `None`.
    pub unsafe fn set_runtime(&self, runtime: Option<NonNull<qjs::JSRuntime>>) {
        self.runtime.set(runtime);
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

    pub fn free_bytes(&self) -> usize {
        self.memory_bytes_max.saturating_sub(self.memory_bytes.get())
    }

    fn has_room_for_cache(&self) -> bool {
        self.free_bytes() >= self.memory_bytes_max / 4
    }

    pub fn set_cache(&self, clear_cache: Box<dyn Fn()>) {
        self.clear_cache.get_or_init(|| clear_cache);
    }

    /// Whether a value that is on the heap may stay there in the cache.
    pub fn admits_to_cache(&self) -> bool {
        self.has_cached.update(|has_cached| has_cached || self.has_room_for_cache());
        self.has_room_for_cache()
    }

    #[cold]
    fn release_cache(&self) {
        self.clear_cache.get().inspect(|clear_cache| clear_cache());
        self.has_cached.set(false);
        self.observe_collection();
        self.awaits_collection.set(self.memory_bytes.get() > self.memory_bytes_max);
    }

    /// Whether the call has breached a limit. This may collect garbage, so the allocator must not call it.
    pub fn should_interrupt(&self) -> bool {
        if self.has_cached.get() && !self.has_room_for_cache() {
            self.release_cache();
        }
        if self.awaits_collection.get() {
            self.collect();
        }
        self.is_breached_or_late()
    }

    fn is_breached_or_late(&self) -> bool {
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
        if more_bytes >= LARGE_BYTES && self.is_breached_or_late() {
            return false;
        }
        let total = self.memory_bytes.get().saturating_add(more_bytes);
        total <= self.memory_bytes_max / 2 || self.admits_near_limit(more_bytes, total)
    }

    #[cold]
    fn admits_near_limit(&self, more_bytes: usize, total: usize) -> bool {
        let (limit, was_breached) = (self.memory_bytes_max, self.is_breached());
        // While values are cached, a collection can neither free them nor decide a breach, so none is brought forward.
        if !self.has_cached.get() {
            self.observe_collection();
        }
        if total <= limit {
            return true;
        }
        // Cached values take up to three quarters of the limit, which must not count against the call.
        let total_max = 2 * limit + if self.has_cached.get() { limit / 4 * 3 } else { 0 };
        if was_breached {
            return total <= total_max + RESERVE_BYTES;
        }
        if self.is_breached() || more_bytes > limit || total > total_max || self.runtime.get().is_none() {
            self.breach.set(Some(Breach::Memory));
            return false;
        }
        if self.has_cached.get() {
            return true;
        }
        // The runtime collects before it makes its next object.
        self.set_threshold(0);
        self.awaits_collection.set(true);
        true
    }

    /// If the runtime has collected by itself, decides a pending breach and brings the next collection forward. The
    /// runtime would wait until the heap has grown by half, which may be past the limit.
    fn observe_collection(&self) {
        let Some(runtime) = self.runtime.get() else { return };
        // SAFETY: the runtime is alive, and this only reads a number of it.
        let planned_bytes = unsafe { qjs::JS_GetGCThreshold(runtime.as_ptr()) } as usize;
        if planned_bytes != self.threshold_bytes.get() {
            self.plan_collection(planned_bytes / 3 * 2);
        }
    }

    #[cold]
    fn collect(&self) {
        self.observe_collection();
        if let Some(runtime) = self.runtime.get().filter(|_| self.awaits_collection.get()) {
            // SAFETY: the runtime is alive, and is between calls or polls for interrupts, where any object may be made.
            unsafe { qjs::JS_RunGC(runtime.as_ptr()) };
            self.plan_collection(self.memory_bytes.get());
        }
    }

    /// After a collection that has left `live_bytes`, decides a pending breach and sets the next threshold.
    fn plan_collection(&self, live_bytes: usize) {
        if self.awaits_collection.take() && self.memory_bytes.get() > self.memory_bytes_max {
            self.breach.update(|breach| breach.or(Some(Breach::Memory)));
        }
        let step_bytes = live_bytes.min(self.memory_bytes_max.saturating_sub(live_bytes)) / 2;
        self.set_threshold(live_bytes + step_bytes.max(COLLECTION_STEP_BYTES_MIN));
    }

    fn set_threshold(&self, bytes: usize) {
        self.threshold_bytes.set(bytes);
        if let Some(runtime) = self.runtime.get() {
            // SAFETY: the runtime is alive, and this only writes a number of it, which is safe within an allocation.
            unsafe { qjs::JS_SetGCThreshold(runtime.as_ptr(), bytes as _) };
        }
    }
}

/// The program's allocator, counted against a runtime's limit.
pub struct MeteredAllocator(pub Rc<Limits>);

impl MeteredAllocator {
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
unsafe impl Allocator for MeteredAllocator {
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
