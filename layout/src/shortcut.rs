//! The commonest read, in as few instructions as can be: a key of 8 to 16 bytes that lies at home,
//! in a plain record with a value of up to 128.
//!
//! A read of a large store is two cache misses, and a CPU overlaps those of as many reads as its
//! reorder buffer holds. Compiled from Rust, the same steps take half as many instructions again.
//! They are those of [`Image::read`](crate::image::Image::read), which answers whatever this declines.

use crate::bytes::SharedBytes;
use crate::hash::Hasher;
use crate::index::{Bucket, Index, Partition};

/// The longest value, and the capacity that a buffer needs for any.
const ROOM: usize = 128;
/// How far into a record the copy can reach.
const REACH: usize = 3 + 16 + ROOM;

/// Readies a buffer that will be used again for [`Shortcut::read`].
#[inline(always)]
pub fn make_room(out: &mut Vec<u8>) {
    if out.capacity() < ROOM {
        out.reserve(ROOM - out.len());
    }
}

/// What the read needs to know of a store with the fast hash, no shift and no recency map.
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub struct Shortcut<'a> {
    secret: u64,
    seed: u64,
    odd_bits: u64,
    partitions: usize,
    directory: &'a Partition,
    /// The first bucket of each partition, and the bytes from one of its rows to the next.
    firsts: *const &'a Bucket,
    stride: usize,
    log: *const u8,
    /// A record that starts below this can be read as far as `REACH`.
    starts: u64,
    vectors: Vectors,
    _firsts: Vec<&'a Bucket>,
}

// SAFETY: `firsts` points into the list that it owns, and `log` is used as `SharedBytes` would be.
unsafe impl Send for Shortcut<'_> {}
// SAFETY: as above.
unsafe impl Sync for Shortcut<'_> {}

impl<'a> Shortcut<'a> {
    /// One for each kind of vector that the CPU has, the fastest first.
    pub(crate) fn each(
        index: &Index<'a>,
        log: SharedBytes,
        hasher: &Hasher,
    ) -> impl Iterator<Item = Self> {
        Vectors::supported().filter_map(move |vectors| {
            let ((firsts, stride), [secret, seed]) = (index.columns(), hasher.short_secrets());
            Some(Self {
                secret,
                seed,
                odd_bits: 0xaaaa_aaaa_aaaa_aaaa,
                partitions: firsts.len(),
                directory: &index.directory()[0],
                firsts: firsts.as_ptr(),
                stride,
                log: log.address(crate::Offset(0), REACH)?,
                starts: log.windows::<REACH>().starts(),
                vectors,
                _firsts: firsts,
            })
        })
    }

    /// Returns whether `out` now holds the value of `key`. If not, its bytes may be garbage.
    #[inline(always)]
    pub fn read(&self, key: &[u8], out: &mut Vec<u8>) -> bool {
        // The length of the last value is the guess for this one, so long ones skip the attempt.
        let (Some(first), Some(last), ..=16, ..=ROOM, ROOM..) =
            (key.first_chunk(), key.last_chunk(), key.len(), out.len(), out.capacity())
        else {
            return false;
        };
        let ends = [first, last].map(|end| u64::from_le_bytes(*end));
        // SAFETY: `out` has the room, and the first `len` bytes of it are written.
        unsafe {
            let len = self.copy(ends, key.len(), out.as_mut_ptr());
            (len <= ROOM).then(|| out.set_len(len)).is_some()
        }
    }

    /// Returns the length of the value, or more than `ROOM`. It copies whole vectors, so that no load
    /// waits for that length. x86 keeps loads in order, which is all that validation needs.
    ///
    /// # Safety
    /// `out` must have `ROOM` bytes, and the key from 8 to 16.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    unsafe fn copy(&self, [first, last]: [u64; 2], key_len: usize, out: *mut u8) -> usize {
        use crate::index::layout::*;
        use std::mem::offset_of;
        let len;
        // The kinds of vector differ in how they spread the tag in `edx`, find its slot for `eax`,
        // and copy the value.
        macro_rules! read {
            (
                spread: [$($spread:literal),*],
                slot: [$($slot:literal),*],
                copy: [$($copy:literal),*],
                clobbers: [$($clobber:tt),*],
            ) => {
                std::arch::asm!(
                    // rapidhash V3 of a short key.
                    "xor rdx, [{this} + {SEED}]",
                    "mov rax, [{this} + {SECRET}]",
                    "xor rax, {first}",
                    "mulx rdx, rax, rax",
                    "xor rax, [{this} + {ODD_BITS}]",
                    "xor rdx, [{this} + {SECRET}]",
                    "xor rdx, {key_len}",
                    "mulx rdx, rax, rax",
                    "xor rdx, rax",
                    // The partition, its state, and the home.
                    "mulx {partition}, {bucket}, [{this} + {PARTITIONS}]",
                    "or edx, 1",
                    "and edx, 0x7fff",
                    $($spread,)*
                    "mov rax, [{this} + {DIRECTORY}]",
                    "mov {state}, [rax + 8 * {partition}]",
                    "mov edx, {state:e}",
                    "and edx, {ROWS}",
                    "mulx {bucket}, {bucket}, {bucket}",
                    "imul {bucket}, [{this} + {STRIDE}]",
                    "mov rdx, [{this} + {FIRSTS}]",
                    "add {bucket}, [rdx + 8 * {partition}]",
                    "lea {partition}, [rax + 8 * {partition}]",
                    // Its word, the first entry with the tag, and that entry's record.
                    "mov {word}, [{bucket} + {WORD}]",
                    $($slot,)*
                    "movzx edx, byte ptr [{bucket} + rax + {HIGH}]",
                    "mov eax, [{bucket} + 4 * rax + {LOW}]",
                    "shl rdx, 32",
                    "or rdx, rax",
                    "cmp rdx, [{this} + {STARTS}]",
                    "jae 3f",
                    "add rdx, [{this} + {LOG}]",
                    // Flags, or a key of another length, leave a number above any length here.
                    "xor {header:e}, [rdx]",
                    "and {header:e}, 0xffffff",
                    "ror {header:e}, 4",
                    "cmp {first}, [rdx + 3]",
                    "jne 3f",
                    "cmp {last}, [rdx + {key_len} - 5]",
                    "jne 3f",
                    $($copy,)*
                    // As in `Sighting::probe` and `Probe::holds`.
                    "and {word}, {UNLOCKED}",
                    "cmp {word}, [{bucket} + {WORD}]",
                    "jne 3f",
                    "and {state}, {NOT_REWRITING}",
                    "cmp {state}, [{partition}]",
                    "je 4f",
                    "3: mov {header:e}, -1",
                    "4:",
                    this = in(reg) self,
                    first = in(reg) first,
                    last = in(reg) last,
                    key_len = in(reg) key_len,
                    out = in(reg) out,
                    header = inout(reg) key_len << 16 => len,
                    inout("rdx") last ^ key_len as u64 => _,
                    out("rax") _,
                    partition = out(reg) _,
                    state = out(reg) _,
                    bucket = out(reg) _,
                    word = out(reg) _,
                    $(out($clobber) _,)*
                    SECRET = const offset_of!(Self, secret),
                    ODD_BITS = const offset_of!(Self, odd_bits),
                    SEED = const offset_of!(Self, seed),
                    PARTITIONS = const offset_of!(Self, partitions),
                    DIRECTORY = const offset_of!(Self, directory),
                    FIRSTS = const offset_of!(Self, firsts),
                    STRIDE = const offset_of!(Self, stride),
                    LOG = const offset_of!(Self, log),
                    STARTS = const offset_of!(Self, starts),
                    ROWS = const crate::index::MAX_ROWS,
                    WORD = const PARTS_AT[0],
                    LOW = const PARTS_AT[1],
                    HIGH = const PARTS_AT[2],
                    UNLOCKED = const !LOCKED as i64,
                    NOT_REWRITING = const !REWRITING as i64,
                    options(nostack),
                )
            };
        }
        // SAFETY: the CPU has the instructions. A partition and a row are scaled into their ranges as
        // in `Index::sight`, and the record's place is checked.
        unsafe {
            match self.vectors {
                Vectors::Avx512 => read! {
                    spread: ["vpbroadcastw xmm16, edx"],
                    slot: ["vpcmpeqw k1, xmm16, [{bucket}]", "kmovd eax, k1", "tzcnt eax, eax", "jc 3f"],
                    copy: [
                        "vmovdqu64 zmm16, [rdx + {key_len} + 3]",
                        "vmovdqu64 [{out}], zmm16",
                        "cmp {header:e}, 64",
                        "jbe 2f",
                        "vmovdqu64 zmm16, [rdx + {key_len} + 67]",
                        "vmovdqu64 [{out} + 64], zmm16",
                        "2:"
                    ],
                    // Code without AVX-512 leaves these alone, so they need no `vzeroupper`.
                    clobbers: ["zmm16", "k1"],
                },
                Vectors::Avx2 => read! {
                    spread: ["vmovd xmm0, edx", "vpbroadcastw xmm0, xmm0"],
                    slot: [
                        "vpcmpeqw xmm0, xmm0, [{bucket}]",
                        "vpmovmskb eax, xmm0",
                        "tzcnt eax, eax",
                        "jc 3f",
                        "shr eax, 1"
                    ],
                    copy: [
                        "vmovdqu ymm0, [rdx + {key_len} + 3]",
                        "vmovdqu [{out}], ymm0",
                        "vmovdqu ymm0, [rdx + {key_len} + 35]",
                        "vmovdqu [{out} + 32], ymm0",
                        "cmp {header:e}, 64",
                        "jbe 2f",
                        "vmovdqu ymm0, [rdx + {key_len} + 67]",
                        "vmovdqu [{out} + 64], ymm0",
                        "vmovdqu ymm0, [rdx + {key_len} + 99]",
                        "vmovdqu [{out} + 96], ymm0",
                        "2: vzeroupper"
                    ],
                    // `vzeroupper` changes them all.
                    clobbers: [
                        "ymm0", "ymm1", "ymm2", "ymm3", "ymm4", "ymm5", "ymm6", "ymm7",
                        "ymm8", "ymm9", "ymm10", "ymm11", "ymm12", "ymm13", "ymm14", "ymm15"
                    ],
                },
            }
        }
        len
    }

    #[cfg(not(target_arch = "x86_64"))]
    unsafe fn copy(&self, _: [u64; 2], _: usize, _: *mut u8) -> usize {
        usize::MAX
    }
}

/// A kind of vector that this CPU has.
#[derive(Clone, Copy)]
enum Vectors {
    Avx512,
    Avx2,
}

impl Vectors {
    /// The widest first.
    fn supported() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let (narrow, wide) = (
            is_x86_feature_detected!("avx2")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2"),
            // VBMI2 is not used. It tells Ice Lake, Zen 4 and later from those that AVX-512 slows down.
            is_x86_feature_detected!("avx512bw")
                && is_x86_feature_detected!("avx512vl")
                && is_x86_feature_detected!("avx512vbmi2"),
        );
        #[cfg(not(target_arch = "x86_64"))]
        let (narrow, wide) = (false, false);
        [(narrow && wide).then_some(Self::Avx512), narrow.then_some(Self::Avx2)]
            .into_iter()
            .flatten()
    }
}
