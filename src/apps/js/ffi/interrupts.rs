//! Makes QuickJS poll its interrupt handler often enough for a time limit.
//!
//! QuickJS counts calls and jumps down from 10,000, and polls at zero. A built-in or an operator counts as one however
//! long it takes, so a loop over slow ones overruns its limit by thousands of their calls. No function sets the count,
//! but QuickJS resets it just before it calls the handler, which can therefore lower it. That covers every built-in, and
//! adds nothing to their calls.
//!
//! The count is a private field of the context. Its place is not assumed but observed: it is the one word of the context
//! that falls by one with each call. If there is no such word, nothing is written and QuickJS polls as it always does.

use std::cell::Cell;
use std::ptr::NonNull;

use rquickjs::qjs::{self, JSContext, JSValue};
use rquickjs::{Ctx, Result};

use super::values::method;
use crate::model::clock::Deadline;

/// QuickJS's own number of operations between two polls.
const OPERATIONS_DEFAULT: i32 = 10_000;
/// The operations between two polls while they are slow, and while they are fast.
const OPERATIONS_MIN: i32 = 4;
const OPERATIONS_MAX: i32 = 256;

pub struct PollCountdown {
    count: Option<NonNull<i32>>,
    operations: Cell<i32>,
    last_poll: Cell<Deadline>,
}

unsafe extern "C" fn do_nothing(_: *mut JSContext, _: JSValue, _: i32, _: *mut JSValue) -> JSValue {
    qjs::JS_UNDEFINED
}

impl PollCountdown {
    /// # Safety
    /// The result may be used only while the context is alive.
    pub unsafe fn find(js: &Ctx<'_>) -> Result<Self> {
        let (raw, function) = (js.as_raw().as_ptr(), method(js, c"", do_nothing)?);
        let words = raw.cast::<i32>();
        // SAFETY: the context is one zeroed allocation of QuickJS, of this size, which no other thread uses. The function
        // returns nothing that has to be freed.
        let count = unsafe {
            let length = qjs::js_malloc_usable_size(raw, raw.cast_const().cast()) as usize / size_of::<i32>();
            let after_calls = [(); 4].map(|()| {
                qjs::JS_Call(raw, function.as_raw(), qjs::JS_UNDEFINED, 0, std::ptr::null_mut());
                std::slice::from_raw_parts(words, length).to_vec()
            });
            counting_word(&after_calls).and_then(|index| NonNull::new(words.add(index)))
        };
        Ok(Self {
            count,
            operations: Cell::new(OPERATIONS_MAX),
            last_poll: Cell::new(Deadline::about(Default::default())),
        })
    }

    /// Sets when QuickJS polls next: soon if the coarse clock has moved since the last poll, and otherwise ever later.
    pub fn plan_next_poll(&self) {
        let now = Deadline::about(Default::default());
        let is_slow = self.last_poll.replace(now) != now;
        self.operations.update(|operations| if is_slow { OPERATIONS_MIN } else { OPERATIONS_MAX.min(4 * operations) });
        self.set(self.operations.get());
    }

    /// Leaves time to describe the error of a call that has passed a limit, which the next poll would interrupt.
    pub fn postpone_next_poll(&self) {
        self.set(OPERATIONS_DEFAULT);
    }

    fn set(&self, operations: i32) {
        if let Some(count) = self.count {
            // SAFETY: the context is alive and belongs to this thread, and any value is valid for its count.
            unsafe { count.write(operations) };
        }
    }
}

/// The index of the only word that is a count and falls by one from each sample to the next.
fn counting_word(samples: &[Vec<i32>]) -> Option<usize> {
    let counts_down = |index: &usize| {
        let falls = |pair: &[Vec<i32>]| pair[0][*index].checked_sub(1) == Some(pair[1][*index]);
        (1..=OPERATIONS_DEFAULT).contains(&samples[0][*index]) && samples.windows(2).all(falls)
    };
    let mut found = (0..samples[0].len()).filter(counts_down);
    found.next().filter(|_| found.next().is_none())
}
