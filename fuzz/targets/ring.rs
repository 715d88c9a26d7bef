//! Any bytes as input to a request ring.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| nibble_store::fuzzing::ring(data));
