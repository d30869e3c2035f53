//! Each distribution's layout, as a fixture.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use tempfile::TempDir;

use super::builder::{Builder, Metadata, forget_removed_kernels};
use super::distribution::Distribution;
use super::requirements::{obstacle, sufficient_config};
use super::system::System;

const RUSTC: &str = "rustc 1.93.1 (01f6ddf75 2026-02-11) (built from a source tarball)";

/// The files of an imaginary machine.
pub struct Fixture {
    dir: TempDir,
    release: &'static str,
}

impl Fixture {
    pub fn new(os_release: &str, release: &'static str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let fixture = Self { dir, release };
        fixture.write("etc/os-release", os_release);
        fixture.link("lib", "usr/lib");
        fixture
    }

    /// A Debian machine with a suitable kernel and nothing to build with.
    pub fn debian() -> Self {
        let fixture = Self::new("ID=debian\n", "7.3.4+deb13-cloud-amd64");
        fixture.write("boot/config-@", &config());
        fixture
    }

    pub fn system(&self) -> System {
        System::at(self.dir.path(), self.release)
    }

    /// In every path, `@` stands for the release.
    fn path(&self, path: &str) -> PathBuf {
        let path = self.dir.path().join(path.replace('@', self.release));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::write(self.path(path), text).unwrap();
    }

    fn link(&self, path: &str, target: &str) {
        symlink(self.path(target), self.path(path)).unwrap();
    }

    /// Another process writes the script: a file that this one had open for writing while a
    /// parallel test forked could not be executed.
    fn compiler(&self, path: &str, version: &str) {
        let script = r#"printf '#!/bin/sh\necho "%s"\n' "$1" >"$0" && chmod +x "$0""#;
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", script]).arg(self.path(path)).arg(version);
        assert!(shell.status().unwrap().success());
    }

    fn packages(&self) -> String {
        let system = self.system();
        let distribution = Distribution::of(&system).unwrap();
        distribution.install_line(&distribution.packages(&system).join(" "))
    }

    fn problem(&self) -> String {
        Builder::find(&self.system(), None).unwrap_err().to_string()
    }

    fn assert_builds_with(&self, rustc: &str, metadata: Metadata) {
        let system = self.system();
        assert_eq!(obstacle(&system), None);
        assert!(system.has_config());
        let builder = Builder::find(&system, None).unwrap();
        assert_eq!(builder.rustc, self.path(rustc));
        assert_eq!(builder.metadata, metadata);
    }

    fn shipped(&self) -> Metadata {
        Metadata::Ready(self.path("lib/modules/@/build"))
    }
}

fn config() -> String {
    let options = sufficient_config();
    format!("{options}# CONFIG_PREEMPT_RT is not set\nCONFIG_RUSTC_VERSION_TEXT=\"{RUSTC}\"\n")
}

#[test]
fn debian_regenerates_the_metadata_once() {
    let debian = Fixture::debian();
    assert!(
        debian
            .packages()
            .contains("linux-headers-7.3.4+deb13-cloud")
    );
    assert!(debian.problem().contains("install the headers"));
    debian.write("usr/src/linux-headers-@/Module.symvers", "");
    debian.link("usr/lib/modules/@/build", "usr/src/linux-headers-@");
    debian.compiler("usr/bin/rustc", RUSTC);
    debian.assert_builds_with("usr/bin/rustc", Metadata::FromDebian);

    // An interrupted run leaves the metadata without the symbols, which come last.
    debian.write("var/cache/btop-tlb/@/build/rust/libkernel.rmeta", "");
    debian.assert_builds_with("usr/bin/rustc", Metadata::FromDebian);
    debian.write("var/cache/btop-tlb/@/build/Module.symvers", "");
    let tree = debian.path("var/cache/btop-tlb/@/build");
    debian.assert_builds_with("usr/bin/rustc", Metadata::Ready(tree));
}

#[test]
fn ubuntu_has_the_metadata_in_its_own_package_and_a_versioned_compiler() {
    let ubuntu = Fixture::new("ID=ubuntu\nID_LIKE=debian\n", "7.3.0-14-generic");
    ubuntu.write("boot/config-@", &config());
    let packages = ubuntu.packages();
    assert!(packages.contains("linux-lib-rust-7.3.0-14-generic rustc-1.93 "));
    ubuntu.write("usr/src/linux-headers-@/Module.symvers", "");
    ubuntu.link("usr/lib/modules/@/build", "usr/src/linux-headers-@");
    ubuntu.link(
        "usr/src/linux-headers-@/rust",
        "usr/src/linux-lib-rust-@/rust",
    );
    ubuntu.compiler("usr/bin/rustc", "rustc 1.95.0");
    ubuntu.compiler("usr/bin/rustc-1.93", RUSTC);
    assert!(ubuntu.problem().contains("no Rust metadata"));
    ubuntu.write("usr/src/linux-lib-rust-@/rust/libkernel.rmeta", "");
    ubuntu.assert_builds_with("usr/bin/rustc-1.93", ubuntu.shipped());
}

#[test]
fn fedora_needs_the_compiler_that_built_the_kernel() {
    let fedora = Fixture::new("ID=fedora\n", "7.2.9-200.fc45.x86_64");
    fedora.write("usr/lib/modules/@/config", &config());
    let packages = fedora.packages();
    assert!(packages.starts_with("dnf install -y kernel-devel-7.2.9-200.fc45.x86_64 rust"));
    fedora.write("usr/src/kernels/@/Module.symvers", "");
    fedora.write("usr/src/kernels/@/rust/libkernel.rmeta", "");
    fedora.link("usr/lib/modules/@/build", "usr/src/kernels/@");
    fedora.compiler("usr/bin/rustc", "rustc 1.93.1 (another build)");
    assert!(fedora.problem().ends_with(RUSTC));
    fedora.compiler("usr/bin/rustc", RUSTC);
    fedora.assert_builds_with("usr/bin/rustc", fedora.shipped());
}

#[test]
fn a_derivative_of_arch_gets_the_headers_of_its_kernel_flavour() {
    let arch = Fixture::new("ID=\"endeavouros\"\nID_LIKE=\"arch\"\n", "7.3.2-zen1-1-zen");
    arch.write("usr/lib/modules/@/pkgbase", "linux-zen\n");
    assert!(
        arch.packages()
            .contains("--noconfirm linux-zen-headers rust")
    );
    arch.write("usr/lib/modules/@/build/.config", &config());
    arch.write("usr/lib/modules/@/build/Module.symvers", "");
    arch.write("usr/lib/modules/@/build/rust/libkernel.rmeta", "");
    arch.compiler("usr/bin/rustc", RUSTC);
    arch.assert_builds_with("usr/bin/rustc", arch.shipped());
}

#[test]
fn only_what_was_built_for_a_removed_kernel_is_forgotten() {
    let debian = Fixture::debian();
    debian.write("usr/lib/modules/@/modules.dep", "");
    for file in [
        "@/build/.config",
        "7.2.1/build/.config",
        "installed-packages",
    ] {
        debian.write(&format!("var/cache/btop-tlb/{file}"), "");
    }
    let system = debian.system();
    forget_removed_kernels(&system).unwrap();
    let left = [
        system.workspace(),
        system.state().join("installed-packages"),
    ];
    assert_eq!(crate::host::children(&system.state()), left);
}

#[test]
fn an_unsuitable_kernel_is_refused_with_the_reason() {
    for release in ["6.12.57+deb13-amd64", "7.30.1", "7.4.0-rc1"] {
        let reason = obstacle(&Fixture::new("", release).system()).unwrap();
        assert!(reason.ends_with(&format!("7.2 and 7.3, and this is {release}")));
    }
    let debian = Fixture::debian();
    debian.write("boot/config-@", &config().replace("CONFIG_RUST=y", ""));
    let reason = obstacle(&debian.system());
    assert_eq!(reason.unwrap(), "the kernel lacks CONFIG_RUST");
    debian.write("boot/config-@", &(config() + "CONFIG_PREEMPT_RT=y\n"));
    let reason = obstacle(&debian.system());
    assert_eq!(reason.unwrap(), "the kernel has CONFIG_PREEMPT_RT");
}
