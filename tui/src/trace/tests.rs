//! Tests of the format, and fixtures that the studies' tests share.

use std::fs;
use std::io::Cursor;
use std::path::Path;

use fastrand::Rng;

use super::*;
use crate::container::{self, Ending, Error, Existing};
use crate::sample::{Access, Miss, Misses, PageSize, ProcessId, ProcessSample, VmaSample};

pub const PID: i32 = 100;

pub fn header(tlb: Tlb) -> Header {
    Header {
        tlb,
        started: "2026-01-02T03:04:05Z".into(),
        started_ns: 1000,
        program: "0.1.0".into(),
        kernel: "7.3.0".into(),
        cpu: "fixture".into(),
        cpus: 4,
        emulated: false,
    }
}

/// A user-mode read of a 4K page.
pub fn read_at(address: u64) -> Miss {
    Miss {
        time_ns: 0,
        pid: PID,
        tid: PID,
        ip: 0x40_1000,
        address,
        physical: None,
        size: PageSize::Size4K,
        access: Access::Read,
        kernel: false,
        weight: 1,
    }
}

pub fn vma(id: u64, range: std::ops::Range<u64>, name: &str, total: u64) -> VmaSample {
    VmaSample {
        id,
        start: range.start,
        end: range.end,
        perms: "rw-p".into(),
        name: name.into(),
        misses: Some(Misses {
            total,
            ..Misses::default()
        }),
        ..VmaSample::default()
    }
}

pub fn process(vmas: Vec<VmaSample>) -> [ProcessSample; 1] {
    [ProcessSample {
        id: ProcessId {
            pid: PID,
            start_ticks: 1,
        },
        comm: "fixture".into(),
        vmas,
        ..ProcessSample::default()
    }]
}

/// Writes a trace with a checkpoint after every `every` misses.
pub fn write(path: &Path, tlb: Tlb, misses: &[Miss], vmas: Vec<VmaSample>, every: usize) {
    let reading = process(vmas);
    let mut writer = Writer::create(path, &header(tlb), Existing::Refuse).unwrap();
    for chunk in misses.chunks(every) {
        chunk.iter().for_each(|miss| writer.push(miss).unwrap());
        writer.checkpoint(&reading).unwrap();
    }
    writer.finish(&reading).unwrap();
}

fn bytes_of(misses: &[Miss], every: usize) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("trace");
    let vmas = vec![vma(1, 0x1000..0x9000, "/a, \"b\"\n", 7)];
    write(&path, Tlb::Model { sets: 1, ways: 1 }, misses, vmas, every);
    fs::read(path).unwrap()
}

fn read(bytes: &[u8]) -> Result<(Info, Vec<Miss>), Error> {
    let (mut reader, info) = Reader::scan(container::Reader::new(Cursor::new(bytes), &FORMAT)?)?;
    let mut misses = Vec::new();
    while let Some(batch) = reader.next_batch()? {
        misses.extend(batch);
    }
    assert_eq!(info.misses, misses.len() as u64);
    Ok((info, misses))
}

/// Misses that are mostly predictable, with every field now and then at an extreme.
pub fn varied(seed: u64, count: usize) -> Vec<Miss> {
    let mut rng = Rng::with_seed(seed);
    let mut wild = Rng::with_seed(!seed);
    let mut or_wild = |usual: u64| match wild.u8(..64) {
        0 => wild.u64(..),
        1 => u64::MAX,
        2 => 1 << 63,
        _ => usual,
    };
    let miss = |index| {
        let address = or_wild([index * 64, 0x5000, rng.u64(..1 << 16)][rng.usize(..3)]);
        Miss {
            time_ns: or_wild(index * 900),
            pid: or_wild(100) as i32,
            tid: or_wild(100 + index / 16 % 2) as i32,
            ip: or_wild(0x40_1000 + index % 3),
            address,
            physical: (rng.u8(..16) > 0).then(|| or_wild(address ^ 0x7_0000)),
            size: *[PageSize::Size2M, PageSize::Size1G]
                .get(rng.usize(..16))
                .unwrap_or(&PageSize::Size4K),
            access: [Access::Read, Access::Write, Access::Fetch][index as usize % 3],
            kernel: rng.u8(..16) == 0,
            weight: or_wild(1) as u32,
        }
    };
    (0..count as u64).map(miss).collect()
}

#[test]
fn every_field_survives() {
    for (seed, count, every) in [(1, 0, 1), (2, 500, 1), (3, 5000, 333), (4, 70_000, 70_000)] {
        let misses = varied(seed, count);
        let (info, back) = read(&bytes_of(&misses, every)).unwrap();
        assert!(back == misses, "seed {seed}");
        assert_eq!(info.warnings(), [""; 0]);
    }
}

#[test]
fn a_version_1_file_still_reads() {
    let (info, misses) = read(include_bytes!("../../tests/samples/v1.trace")).unwrap();
    assert_eq!(info.header, header(Tlb::Model { sets: 1, ways: 1 }));
    assert_eq!(info.layout.processes[&0].comm, "fixture");
    assert_eq!(info.layout.mappings[&1].name, "/a, \"b\"\n");
    let mut csv = Vec::new();
    dump::write_misses(&mut csv, &misses, false).unwrap();
    let expected = include_str!("../../tests/samples/v1.trace.csv");
    assert_eq!(String::from_utf8(csv).unwrap(), expected);
}

#[test]
fn a_trace_cut_short_gives_its_first_misses_and_says_so() {
    let misses = varied(5, 200);
    let bytes = bytes_of(&misses, 50);
    let mut counts = Vec::new();
    for len in (400..bytes.len()).step_by(7) {
        let (info, back) = read(&bytes[..len]).unwrap();
        assert!(matches!(info.ending, Ending::CutShort { .. }));
        assert!(info.warnings()[0].contains("cut short"));
        assert!(misses.starts_with(&back));
        assert!(back.is_empty() || info.layout.mappings.len() == 1);
        counts.push(back.len());
    }
    counts.dedup();
    assert_eq!(counts, [0, 50, 100, 150, 200]);
}

#[test]
fn the_layout_keeps_each_place_that_a_mapping_had() {
    let mut tracker = layout::Tracker::default();
    let mut step = |range, total, counters| {
        let changed = tracker.changes(&process(vec![vma(9, range, "", total)]), counters);
        let summary = |m: Mapping| (m.id, m.start..m.end, m.misses);
        changed.mappings.into_values().next().map(summary)
    };
    assert_eq!(step(10..20, 1, false), Some((1, 10..20, Some(1))));
    assert_eq!(step(10..30, 2, false), Some((1, 10..30, Some(2))));
    assert_eq!(step(10..15, 3, false), None, "shrinking changes nothing");
    assert_eq!(step(10..15, 3, true), Some((1, 10..30, Some(3))));
    assert_eq!(step(50..60, 4, false), Some((2, 50..60, Some(4))));
}

#[test]
fn a_mapping_is_listed_once_though_its_first_miss_renumbers_it() {
    let mut tracker = layout::Tracker::default();
    let ids = [(1 << 62, 0), (1, 5), (2, 5)].map(|(id, total)| {
        let changed = tracker.changes(&process(vec![vma(id, 10..20, "", total)]), false);
        changed.mappings.into_keys().next()
    });
    assert_eq!(ids, [Some(1), Some(1), Some(2)]);
}

#[test]
fn the_engines_doubts_become_warnings() {
    let [mut first] = process(vec![]);
    first.notes = vec!["Some went unseen.".into()];
    first.trapping.get_or_insert_default().dropped_samples = 3;
    let mut second = first.clone();
    second.id.pid += 1;
    let expected = [
        "process 100: Some went unseen.",
        "6 misses were counted but not stored",
    ];
    assert_eq!(Layout::of(&[first, second]).warnings(), expected);
}

/// Rewrites a trace with one block damaged but its checksums right, to reach the decoders.
pub fn mutate(original: &[u8], rng: &mut Rng, path: &Path) {
    let mut reader = container::Reader::new(Cursor::new(original), &FORMAT).unwrap();
    let mut blocks = Vec::from_iter(std::iter::from_fn(|| reader.next_block().unwrap()));
    let victim = rng.choice(&mut blocks).unwrap();
    let at = rng.usize(..victim.payload.len());
    match rng.u8(..8) {
        0 => victim.kind = rng.u32(1..6),
        1 => victim.payload.truncate(at),
        2 => drop(victim.payload.splice(at..at, [b'9'; 12])),
        3 => victim.payload[at..]
            .iter_mut()
            .take(12)
            .for_each(|b| *b = 0xff),
        4 => victim.payload[at] = rng.u8(..),
        _ => victim.payload[at] ^= 1 << rng.u8(..8),
    }
    let _ = fs::remove_file(path);
    let mut writer = container::Writer::create(path, &FORMAT, Existing::Refuse).unwrap();
    for block in &blocks {
        writer.append(block.kind, &block.payload).unwrap();
    }
}

/// How many rounds to fuzz for: a quick few unless `FUZZ_ROUNDS` says otherwise.
pub fn fuzz_rounds(usual: u64) -> u64 {
    std::env::var("FUZZ_ROUNDS").map_or(usual, |rounds| rounds.parse().unwrap())
}

#[test]
fn fuzzed_traces_are_read_or_refused() {
    let original = bytes_of(&varied(6, 60), 20);
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("trace");
    let mut outcomes = [0; 2];
    for seed in 0..fuzz_rounds(2000) {
        mutate(&original, &mut Rng::with_seed(seed), &path);
        match read(&fs::read(&path).unwrap()) {
            Ok(_) => outcomes[0] += 1,
            Err(Error::Corrupt { .. }) => outcomes[1] += 1,
            Err(error) => panic!("seed {seed}: {error}"),
        }
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
