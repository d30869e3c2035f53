// SPDX-License-Identifier: GPL-2.0

//! Measures what a trap costs a thread, with the parts that lie outside the module.
//!
//! A clock inside the handler cannot see the CPU enter and leave the kernel. So now and then the
//! handler returns without doing anything, and times how long the same fault takes to come back.

use crate::sys::{
    cpu::{now_ns, Stopwatch},
    task::Current,
};

/// The first round trips find the caches cold, so the shortest of this many starts the average.
const FIRST_RERUNS: u32 = 3;
/// After a thread's first traps, one in this many is timed and stands for them all.
const TIME_EVERY: u32 = 31;
/// One timed trap in this many is run twice.
const RERUN_EVERY: u32 = 4;
/// A round trip that took an interrupt counts as at most this many ordinary ones.
const OUTLIER: u64 = 4;
/// The same for a step, which is a round trip and the closing of pages.
const STEP_OUTLIER: u64 = 16;

#[derive(Default)]
pub(crate) struct Meter {
    /// The traps to let pass before the next is timed, and how many that was at the start.
    countdown: u32,
    untimed: u32,
    timed: u32,
    round_trip_ns: u64,
    reruns: u32,
    /// Time on reruns that has not been reported yet.
    owed_ns: u64,
    rerun_due: bool,
    rerun: Option<(u64, Stopwatch)>,
    step: Option<Stopwatch>,
}

impl Meter {
    /// Whether the handler should return at once, so that the fault happens again.
    #[inline(always)]
    pub(super) fn wants_rerun(&mut self, current: Current, address: u64, entered_ns: u64) -> bool {
        self.rerun_due && self.rerun(current, address, entered_ns)
    }

    /// The cost of the trap that is ending and of the untimed ones before it, if it is timed.
    #[inline(always)]
    pub(super) fn trapped(
        &mut self,
        current: Current,
        entered_ns: u64,
        stepping: bool,
    ) -> Option<u64> {
        if self.countdown == 0 || stepping {
            return Some(self.time(current, entered_ns, stepping));
        }
        self.countdown -= 1;
        None
    }

    /// The cost of the step that is ending, if it followed a trap.
    pub(super) fn stepped(&mut self, current: Current) -> u64 {
        self.step.take().map_or(0, |stopwatch| {
            let took_ns = stopwatch.until(current, now_ns());
            took_ns.map_or(self.round_trip_ns, |ns| {
                ns.min(self.round_trip_ns * STEP_OUTLIER)
            })
        })
    }

    #[cold]
    fn time(&mut self, current: Current, entered_ns: u64, stepping: bool) -> u64 {
        let left_ns = now_ns();
        let traps = u64::from(self.untimed - self.countdown) + 1;
        self.timed = self.timed.wrapping_add(1);
        self.untimed = if self.timed < TIME_EVERY || stepping {
            0
        } else {
            TIME_EVERY - 1
        };
        self.countdown = self.untimed;
        let every = if stepping {
            RERUN_EVERY * TIME_EVERY
        } else {
            RERUN_EVERY
        };
        self.rerun_due = self.reruns < FIRST_RERUNS || self.timed % every == 0;
        self.step = stepping.then(|| Stopwatch::started_at(current, left_ns));
        let each_ns = left_ns.saturating_sub(entered_ns) + self.round_trip_ns;
        traps * each_ns + core::mem::take(&mut self.owed_ns)
    }

    #[cold]
    fn rerun(&mut self, current: Current, address: u64, entered_ns: u64) -> bool {
        let Some((expected, stopwatch)) = self.rerun.take() else {
            // The handler's own time takes in a reading of the clock, so this must leave one out.
            let (before_ns, left_ns) = (now_ns(), now_ns());
            let started_ns = left_ns + left_ns.saturating_sub(before_ns);
            self.rerun = Some((address, Stopwatch::started_at(current, started_ns)));
            return true;
        };
        self.rerun_due = false;
        if let Some(took_ns) = stopwatch
            .until(current, entered_ns)
            .filter(|_| address == expected)
        {
            let usual_ns = self.round_trip_ns;
            self.round_trip_ns = match self.reruns {
                0 => took_ns,
                1..FIRST_RERUNS => usual_ns.min(took_ns),
                _ => (usual_ns * 7 + took_ns.min(usual_ns.max(1) * OUTLIER)).div_ceil(8),
            };
            self.reruns = FIRST_RERUNS.min(self.reruns + 1);
            self.owed_ns += self.round_trip_ns;
        }
        false
    }
}
