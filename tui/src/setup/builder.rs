//! Builds the module for an installed kernel, with the distribution's own tools.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use super::distribution::Distribution;
use super::system::{System, build_id};
use crate::host::{self, children, remove_tree, step};
use crate::lab::kernel::{MODULE_RECIPE, PREPARE_RECIPE};
use crate::lab::source::ModuleSource;

/// Where the Rust metadata is to come from.
#[derive(Debug, PartialEq, Eq)]
pub enum Metadata {
    /// This tree has it.
    Ready(PathBuf),
    /// To be regenerated from this source.
    FromSource(PathBuf),
    /// To be regenerated from Debian's source package.
    FromDebian,
}

/// All that a build needs, found on one system.
#[derive(Debug)]
pub struct Builder<'a> {
    system: &'a System,
    headers: PathBuf,
    pub rustc: PathBuf,
    pub metadata: Metadata,
}

impl<'a> Builder<'a> {
    /// Finds the headers, the compiler and a way to the metadata, or says which is missing.
    pub fn find(system: &'a System, kernel_source: Option<&Path>) -> Result<Self> {
        let release = &system.release;
        let headers = system
            .headers()
            .with_context(|| format!("install the headers of Linux {release}"))?;
        let rustc = system.rustc().with_context(|| {
            let wanted = system.wanted_rustc().unwrap_or("unknown");
            format!("install the compiler that built this kernel, as no other will do: {wanted}")
        })?;
        let is_debian = Distribution::of(system) == Some(Distribution::Debian);
        let metadata = match (system.rust_tree(), kernel_source) {
            (Some(tree), _) => Metadata::Ready(tree),
            (None, Some(source)) => {
                ensure!(
                    source.join("Kconfig").is_file(),
                    "{} is not a kernel's source; give the directory that it was unpacked in",
                    source.display()
                );
                Metadata::FromSource(std::path::absolute(source)?)
            }
            (None, None) if is_debian => Metadata::FromDebian,
            (None, None) => bail!(
                "the headers of Linux {release} have no Rust metadata: give this kernel's source \
                 with --kernel-source, and it will be regenerated"
            ),
        };
        Ok(Self {
            system,
            headers,
            rustc,
            metadata,
        })
    }

    /// Builds the module unless this source has been built for this kernel, and returns its path.
    pub fn build(&self, source: &ModuleSource) -> Result<PathBuf> {
        let workspace = self.system.workspace();
        fs::create_dir_all(&workspace)?;
        let kernel = build_id(&self.headers);
        let dir = workspace.join(format!("module-{}-{kernel:08x}", source.fingerprint()));
        let module = dir.join("btop_tlb.ko");
        if !module.exists() {
            forget_removed_kernels(self.system)?;
            let tree = self.rust_tree()?;
            remove_tree(&dir)?;
            source.write_to(&dir)?;
            let args = [tree.as_os_str(), dir.as_os_str(), &self.rustc_variable()];
            run("building the module", MODULE_RECIPE, &args)?;
        }
        Ok(module)
    }

    fn rust_tree(&self) -> Result<PathBuf> {
        let (workspace, series) = (self.system.workspace(), self.system.series());
        let release = OsStr::new(&self.system.release);
        let source = match &self.metadata {
            Metadata::Ready(tree) => return Ok(tree.clone()),
            Metadata::FromSource(source) => source.clone(),
            Metadata::FromDebian => {
                let script = include_str!("debian-source.sh");
                let args = [release, series.as_ref(), workspace.as_ref()];
                run("fetching the kernel's source", script, &args)?;
                workspace.join("source")
            }
        };
        let (tree, rustc) = (workspace.join("build"), self.rustc_variable());
        let [source, headers, build] = [&source, &self.headers, &tree].map(|dir| dir.as_os_str());
        let title = "regenerating the kernel's Rust metadata, which takes a few minutes";
        run(
            title,
            PREPARE_RECIPE,
            &[source, headers, build, release, &rustc],
        )?;
        Ok(tree)
    }

    fn rustc_variable(&self) -> OsString {
        OsString::from_iter([OsStr::new("RUSTC="), self.rustc.as_os_str()])
    }
}

/// Each kernel's source and metadata take over a gigabyte, which upgrades would pile up.
pub fn forget_removed_kernels(system: &System) -> Result<()> {
    let is_installed = |dir: &PathBuf| {
        let release = dir.file_name().unwrap_or_default();
        system.path("/lib/modules").join(release).exists()
    };
    let mut workspaces = children(&system.state());
    workspaces.retain(|dir| dir.is_dir() && !is_installed(dir));
    workspaces.iter().try_for_each(|dir| remove_tree(dir))
}

fn run(title: &str, script: &str, args: &[&OsStr]) -> Result<()> {
    let mut command = Command::new("env");
    // The distribution's tools must win over any that rustup or cargo put on the caller's PATH.
    command.arg(format!(
        "PATH={}:{}",
        host::SYSTEM_PATH,
        host::search_path()
    ));
    command.args(host::shell("setup", script)).args(args);
    step::run(title, command)
}
