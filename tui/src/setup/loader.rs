//! Loads and unloads the module in the running kernel.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::system::System;
use crate::host;

const NAME: &str = "btop_tlb";
const UNLOAD_LIMIT: Duration = Duration::from_secs(5);

/// How to get past Secure Boot or lockdown.
pub const SIGNING_ADVICE: &str = "this kernel loads only signed modules. Install the .deb with \
    DKMS, which signs it, and enrol its key: sudo mokutil --import /var/lib/dkms/mok.pub. Or sign \
    the result of `sudo btop-tlb setup --output btop_tlb.ko` with a key of your own";

/// Whether DKMS has installed this version of the module for the kernel.
pub fn installed_by_dkms(system: &System) -> bool {
    let version = env!("CARGO_PKG_VERSION");
    let (release, dkms) = (&system.release, system.path("/var/lib/dkms/btop-tlb"));
    dkms.join(format!("{version}/{release}")).exists()
        && host::output_of("modinfo", &["-k", release, NAME]).is_some()
}

/// Loads `module`, or else the installed one, in place of any that is loaded.
pub fn load(system: &System, module: Option<&Path>) -> Result<()> {
    unload(system)?;
    let loaded = match module {
        Some(module) => run("insmod", module.as_os_str()),
        None => run("modprobe", NAME.as_ref()),
    };
    loaded.context(match system.requires_signature() {
        true => SIGNING_ADVICE,
        false => "the kernel refused the module, and `dmesg | tail` may say why",
    })
}

/// Unloads the module if it is loaded.
pub fn unload(system: &System) -> Result<()> {
    if !system.module_is_loaded() {
        return Ok(());
    }
    // The module is held for a moment after its last user has gone.
    let start = Instant::now();
    while let Err(error) = run("rmmod", NAME.as_ref()) {
        if start.elapsed() > UNLOAD_LIMIT {
            return Err(error.context("cannot unload the module; quit every btop-tlb first"));
        }
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

fn run(tool: &str, argument: &OsStr) -> Result<()> {
    let program = host::which(tool).with_context(|| format!("install kmod, which has {tool}"))?;
    host::succeed(Command::new(program).arg(argument))
}
