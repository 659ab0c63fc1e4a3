//! The free space on the data directory's disk, and the reserve that users' data may not take.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

use crate::storage::engine::store::FreeSpace;

const RESERVE_BYTES: u64 = 1 << 30;

pub struct Disk {
    /// Any open file on the disk, by which to ask its file system.
    pub file: File,
    pub reserve_bytes: OnceLock<u64>,
}

impl Disk {
    /// `None` for a file system that does not report its size.
    #[allow(clippy::useless_conversion, reason = "the fields are narrower on some targets")]
    pub fn free_space(&self) -> Option<FreeSpace> {
        let mut found = std::mem::MaybeUninit::<libc::statvfs>::uninit();
        // SAFETY: the descriptor is open, and the struct is read only if the call has filled it.
        let found =
            unsafe { (libc::fstatvfs(self.file.as_raw_fd(), found.as_mut_ptr()) == 0).then(|| found.assume_init()) }?;
        let [free_bytes, all_bytes] =
            [found.f_bavail, found.f_blocks].map(|blocks| u64::from(blocks).saturating_mul(found.f_frsize.into()));
        let reserve_bytes = self.reserve_bytes.get().copied().unwrap_or(RESERVE_BYTES.min(all_bytes / 10));
        (all_bytes > 0).then_some(FreeSpace { free_bytes, reserve_bytes })
    }

    pub fn is_short(&self) -> bool {
        self.free_space().is_some_and(FreeSpace::is_short)
    }
}
