//! The stored format, version 1. docs/processes.md describes it, and a fixture pins it.

#![allow(unsafe_code, reason = "raw memory becomes a header")]

use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::board::Board;
use super::mutex::RobustMutex;
use crate::engines::shared::refusal::{HEADER_SIZE, Refusal};
use crate::sys::races;

const MAGIC: u64 = u64::from_ne_bytes(*b"whenlock");
const VERSION: u32 = 1;
/// The mutex's layout is glibc's, which differs between kinds of machine in these two ways.
const MACHINE: u32 = (size_of::<usize>() << 8 | size_of::<libc::pthread_mutex_t>()) as u32;

#[repr(C)]
pub(super) struct Header {
    magic: AtomicU64,
    version: AtomicU32,
    machine: AtomicU32,
    /// Of the header and the state together.
    size: AtomicU64,
    pub(super) claim_renewed: AtomicU64,
    pub(super) board: Board,
    // The second cache line has everything that an entry changes.
    pub(super) mutex: RobustMutex,
    pub(super) changes: AtomicU32,
    pub(super) phase: AtomicU32,
    pub(super) claim: AtomicU32,
    pub(super) closed: AtomicU32,
}

const _: () = assert!(size_of::<Header>() == HEADER_SIZE);

type Words = [AtomicU64; HEADER_SIZE / 8];

impl Header {
    /// Checks the header in `size` bytes of `memory`. If `create`, zero bytes become a region.
    ///
    /// # Safety
    ///
    /// The memory is readable and writable.
    pub(super) unsafe fn open(memory: *mut u8, size: usize, create: bool) -> Result<(), Refusal> {
        let pointer = NonNull::new(memory.cast::<Self>())
            .filter(|pointer| pointer.is_aligned())
            .ok_or(Refusal::Invalid)?;
        if size < HEADER_SIZE {
            return Err(if create { Refusal::Invalid } else { Refusal::Truncated });
        }
        // SAFETY: there is room for a header, any bytes are one, and all of it may change.
        let (header, words) = unsafe { (pointer.as_ref(), pointer.cast::<Words>().as_ref()) };
        races::ignore(header);
        if create && header.magic.load(Relaxed) == 0 {
            Self::fill_in(words, size);
        }
        // Acquire: pairs with `fill_in`.
        if header.magic.load(Acquire) != MAGIC {
            return Err(Refusal::Foreign);
        }
        if (header.version.load(Relaxed), header.machine.load(Relaxed)) != (VERSION, MACHINE) {
            return Err(Refusal::Newer);
        }
        match usize::try_from(header.size.load(Relaxed)) {
            Ok(..HEADER_SIZE) => Err(Refusal::Foreign),
            Ok(stated) if stated <= size => Ok(()),
            _ => Err(Refusal::Truncated),
        }
    }

    pub(super) fn state_size(&self) -> usize {
        self.size.load(Relaxed) as usize - HEADER_SIZE
    }

    /// Every word of a new header either starts as zero or never changes, so any number of creators
    /// can each fill in what is missing, and a dead one leaves nothing to wait for. The magic number
    /// goes last.
    fn fill_in(words: &Words, size: usize) {
        const SIZE: usize = std::mem::offset_of!(Header, size) / 8;

        let new = Self {
            magic: MAGIC.into(),
            version: VERSION.into(),
            machine: MACHINE.into(),
            size: (size as u64).into(),
            claim_renewed: 0.into(),
            board: Board::default(),
            mutex: RobustMutex::new(),
            changes: 0.into(),
            phase: 0.into(),
            claim: 0.into(),
            closed: 0.into(),
        };
        // SAFETY: the two have one size, and a header has no padding.
        let new: [u64; HEADER_SIZE / 8] = unsafe { std::mem::transmute(new) };

        // Backwards, so that another creator's size is seen with the version that it wrote first.
        let mut sized = false;
        for (index, word) in words.iter().enumerate().rev() {
            // Acquire: pairs with the stores below, and with the mutex of a region already in use.
            match word.load(Acquire) {
                found if found == new[index] => {}
                0 if !(sized && index == SIZE - 1) => {}
                _ if index == SIZE => sized = true,
                _ => return,
            }
        }
        for index in (1..new.len()).chain([0]).filter(|&index| new[index] != 0) {
            // Release: pairs with `open`. Acquire: pairs with this line in another creator.
            let _ = words[index].compare_exchange(0, new[index], Release, Acquire);
        }
    }
}
