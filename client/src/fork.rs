//! A value that each process has for itself.

use crate::mapping::{Mapping, WRITE, page_size};
use nibble_layout::error::Result;
use nix::sys::mman::MmapAdvise;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// The child of a `fork` finds a fresh value here, and never uses or drops its parent's. The pointer
/// lies in a page that the kernel wipes, so that holds however the child was made.
pub(crate) struct PerProcess<T> {
    page: Mapping,
    owns: PhantomData<T>,
}

impl<T> PerProcess<T> {
    pub fn new() -> Result<Self> {
        let page = Mapping::reserve(page_size(), 0)?;
        page.blank(0..page_size(), WRITE)?;
        page.advise(0..page_size(), MmapAdvise::MADV_WIPEONFORK)?;
        Ok(Self { page, owns: PhantomData })
    }

    #[inline]
    fn slot(&self) -> &AtomicPtr<T> {
        // SAFETY: the page is writable, and holds zero or a pointer that `get` stored.
        unsafe { self.page.all().cast().as_ref() }
    }

    #[inline]
    pub fn get(&self) -> &T
    where
        T: Default + Send,
    {
        if self.slot().load(Acquire).is_null() {
            let fresh = Box::into_raw(Box::default());
            if self.slot().compare_exchange(null_mut(), fresh, AcqRel, Acquire).is_err() {
                // SAFETY: another thread came first, so no one has seen this box.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
        // SAFETY: the slot holds a box that lives until `self` is dropped.
        unsafe { &*self.slot().load(Acquire) }
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        let value = self.slot().load(Acquire);
        if !value.is_null() {
            // SAFETY: this process made the box, and nothing borrows `self`.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
