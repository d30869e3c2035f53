//! What-if studies on a trace. Each is one file that implements [`Study`].

mod hugepages;
mod mmu_cache;
mod render;
mod report;
mod segments;
mod sim;
#[cfg(test)]
mod tests;
mod tlb;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};

use crate::sample::{Access, Miss};
use crate::text;
use crate::trace::{Info, Reader};
use crate::ui::Glyphs;
use report::Report;

/// A consumer of misses. Its memory should grow with the distinct pages, never with the misses.
trait Study: Sized {
    /// Its own flags.
    type Options: Args + std::fmt::Debug;

    /// Prepares to study a trace, or says why it cannot.
    fn new(options: &Self::Options, trace: &Info) -> Result<Self>;

    /// Takes the next miss.
    fn miss(&mut self, miss: &Miss);

    /// Called after the last miss. Returns `true` to be given them all again.
    fn another_pass(&mut self) -> bool {
        false
    }

    /// The findings.
    fn report(self, trace: &Info) -> Result<Report>;
}

/// The arguments of `btop-tlb study`.
#[derive(Debug, Args)]
pub struct StudyArgs {
    #[command(subcommand)]
    study: Studies,
}

#[derive(Debug, Subcommand)]
enum Studies {
    /// The misses of TLBs of every size, and of real CPUs, from a trace taken with --tlb 1
    Tlb(Run<tlb::Curve>),
    /// The misses left if a mapping, or the best 2M regions, had huge pages
    Hugepages(Run<hugepages::HugePages>),
    /// The misses that a direct segment would remove, and the time gained
    Segments(Run<segments::Segments>),
    /// Memory references per walk with private, shared and coalesced page-walk caches
    MmuCache(Run<mmu_cache::MmuCache>),
}

impl StudyArgs {
    /// Runs the study and prints its report.
    pub fn run(self) -> Result<ExitCode> {
        let (common, findings) = self.study.findings();
        let (trace, report) = findings?;
        crate::trace::warn(trace.warnings());
        let out = &mut io::stdout().lock();
        let printed = match (common.csv, common.json) {
            (true, _) => render::csv(out, &report),
            (_, true) => render::json(out, &report, &trace),
            _ => render::table(out, &report, &trace, locale_is_utf8()),
        };
        let is_read = printed.is_ok();
        text::unless_closed(printed).context("cannot print the report")?;
        // A CSV has no place for them.
        for note in report.notes.iter().filter(|_| common.csv && is_read) {
            text::tell(note);
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Studies {
    fn findings(&self) -> (&Common, Result<(Info, Report)>) {
        match self {
            Self::Tlb(run) => (&run.common, run.findings()),
            Self::Hugepages(run) => (&run.common, run.findings()),
            Self::Segments(run) => (&run.common, run.findings()),
            Self::MmuCache(run) => (&run.common, run.findings()),
        }
    }
}

/// One study as the user asked for it.
#[derive(Debug, Args)]
struct Run<S: Study> {
    #[command(flatten)]
    options: S::Options,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, Args)]
struct Common {
    /// A file written by `btop-tlb trace`
    file: PathBuf,
    /// Study only this process
    #[arg(short, long)]
    pid: Option<i32>,
    /// Study only one kind of access
    #[arg(long, value_name = "KIND")]
    only: Option<Side>,
    /// Leave out the accesses that the kernel made
    #[arg(long)]
    no_kernel: bool,
    /// Print the table as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print the table and its notes as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Side {
    /// Reads and writes
    Data,
    /// Instruction fetches
    Code,
}

impl Common {
    fn admits(&self, miss: &Miss) -> bool {
        let side = match miss.access {
            Access::Read | Access::Write => Side::Data,
            Access::Fetch => Side::Code,
        };
        self.pid.is_none_or(|pid| pid == miss.pid)
            && self.only.is_none_or(|only| only == side)
            && !(self.no_kernel && miss.kernel)
    }
}

impl<S: Study> Run<S> {
    fn findings(&self) -> Result<(Info, Report)> {
        let unreadable = || crate::trace::cannot_read(&self.common.file);
        let (mut reader, trace) = Reader::open(&self.common.file).with_context(unreadable)?;
        ensure!(trace.misses > 0, "the trace holds no misses to study");
        let mut study = S::new(&self.options, &trace)?;
        loop {
            let mut any = false;
            while let Some(batch) = reader.next_batch().with_context(unreadable)? {
                for miss in batch.iter().filter(|miss| self.common.admits(miss)) {
                    any = true;
                    study.miss(miss);
                }
            }
            ensure!(
                any,
                "no miss passes --pid, --only and --no-kernel; \
                 `btop-tlb trace --dump FILE --layout` lists the trace's processes and mappings"
            );
            if !study.another_pass() {
                let report = study.report(&trace)?;
                return Ok((trace, report));
            }
            reader.rewind();
        }
    }
}

fn locale_is_utf8() -> bool {
    let set = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    Glyphs::detect(set) != Glyphs::Ascii
}
