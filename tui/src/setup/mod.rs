//! `btop-tlb setup`: builds the module for this machine's kernel and loads it.

mod builder;
mod distribution;
pub(crate) mod loader;
pub(crate) mod requirements;
pub(crate) mod system;
#[cfg(test)]
pub(crate) mod tests;

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use nix::unistd::geteuid;

use self::builder::Builder;
use self::distribution::Distribution;
use self::system::System;
use crate::host::{self, remove_tree};
use crate::lab::source::ModuleSource;

/// The file, among what `setup` keeps, that lists the packages that it installed.
const INSTALLED_PACKAGES: &str = "installed-packages";

#[derive(Debug, Args)]
pub struct SetupArgs {
    /// Unload the module and delete all that setup built
    #[arg(long, exclusive = true)]
    undo: bool,
    /// Install missing packages without asking
    #[arg(long, short)]
    yes: bool,
    /// Change nothing: succeed if the module can be built now, and otherwise say what is missing
    #[arg(long, group = "dry")]
    check: bool,
    /// Only build: install no package, load nothing, and write the module here
    #[arg(long, value_name = "FILE", group = "dry")]
    output: Option<PathBuf>,
    /// Build for this installed kernel, not for the running one
    #[arg(long, value_name = "RELEASE", requires = "dry", value_parser = release)]
    kernel_release: Option<String>,
    /// The kernel's unpacked source, for a distribution that ships no Rust metadata
    #[arg(long, value_name = "DIR")]
    kernel_source: Option<PathBuf>,
    /// Build the module from this checkout, not from the source inside the program
    #[arg(long, value_name = "DIR")]
    module_source: Option<PathBuf>,
}

impl SetupArgs {
    /// Sets the module up, or undoes that.
    pub fn run(&self) -> Result<ExitCode> {
        let system = match &self.kernel_release {
            Some(release) => System::at("/", release),
            None => System::running()?,
        };
        if !self.undo {
            require_support(&system)?;
        }
        if self.check {
            return self.report_readiness(&system);
        }
        ensure!(geteuid().is_root(), "setup needs root: run it with sudo");
        fs::create_dir_all(system.state())
            .with_context(|| format!("cannot create {}", system.state().display()))?;
        if self.undo {
            undo(&system)?;
        } else if let Some(output) = &self.output {
            fs::copy(self.build(&system)?, output)
                .with_context(|| format!("cannot write {}", output.display()))?;
        } else {
            self.build_and_load(&system)?;
            println!(
                "The module is loaded until the next reboot. `sudo btop-tlb doctor` tests it."
            );
        }
        Ok(ExitCode::SUCCESS)
    }

    fn report_readiness(&self, system: &System) -> Result<ExitCode> {
        if let Some(distribution) = Distribution::of(system)
            && let Some(packages) = distribution.missing(system)
        {
            let line = distribution.install_line(&packages);
            bail!("Linux {} first needs: {line}", system.release);
        }
        ModuleSource::open(self.module_source.as_deref())?;
        Builder::find(system, self.kernel_source.as_deref())?;
        println!("The module can be built for Linux {}.", system.release);
        Ok(ExitCode::SUCCESS)
    }

    fn build_and_load(&self, system: &System) -> Result<()> {
        if self.module_source.is_none() && loader::installed_by_dkms(system) {
            return loader::load(system, None);
        }
        ensure!(!system.requires_signature(), loader::SIGNING_ADVICE);
        if let Some(distribution) = Distribution::of(system) {
            self.install_packages(system, distribution)?;
        }
        // The headers may have brought the configuration with them.
        let system = System::running()?;
        require_support(&system)?;
        loader::load(&system, Some(&self.build(&system)?))
    }

    fn build(&self, system: &System) -> Result<PathBuf> {
        let source = ModuleSource::open(self.module_source.as_deref())?;
        let _lock = lock(system)?;
        Builder::find(system, self.kernel_source.as_deref())?.build(&source)
    }

    fn install_packages(&self, system: &System, distribution: Distribution) -> Result<()> {
        let Some(packages) = distribution.missing(system) else {
            return Ok(());
        };
        let line = distribution.install_line(&packages);
        let question = format!("Building the module needs: {packages}\nInstall them?");
        ensure!(
            self.yes || !io::stdin().is_terminal() || host::confirm(&question)?,
            "nothing was changed. To install the packages yourself: {line}"
        );
        host::run_as_root(&line)?;
        let record = system.state().join(INSTALLED_PACKAGES);
        let mut record = File::options().create(true).append(true).open(record)?;
        Ok(write!(record, "{packages} ")?)
    }
}

fn require_support(system: &System) -> Result<()> {
    if let Some(obstacle) = requirements::obstacle(system) {
        bail!(
            "{obstacle}. `btop-tlb lab` runs the module in a virtual machine instead, and \
             `btop-tlb doctor` says which engines work without it"
        );
    }
    Ok(())
}

/// Keeps other runs out of what `setup` builds until the result is dropped.
fn lock(system: &System) -> Result<File> {
    let directory = File::open(system.state())?;
    directory.lock()?;
    Ok(directory)
}

/// Packages are left, since other things may have come to need them.
fn undo(system: &System) -> Result<()> {
    let _lock = lock(system)?;
    loader::unload(system)?;
    let packages = fs::read_to_string(system.state().join(INSTALLED_PACKAGES));
    remove_tree(&system.state())?;
    println!("The module is not loaded, and all that setup built is deleted.");
    if let (Ok(packages), Some(distribution)) = (packages, Distribution::of(system)) {
        let line = distribution.remove_line(packages.trim());
        println!("To remove the packages that it installed: sudo {line}");
    }
    Ok(())
}

fn release(text: &str) -> Result<String, &'static str> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "+-._~".contains(c);
    (text.starts_with(|c: char| c.is_ascii_digit()) && text.chars().all(allowed))
        .then(|| text.into())
        .ok_or("give a release as `uname -r` prints it")
}
