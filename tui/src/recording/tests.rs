use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::*;
use crate::container::{Existing, Reader, Writer};
use crate::model::Model;
use crate::model::fixture::{sample, vma};
use crate::sample::{ProcessSample, Sample};

fn scratch() -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("run.tlb");
    (dir, path)
}

fn record(path: &Path, samples: &[Sample]) -> Vec<u8> {
    let mut recorder = Recorder::create(path, Existing::Replace).unwrap();
    samples
        .iter()
        .for_each(|sample| recorder.append(sample).unwrap());
    recorder.finish().unwrap();
    fs::read(path).unwrap()
}

/// Opens a file whose checksums are right, whatever its blocks hold.
fn open_blocks(path: &Path, blocks: &[(u32, &[u8])]) -> anyhow::Result<Recording> {
    let _ = fs::remove_file(path);
    let mut writer = Writer::create(path, &FORMAT, Existing::Refuse)?;
    blocks
        .iter()
        .try_for_each(|(kind, payload)| writer.append(*kind, payload).map(drop))?;
    Recording::open(path)
}

fn first_payload(path: &Path, sample: Sample) -> Vec<u8> {
    record(path, &[sample]);
    Reader::open(path, &FORMAT)
        .unwrap()
        .next_block()
        .unwrap()
        .unwrap()
        .payload
}

/// A sample that takes several blocks.
fn large(seconds: u64) -> Sample {
    let mut sample = sample(seconds);
    sample.processes[0].vmas = (0..12_000)
        .map(|id| vma(id, id << 32, 4096, id * seconds))
        .collect();
    sample
}

#[test]
fn samples_come_back_in_any_order_and_by_time() {
    let (_dir, path) = scratch();
    let samples = [sample(1), large(2), sample(4)];
    record(&path, &samples);
    let mut recording = Recording::open(&path).unwrap();
    assert_eq!((recording.len(), recording.warning()), (3, None));
    for index in [2, 0, 1, 1] {
        assert!(recording.sample(index).unwrap() == samples[index]);
    }
    assert!(recording.sample(3).is_err());
}

#[test]
fn a_file_cut_short_keeps_its_whole_samples_and_says_so() {
    let (_dir, path) = scratch();
    let first = record(&path, &[sample(1)]).len();
    let whole = record(&path, &[sample(1), large(2)]);
    for length in [first, whole.len() / 2, whole.len() - 100] {
        fs::write(&path, &whole[..length]).unwrap();
        let mut recording = Recording::open(&path).unwrap();
        assert_eq!(
            (recording.len(), recording.sample(0).unwrap()),
            (1, sample(1))
        );
        assert!(recording.warning().unwrap().contains("cut short"));
    }
}

#[test]
fn foreign_corrupt_newer_and_empty_files_are_refused_by_name() {
    let (_dir, path) = scratch();
    let refusal = |cause: &str| {
        let error = format!("{:#}", Recording::open(&path).unwrap_err());
        assert!(
            error.contains(cause) && error.contains("run.tlb"),
            "{error}"
        );
    };
    let mut bytes = record(&path, &[sample(1), sample(2)]);
    bytes[100] ^= 1;
    fs::write(&path, bytes).unwrap();
    refusal("corrupt");
    fs::write(&path, "time,pid,comm,engine,tlb,misses\n").unwrap();
    refusal("not a btop-tlb recording");
    record(&path, &[]);
    refusal("before its first sample");
    record(&path, &[sample(2), sample(1)]);
    refusal("time runs backwards");
    let newer = Format {
        version: 2,
        ..FORMAT
    };
    Writer::create(&path, &newer, Existing::Replace)
        .unwrap()
        .finish()
        .unwrap();
    refusal("upgrade");
}

#[test]
fn a_small_file_cannot_claim_unbounded_memory() {
    let (_dir, path) = scratch();
    let head = first_payload(&path, sample(0));
    let empty =
        postcard::to_stdvec(&piece::Piece::Process(ProcessSample::default().into())).unwrap();
    let flood = [vec![0; 8], empty.repeat(20_000)].concat();
    let mut blocks = vec![(MORE, &flood[..]); 40];
    blocks[0].1 = &head;
    blocks[39].0 = LAST;
    let error = open_blocks(&path, &blocks).unwrap().sample(0).unwrap_err();
    assert!(
        format!("{error:#}").contains("impossibly large"),
        "{error:#}"
    );
}

/// `FUZZ_ROUNDS` lengthens this.
#[test]
fn mutated_samples_are_refused_or_make_a_model() {
    let (_dir, path) = scratch();
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(3000, |rounds| rounds.parse().unwrap());
    let (original, mut random) = (first_payload(&path, sample(3)), fastrand::Rng::with_seed(4));
    let mut accepted = 0;
    for _ in 0..rounds {
        let mut payload = original.clone();
        for _ in 0..random.u8(1..4) {
            let at = random.usize(..payload.len());
            match random.u8(..4) {
                0 => drop(payload.remove(at)),
                // This makes the number that starts here as large as one can be.
                1 => drop(payload.splice(at..=at, [0xff; 9].into_iter().chain([1]))),
                _ => payload[at] = random.u8(..),
            }
        }
        if let Ok(read) =
            open_blocks(&path, &[(LAST, &payload)]).and_then(|mut recording| recording.sample(0))
        {
            Model::new(Some(&sample(1)), &read);
            Model::new(Some(&read), &sample(5));
            accepted += 1;
        }
    }
    assert!(
        (rounds / 20..rounds * 9 / 10).contains(&accepted),
        "{accepted} of {rounds}"
    );
}
