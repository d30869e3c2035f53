//! The packages that each distribution needs before it can build a Rust module.

use super::system::System;
use crate::host;
use crate::lab::toolchain::BUILD_PACKAGES;

/// A family of distributions that lay out their kernel packages alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distribution {
    /// It ships no Rust metadata, which has to be regenerated from the kernel's source.
    Debian,
    Ubuntu,
    Fedora,
    Arch,
}

impl Distribution {
    /// The family that a system belongs to, if it is a known one.
    pub fn of(system: &System) -> Option<Self> {
        let family = |id: &String| match id.as_str() {
            "debian" => Some(Self::Debian),
            "ubuntu" => Some(Self::Ubuntu),
            "fedora" => Some(Self::Fedora),
            "arch" => Some(Self::Arch),
            _ => None,
        };
        system.distribution_ids().iter().find_map(family)
    }

    /// The packages that hold the kernel's headers, its Rust metadata and its compilers.
    pub fn packages(self, system: &System) -> Vec<String> {
        let release = &system.release;
        let list = match self {
            Self::Debian => format!("linux-headers-{release} {BUILD_PACKAGES}"),
            Self::Ubuntu => {
                let series = system.wanted_rustc_series();
                let rustc = series.map_or("rustc".into(), |series| format!("rustc-{series}"));
                format!("linux-headers-{release} linux-lib-rust-{release} {rustc} make gcc kmod")
            }
            Self::Fedora => format!("kernel-devel-{release} rust make gcc kmod"),
            Self::Arch => {
                let flavour = system.read(&format!("/lib/modules/{release}/pkgbase"));
                let flavour = flavour.as_deref().unwrap_or("linux");
                format!("{flavour}-headers rust make gcc kmod")
            }
        };
        list.split_whitespace().map(str::to_owned).collect()
    }

    /// Those of them that have yet to be installed, if any.
    pub fn missing(self, system: &System) -> Option<String> {
        let has_tools = ["make", "gcc"].map(host::which).iter().all(Option::is_some);
        if has_tools && system.rust_tree().is_some() && system.rustc().is_some() {
            return None;
        }
        let mut missing = self.packages(system);
        // A kernel that the user built has its headers, and no package of them.
        if system.headers().is_some() {
            missing.retain(|package| !package.starts_with("linux-headers-"));
        }
        missing.retain(|package| !self.has(package));
        (!missing.is_empty()).then(|| missing.join(" "))
    }

    fn has(self, package: &str) -> bool {
        match self {
            Self::Debian | Self::Ubuntu => {
                let query = ["--show", "--showformat=${db:Status-Status}", package];
                host::output_of("dpkg-query", &query).is_some_and(|status| status == "installed")
            }
            Self::Fedora => host::output_of("rpm", &["--query", package]).is_some(),
            Self::Arch => host::output_of("pacman", &["--query", package]).is_some(),
        }
    }

    /// The shell line that installs `packages`.
    pub fn install_line(self, packages: &str) -> String {
        match self {
            Self::Debian | Self::Ubuntu => host::apt_install(packages),
            Self::Fedora => format!("dnf install -y {packages}"),
            Self::Arch => format!("pacman -S --needed --noconfirm {packages}"),
        }
    }

    /// The shell line that removes them.
    pub fn remove_line(self, packages: &str) -> String {
        match self {
            Self::Debian | Self::Ubuntu => format!("apt-get autoremove {packages}"),
            Self::Fedora => format!("dnf remove {packages}"),
            Self::Arch => format!("pacman -Rs {packages}"),
        }
    }
}
