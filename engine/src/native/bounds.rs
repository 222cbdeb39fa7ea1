//! The keys at which compaction ends a file, so that files belong to one range and can travel whole.

use std::ffi::c_void;

use flotilla_proto::Span;
use librocksdb_sys as ffi;
use rocksdb::{AsRawPtr, Options};

use super::View;

unsafe extern "C" {
    fn flotilla_bounds_create() -> *mut c_void;
    fn flotilla_bounds_destroy(bounds: *mut c_void);
    fn flotilla_bounds_change(bounds: *const c_void, key: View, firm: bool, add: bool);
    fn flotilla_prepare_for_linking(options: *mut ffi::rocksdb_options_t, bounds: *const c_void);
}

/// A key that is added twice must be removed twice.
pub(crate) struct Bounds(*mut c_void);

// SAFETY: the object behind the pointer has its own lock, and RocksDB shares its ownership.
unsafe impl Send for Bounds {}
unsafe impl Sync for Bounds {}

/// While it lives, files end at the span's bounds however small they are.
pub(crate) struct FirmBounds<'a>(&'a Bounds, &'a Span);

impl Bounds {
    pub fn new() -> Self {
        // SAFETY: it has no preconditions.
        Self(unsafe { flotilla_bounds_create() })
    }

    /// Also makes each new file list its range tombstones, for [`super::Table::deletes_within`].
    pub fn apply_to(&self, options: &mut Options) {
        // SAFETY: both objects are live, and the options are ours alone.
        unsafe { flotilla_prepare_for_linking(options.as_raw_ptr(), self.0) }
    }

    pub fn add(&self, span: &Span) {
        self.change(span, false, true);
    }

    pub fn remove(&self, span: &Span) {
        self.change(span, false, false);
    }

    pub fn firm<'a>(&'a self, span: &'a Span) -> FirmBounds<'a> {
        self.change(span, true, true);
        FirmBounds(self, span)
    }

    fn change(&self, span: &Span, firm: bool, add: bool) {
        for key in [&span.start, &span.end] {
            // SAFETY: the object is live, and the key is copied.
            unsafe { flotilla_bounds_change(self.0, View::of(key), firm, add) }
        }
    }
}

impl Drop for FirmBounds<'_> {
    fn drop(&mut self) {
        self.0.change(self.1, true, false);
    }
}

impl Drop for Bounds {
    fn drop(&mut self) {
        // SAFETY: this is the only owner of the pointer.
        unsafe { flotilla_bounds_destroy(self.0) }
    }
}
