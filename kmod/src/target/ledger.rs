// SPDX-License-Identifier: GPL-2.0

//! A list of records that user space reads in the order of their IDs.

use kernel::{
    alloc::Flags,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

struct Book<T> {
    /// Sorted by ID.
    records: KVVec<(u32, Arc<T>)>,
    last_id: u32,
    sealed: bool,
}

#[pin_data]
pub(crate) struct Ledger<T> {
    #[pin]
    book: Mutex<Book<T>>,
}

impl<T> Ledger<T> {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            book <- new_mutex!(Book {
                records: KVVec::new(),
                last_id: 0,
                sealed: false,
            }),
        })
    }

    /// Adds the record that `make` builds for the next ID. Nothing can fail after `make`, and
    /// the ledger cannot be sealed while it runs.
    pub(crate) fn add(
        &self,
        limit: u32,
        flags: Flags,
        make: impl FnOnce(u32) -> Result<Arc<T>>,
    ) -> Result<Arc<T>> {
        let mut book = self.book.lock();
        if book.sealed {
            return Err(ESRCH);
        }
        let id = book.last_id.checked_add(1).ok_or(ENOSPC)?;
        if book.records.len() >= limit as usize {
            return Err(ENOSPC);
        }
        book.records.reserve(1, flags)?;
        let record = make(id)?;
        book.records.push((id, record.clone()), flags)?;
        book.last_id = id;
        Ok(record)
    }

    /// Refuses every later [`Self::add`].
    pub(crate) fn seal(&self) {
        self.book.lock().sealed = true;
    }

    pub(crate) fn get(&self, id: u32) -> Option<Arc<T>> {
        let (found, record) = self.next(id.checked_sub(1)?, |_| true)?;
        (found == id).then_some(record)
    }

    /// The first record with an ID above `after` that is `wanted`.
    pub(crate) fn next(&self, after: u32, wanted: impl Fn(&T) -> bool) -> Option<(u32, Arc<T>)> {
        let book = self.book.lock();
        let first = book.records.partition_point(|(id, _)| *id <= after);
        let mut rest = book.records.iter().skip(first);
        rest.find(|(_, record)| wanted(record)).cloned()
    }

    /// Every record. The ledger is not locked while the caller has one.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Arc<T>> + '_ {
        let mut after = 0;
        core::iter::from_fn(move || {
            let (id, record) = self.next(after, |_| true)?;
            after = id;
            Some(record)
        })
    }

    pub(crate) fn retain(&self, keep: impl Fn(&T) -> bool) {
        self.book.lock().records.retain(|(_, record)| keep(record));
    }
}
