//! Fuzzes the target that `FUZZ_TARGET` names, after writing its seeds into the folder `FUZZ_CORPUS`. Without a name it
//! lists the targets. One binary serves all, since each would link the whole library.

#![no_main]

use std::alloc::{GlobalAlloc, Layout, System};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, process, thread};

use flowstead::fuzz::{Target, targets};

/// Inputs have a few KiB, so a parser that passes this limit has trusted a length, blown up or leaked.
const HEAP_BYTES_MAX: usize = 32 << 20;

/// libFuzzer's own limit on allocations needs a sanitizer, and so a nightly compiler.
struct Bounded(AtomicUsize);

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let heap_bytes = self.0.fetch_add(layout.size(), Ordering::Relaxed) + layout.size();
        // Printing a backtrace takes more memory than the limit allows.
        if heap_bytes > HEAP_BYTES_MAX && !thread::panicking() {
            eprintln!("ERROR: the heap would have {heap_bytes} bytes");
            process::abort();
        }
        // SAFETY: as the caller promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        self.0.fetch_sub(layout.size(), Ordering::Relaxed);
        // SAFETY: as the caller promises.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Bounded = Bounded(AtomicUsize::new(0));
static TARGET: OnceLock<&Target> = OnceLock::new();

fn choose() -> &'static Target {
    let Ok(name) = env::var("FUZZ_TARGET") else {
        targets().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    let Some(target) = targets().find(|target| target.name == name) else {
        eprintln!("there is no target {name}");
        process::exit(2);
    };
    if let Some(corpus) = env::var_os("FUZZ_CORPUS") {
        for (index, seed) in target.seeds.iter().enumerate() {
            fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed).expect("FUZZ_CORPUS is a folder");
        }
    }
    target
}

libfuzzer_sys::fuzz_target!(init: TARGET.get_or_init(choose), |input: &[u8]| (TARGET.wait().check)(input));
