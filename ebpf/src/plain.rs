//! Reads the programs' C structures from bytes.

use crate::skeleton::types;

/// A C structure of integers.
///
/// # Safety
///
/// Every bit pattern must be a valid value.
pub(crate) unsafe trait Plain: Copy {}
// SAFETY: abi.h declares only integers and arrays of them in this structure.
unsafe impl Plain for types::event {}
// SAFETY: as above.
unsafe impl Plain for types::credentials {}
// SAFETY: as above.
unsafe impl Plain for types::counters {}
// SAFETY: as above.
unsafe impl Plain for types::file_id {}
// SAFETY: as above.
unsafe impl Plain for types::touch {}
// SAFETY: as above.
unsafe impl Plain for types::group {}

/// Takes a structure from the front of `bytes`.
pub(crate) fn take<T: Plain>(bytes: &mut &[u8]) -> Option<T> {
    let front = bytes.split_off(..size_of::<T>())?;
    // SAFETY: `front` is as long as a `T`, and any bytes are a valid one.
    Some(unsafe { front.as_ptr().cast::<T>().read_unaligned() })
}
