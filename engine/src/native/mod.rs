//! The RocksDB calls that the `rocksdb` crate does not wrap. Some go through `native/shim.cc`.
#![allow(unsafe_code)]

mod bounds;
mod table;

use std::ffi::{CStr, CString, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::ptr;

use flotilla_proto::Span;
use librocksdb_sys as ffi;
use rocksdb::{AsRawPtr, DB};

pub(crate) use self::bounds::Bounds;
pub(crate) use self::table::Table;
use crate::{Error, IoContext, Result};

/// Bytes that the other side of a call borrows.
#[repr(C)]
#[derive(Clone, Copy)]
struct View {
    data: *const u8,
    size: usize,
}

impl View {
    fn of(bytes: &[u8]) -> Self {
        Self { data: bytes.as_ptr(), size: bytes.len() }
    }
}

unsafe extern "C" {
    fn flotilla_delete_files(db: *mut ffi::rocksdb_t, start: View, end: View, error: *mut *mut c_char);
    fn flotilla_limit_compactions(db: *mut ffi::rocksdb_t, bytes: u64);
    safe fn _exit(status: c_int) -> !;
}

/// Ends the process without flushing any buffer. A usual exit runs RocksDB's static destructors, and a
/// thread that is still using or closing a database then aborts.
pub fn exit_at_once(status: u8) -> ! {
    _exit(status.into())
}

/// Runs a call that reports failure by storing an allocated message.
fn checked<T>(call: impl FnOnce(*mut *mut c_char) -> T) -> Result<T> {
    let mut message = ptr::null_mut();
    let value = call(&raw mut message);
    if message.is_null() {
        return Ok(value);
    }
    // SAFETY: the message is a C string from malloc, and ours to free.
    unsafe {
        let text = CStr::from_ptr(message).to_string_lossy().into_owned();
        ffi::rocksdb_free(message.cast());
        Err(Error::Data(text))
    }
}

fn c_path(path: &Path) -> Result<CString> {
    CString::new(path.as_os_str().as_bytes()).map_err(Into::into).cannot("name", path)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Placement {
    /// Files from an `SstFileWriter`, which override whatever is there.
    OnTop,
    /// Files from another database, unchanged. Refused unless the last level has room for them and
    /// no key, tombstone or running compaction overlaps them.
    LastLevel,
}

/// The files are hard-linked, and stay where they are.
pub(crate) fn ingest(db: &DB, files: &[PathBuf], placement: Placement) -> Result<()> {
    let paths = files.iter().map(|path| c_path(path)).collect::<Result<Vec<_>>>()?;
    let pointers: Vec<_> = paths.iter().map(|path| path.as_ptr()).collect();
    let is_last_level = u8::from(placement == Placement::LastLevel);
    // SAFETY: the database and the paths outlive the call, and the options are freed once, after it.
    checked(|error| unsafe {
        let options = ffi::rocksdb_ingestexternalfileoptions_create();
        ffi::rocksdb_ingestexternalfileoptions_set_link_files(options, 1);
        // Views that are open do not read the span, so they need not be shielded from it.
        ffi::rocksdb_ingestexternalfileoptions_set_snapshot_consistency(options, 0);
        ffi::rocksdb_ingestexternalfileoptions_set_fill_cache(options, 0);
        ffi::rocksdb_ingestexternalfileoptions_set_prefetch_lmax_index_and_filter_blocks(options, 0);
        ffi::rocksdb_ingestexternalfileoptions_set_allow_db_generated_files(options, is_last_level);
        ffi::rocksdb_ingestexternalfileoptions_set_fail_if_not_bottommost_level(options, is_last_level);
        ffi::rocksdb_ingest_external_file(db.as_raw_ptr(), pointers.as_ptr(), pointers.len(), options, error);
        ffi::rocksdb_ingestexternalfileoptions_destroy(options);
    })
}

/// Drops the files below level 0 that lie wholly inside the span. Older versions of its keys may show again.
pub(crate) fn delete_files(db: &DB, span: &Span) -> Result<()> {
    // SAFETY: the database and the bounds outlive the call.
    checked(|error| unsafe {
        flotilla_delete_files(db.as_raw_ptr(), View::of(&span.start), View::of(&span.end), error)
    })
}

/// Puts off any compaction that would take the inputs of all running ones past `bytes`.
pub(crate) fn limit_compactions(db: &DB, bytes: u64) {
    // SAFETY: the database outlives the call.
    unsafe { flotilla_limit_compactions(db.as_raw_ptr(), bytes) }
}

pub(crate) fn approximate_size(db: &DB, span: &Span) -> u64 {
    let flags = ffi::rocksdb_size_approximation_flags_include_memtable
        | ffi::rocksdb_size_approximation_flags_include_files;
    let mut size = 0;
    // SAFETY: each array has the one element that the count says, and the handle is freed after use.
    let estimated = checked(|error| unsafe {
        let family = ffi::rocksdb_get_default_column_family_handle(db.as_raw_ptr());
        ffi::rocksdb_approximate_sizes_cf_with_flags(
            db.as_raw_ptr(),
            family,
            1,
            &span.start.as_ptr().cast(),
            &span.start.len(),
            &span.end.as_ptr().cast(),
            &span.end.len(),
            flags as u8,
            &raw mut size,
            error,
        );
        ffi::rocksdb_column_family_handle_destroy(family);
    });
    estimated.map_or(0, |()| size)
}
