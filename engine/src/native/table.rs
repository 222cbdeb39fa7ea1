//! Reads one SST file as it is, deletes included.

use std::ffi::{c_char, c_void};
use std::path::Path;
use std::sync::LazyLock;

use flotilla_proto::Span;
use librocksdb_sys as ffi;
use rocksdb::{AsRawPtr, Options};

use super::{View, c_path, checked};
use crate::{Error, Result, options};

#[repr(C)]
struct TableEntry {
    valid: bool,
    is_delete: bool,
    key: View,
    value: View,
}

unsafe extern "C" {
    fn flotilla_table_open(
        options: *const ffi::rocksdb_options_t,
        path: *const c_char,
        error: *mut *mut c_char,
    ) -> *mut c_void;
    fn flotilla_table_destroy(table: *mut c_void);
    fn flotilla_table_verify(table: *mut c_void, error: *mut *mut c_char);
    fn flotilla_table_is_from_writer(table: *const c_void) -> bool;
    fn flotilla_table_has_range_deletes(table: *const c_void) -> bool;
    fn flotilla_table_deletes_within(table: *const c_void, start: View, end: View) -> bool;
    fn flotilla_table_seek(table: *mut c_void, key: View, error: *mut *mut c_char) -> TableEntry;
    fn flotilla_table_seek_to_last(table: *mut c_void, error: *mut *mut c_char) -> TableEntry;
    fn flotilla_table_next_key(table: *mut c_void, error: *mut *mut c_char) -> TableEntry;
}

/// A file with a cursor that rests on the newest version of one key at a time.
pub(crate) struct Table {
    raw: *mut c_void,
    entry: Option<TableEntry>,
}

// SAFETY, for every call below: `raw` is live until the drop, and views outlive the call that takes them.
impl Table {
    pub fn open(path: &Path) -> Result<Self> {
        static OPTIONS: LazyLock<Options> = LazyLock::new(options::lone_file);
        let name = c_path(path)?;
        let opened =
            checked(|error| unsafe { flotilla_table_open(OPTIONS.as_raw_ptr(), name.as_ptr(), error) });
        Ok(Self {
            raw: opened.map_err(|cause| Error::damaged(format!("file {path:?}"), cause))?,
            entry: None,
        })
    }

    /// Reads every block and checks its checksum.
    pub fn verify(&mut self) -> Result<()> {
        checked(|error| unsafe { flotilla_table_verify(self.raw, error) })
    }

    /// Whether an `SstFileWriter` made it, and not a database.
    pub fn is_from_writer(&self) -> bool {
        unsafe { flotilla_table_is_from_writer(self.raw) }
    }

    pub fn has_range_deletes(&self) -> bool {
        unsafe { flotilla_table_has_range_deletes(self.raw) }
    }

    /// Whether a range tombstone, which the cursor does not show, may reach into the span.
    pub fn deletes_within(&self, span: &Span) -> bool {
        unsafe { flotilla_table_deletes_within(self.raw, View::of(&span.start), View::of(&span.end)) }
    }

    pub fn seek(&mut self, key: &[u8]) -> Result<()> {
        self.go(|raw, error| unsafe { flotilla_table_seek(raw, View::of(key), error) })
    }

    /// Only the key is of use afterwards, as the cursor rests on its oldest version.
    pub fn seek_to_last(&mut self) -> Result<()> {
        self.go(|raw, error| unsafe { flotilla_table_seek_to_last(raw, error) })
    }

    pub fn next_key(&mut self) -> Result<()> {
        if self.entry.is_none() {
            return Ok(());
        }
        self.go(|raw, error| unsafe { flotilla_table_next_key(raw, error) })
    }

    fn go(&mut self, step: impl FnOnce(*mut c_void, *mut *mut c_char) -> TableEntry) -> Result<()> {
        self.entry = None;
        self.entry = Some(checked(|error| step(self.raw, error))?).filter(|entry| entry.valid);
        Ok(())
    }

    /// The key under the cursor, and its value unless it is deleted.
    pub fn entry(&self) -> Option<(&[u8], Option<&[u8]>)> {
        // SAFETY: the views last until the cursor moves, which takes `&mut self`.
        let bytes = |view: View| {
            if view.size == 0 { &[] } else { unsafe { std::slice::from_raw_parts(view.data, view.size) } }
        };
        self.entry.as_ref().map(|entry| (bytes(entry.key), (!entry.is_delete).then(|| bytes(entry.value))))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: this is the only owner of the pointer.
        unsafe { flotilla_table_destroy(self.raw) }
    }
}
