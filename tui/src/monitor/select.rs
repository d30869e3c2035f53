//! Chooses and opens an engine.

use anyhow::{Result, bail};

use super::EngineChoice;
use crate::engine::Engine;
use crate::engine::pmu::PmuEngine;
use crate::engine::trap::TrapEngine;
use crate::engine::wss::WssEngine;
use crate::proc::Proc;
use crate::settings::{EngineKind, Settings};

/// Opens one engine, or says why it does not work here and what to do about it.
pub fn open_engine(kind: EngineKind, settings: &Settings, proc: &Proc) -> Result<Box<dyn Engine>> {
    match kind {
        EngineKind::Trap => Ok(Box::new(TrapEngine::open(settings)?)),
        EngineKind::Pmu => Ok(Box::new(PmuEngine::open(proc.clone())?)),
        EngineKind::Wss => Ok(Box::new(WssEngine::new(proc.clone()))),
    }
}

/// Whether a sample's note says why an engine was passed over.
pub fn is_about_other_engine(note: &str) -> bool {
    (EngineKind::ALL.into_iter()).any(|kind| note.starts_with(&no_engine(kind)))
}

fn no_engine(kind: EngineKind) -> String {
    format!("No {kind} engine")
}

/// Opens the chosen engine. For `auto`, also says why each better one was passed over.
pub(super) fn choose(
    choice: EngineChoice,
    settings: &Settings,
    proc: &Proc,
) -> Result<(Box<dyn Engine>, Vec<String>)> {
    if let Some(kind) = choice.kind() {
        return Ok((open_engine(kind, settings, proc)?, Vec::new()));
    }
    let mut passed_over = Vec::new();
    for kind in EngineKind::ALL {
        match open_engine(kind, settings, proc) {
            Ok(engine) => return Ok((engine, passed_over)),
            Err(error) => passed_over.push(format!("{}: {error:#}.", no_engine(kind))),
        }
    }
    bail!("{}", passed_over.join(" "))
}
