//! Why there is no tracing, and the limits that it can be for.

/// The most file systems that one tracer watches.
pub const MAX_DEVICES: usize = 64;

/// The most managed and excluded paths.
pub const MAX_ROOTS: usize = 1024;

/// Why there is no tracing.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The process lacks the capabilities.
    #[error("loading eBPF programs needs root, or CAP_BPF and CAP_PERFMON; use sudo")]
    Privilege,
    /// The kernel does not describe its types.
    #[error("the kernel has no /sys/kernel/btf/vmlinux; use one built with CONFIG_DEBUG_INFO_BTF")]
    NoBtf,
    /// The kernel lacks the read tracepoints, and refused the probes that stand in for them.
    #[error(
        "the kernel refused the eBPF programs (TIP_BPF_LOG=1 shows why); use Linux 6.12 or later, or 6.1 with function tracing"
    )]
    OldKernel,
    /// Past [`MAX_DEVICES`] or [`MAX_ROOTS`].
    #[error("at most {MAX_ROOTS} paths on {MAX_DEVICES} file systems can be managed; name fewer")]
    TooMany,
    /// Anything else.
    #[error("the kernel refused the eBPF programs (TIP_BPF_LOG=1 shows why): {0:#}")]
    Refused(libbpf_rs::Error),
}

impl From<libbpf_rs::Error> for Error {
    fn from(error: libbpf_rs::Error) -> Self {
        if has_capabilities() { Self::Refused(error) } else { Self::Privilege }
    }
}

fn has_capabilities() -> bool {
    const SYS_ADMIN: u64 = 1 << 21;
    const PERFMON_AND_BPF: u64 = 3 << 38;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = held.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(0);
    held & SYS_ADMIN != 0 || held & PERFMON_AND_BPF == PERFMON_AND_BPF
}

/// A check, quick enough for every command's start, of what loading most often lacks.
pub fn check_support() -> Result<(), Error> {
    if !has_capabilities() {
        return Err(Error::Privilege);
    }
    std::fs::metadata("/sys/kernel/btf/vmlinux").map(drop).map_err(|_| Error::NoBtf)
}
