//! Runs other people's programs and tests, attached and not. It needs a guest with two NUMA
//! nodes and swap, and one test at a time. `docs/testing.md` gives the commands.
#![allow(clippy::unwrap_used)]

mod job;
mod mode;
mod programs;
mod redis;
mod selftests;
mod soak;
mod traps;

use std::fmt::Debug;
use std::str::FromStr;

use tempfile::TempDir;

/// The value of an environment variable, if it is set.
fn parameter<T: FromStr<Err: Debug>>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok()?;
    let value = text.parse();
    Some(value.unwrap_or_else(|error| panic!("{name}={text}: {error:?}")))
}

/// A directory in the guest's memory.
fn scratch() -> TempDir {
    assert!(
        std::env::var_os("BTOP_TLB_LAB").is_some(),
        "these tests belong in a guest; run them with scripts/test"
    );
    tempfile::tempdir_in("/dev/shm").unwrap()
}
