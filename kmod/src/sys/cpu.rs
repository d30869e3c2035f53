// SPDX-License-Identifier: GPL-2.0

//! Staying on one CPU, and timing work on it.

use kernel::types::NotThreadSafe;

use super::{c, task::Current};

/// Preemption is off, which also makes this an RCU read-side section. Nothing may sleep.
pub(crate) struct Pinned(NotThreadSafe);

impl Pinned {
    pub(crate) fn new() -> Self {
        // SAFETY: `drop` undoes it, on the same thread.
        unsafe { c::btop_tlb_preempt_disable() };
        Self(NotThreadSafe)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: it pairs with `new`.
        unsafe { c::btop_tlb_preempt_enable() };
    }
}

/// Runs `work` with interrupts off on this CPU.
pub(crate) fn without_interrupts<T>(work: impl FnOnce() -> T) -> T {
    let mut flags = 0;
    // SAFETY: `flags` is writable, and is restored below.
    unsafe { c::btop_tlb_irq_save(&mut flags) };
    let result = work();
    // SAFETY: these are the flags that were saved above.
    unsafe { c::btop_tlb_irq_restore(flags) };
    result
}

/// Lets another thread run if one is due.
pub(crate) fn yield_if_due() {
    c::btop_tlb_cond_resched();
}

/// The scheduler's clock, in nanoseconds. It is the cheapest, and the one that CPU time is kept in.
pub(crate) fn now_ns() -> u64 {
    c::sched_clock()
}

/// Measures the current thread's own time, in laps that are short enough to be seldom preempted.
#[derive(Clone, Copy)]
pub(crate) struct Stopwatch {
    started_ns: u64,
    switches: usize,
}

impl Stopwatch {
    pub(crate) fn start(current: Current) -> Self {
        Self::started_at(current, now_ns())
    }

    pub(crate) fn started_at(current: Current, started_ns: u64) -> Self {
        Self {
            started_ns,
            switches: current.switches(),
        }
    }

    /// The time from the start to `now_ns`, unless another thread had the CPU for some of it.
    pub(crate) fn until(self, current: Current, now_ns: u64) -> Option<u64> {
        (current.switches() == self.switches).then(|| now_ns.saturating_sub(self.started_ns))
    }

    /// Ends a lap and starts the next. A lap in which the thread lost the CPU counts as nothing.
    pub(crate) fn lap(&mut self, current: Current) -> u64 {
        let now_ns = now_ns();
        let lap = self.until(current, now_ns).unwrap_or(0);
        *self = Self::started_at(current, now_ns);
        lap
    }
}
