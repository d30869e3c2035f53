// SPDX-License-Identifier: GPL-2.0

//! The bond between a process and the address space that is poisoned for it.

use core::{iter, sync::atomic::Ordering::SeqCst};

use kernel::{
    mm::{Mm, MmWithUser},
    prelude::*,
    sync::{aref::ARef, Arc},
};

use super::{
    process::{Cost, Process},
    space::{Space, SPACES},
    sweep::{self, Sweep},
};
use crate::{
    abi::Target,
    control::pacer::Pacer,
    logic::page::Span,
    sys::{c, task::Current},
    trap::{hook::HookUse, notifier::Notifier},
};

/// Keeps a space in the registry, where the hook finds it.
struct Listing {
    space: Arc<Space>,
    mm: ARef<Mm>,
}

impl Drop for Listing {
    fn drop(&mut self) {
        SPACES.remove(Space::key(&self.mm), &self.space);
    }
}

/// Poison is safe only while the notifier, the listing and the hook are all in place. So they are
/// set up before the first entry is poisoned, and dropped after the last is opened.
pub(crate) struct Attachment {
    pacer: Pacer,
    _notifier: Notifier,
    listing: Listing,
    _hook: HookUse,
}

impl Attachment {
    fn space(&self) -> &Arc<Space> {
        &self.listing.space
    }

    /// Has `work` visit the address space, unless it is being torn down.
    ///
    /// To count as a user instead would now and then leave the teardown to us, and the parent of a
    /// target that exits would then be told before its memory was free.
    pub(crate) fn visit<T>(
        &mut self,
        work: impl FnOnce(&mut Pacer, &Space, &MmWithUser) -> T,
    ) -> Option<T> {
        let Listing { space, mm } = &self.listing;
        let _visiting = space.visiting.lock();
        // SAFETY: all that the module needs of a user is that the VMAs and tables stay. The
        // notifier is registered, so their teardown waits for this lock and leaves the space clean.
        let whole = || unsafe { MmWithUser::from_raw(mm.as_raw()) };
        (!space.clean.load(SeqCst)).then(|| work(&mut self.pacer, space, whole()))
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.space().stop();
        self.visit(|_, space, mm| sweep::clean(space, mm));
    }
}

/// Whether a device walks the same page tables, and would fault on poison without our knowing.
pub(crate) fn is_shared_with_device(mm: &Mm) -> bool {
    // SAFETY: the `Mm` is alive.
    unsafe { c::btop_tlb_mm_valid_pasid(mm.as_raw()) }
}

impl Process {
    /// Poisons the address space that the process has now, unless it is another target's.
    ///
    /// It fails with `EINTR` if a signal is pending, and the worker then tries again.
    pub(crate) fn adopt(self: &Arc<Self>) -> Result {
        let mut attachment = self.attachment.lock();
        let mm = MmWithUser::into_mmput_async(self.group.mm().ok_or(ESRCH)?);
        self.bind(&mut attachment, &mm)?;
        let space = attachment.as_ref().map(|own| own.space().clone());
        drop(attachment);
        if let Some(space) = space {
            self.arm(&space, &mm);
        }
        Ok(())
    }

    /// As [`Self::adopt`], for when nobody waits to hear of a failure.
    pub(crate) fn adopt_or_give_up(self: &Arc<Self>) {
        match self.adopt() {
            Err(error) if error != EINTR && error != ESRCH => {
                self.session.note_refusal();
                self.note(if error == EXDEV {
                    Target::SHARED_WITH_DEVICE
                } else {
                    0
                });
                self.end(Target::DETACHED);
            }
            _ => {}
        }
    }

    /// Poisons all that is open in `space`, and charges the time to whoever spent it.
    pub(crate) fn arm(&self, space: &Space, mm: &MmWithUser) {
        let spent_ns = Sweep::new(space, mm).run(iter::once(Span::ALL));
        if Current::get().runs(mm) {
            self.notifier_ns.fetch_add(spent_ns, SeqCst);
            self.spend(Cost::Fixed, spent_ns);
        } else {
            self.sweep_ns.fetch_add(spent_ns, SeqCst);
        }
    }

    fn bind(self: &Arc<Self>, attachment: &mut Option<Attachment>, mm: &MmWithUser) -> Result {
        if self.is_over() || self.flags() & Target::WAITING != 0 {
            return Ok(());
        }
        if attachment
            .as_ref()
            .is_some_and(|old| old.listing.mm.as_raw() != mm.as_raw())
        {
            *attachment = None;
            self.retract(Target::HAS_PAGES);
        }
        if let Some(space) = SPACES.get_owned(Space::key(mm)) {
            // It is this process's own, or it is shared, as after vfork.
            let ours = Arc::ptr_eq(&space.owner.session, &self.session);
            return if ours { Ok(()) } else { Err(EBUSY) };
        }
        if is_shared_with_device(mm) {
            return Err(EXDEV);
        }
        let hook = HookUse::new()?;
        let space = Space::new(self.clone())?;
        SPACES.insert(Space::key(mm), space.clone())?;
        let listing = Listing {
            space: space.clone(),
            mm: ARef::from(&**mm),
        };
        // Registering takes every lock of the address space, so it also waits for the faults
        // that began before the hook could see them.
        let notifier = Notifier::register(space.clone(), mm)?;
        space.start();
        *attachment = Some(Attachment {
            pacer: Pacer::new(self),
            _notifier: notifier,
            listing,
            _hook: hook,
        });
        self.session.wake_worker();
        Ok(())
    }
}
