//! Sizes, times and addresses, as admins write them.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytesize::ByteSize;

/// A bare K, M, G or T is a power of 1,024, as it is for the kernel and systemd.
pub fn size(text: &str) -> Result<ByteSize, String> {
    const MAX: ByteSize = ByteSize::pib(1);
    let bare = text.trim().to_ascii_lowercase().ends_with(['k', 'm', 'g', 't']);
    let size = format!("{}{}", text.trim(), if bare { "iB" } else { "" }).parse().ok();
    size.filter(|size| *size <= MAX).ok_or(format!("give a size up to {MAX}, such as 512M or 4GiB"))
}

/// A size for each second. "200Mb/s", "200Mbps" and "200Mbit/s" are in bits, as for a network.
pub fn rate(text: &str) -> Result<ByteSize, String> {
    let text = text.trim();
    let amount = text.strip_suffix("/s").or(text.strip_suffix("ps")).unwrap_or(text);
    // In "200mb" the case tells nothing, and bytes are usual for disks.
    let cased = amount.strip_suffix('b').filter(|_| amount.contains(char::is_uppercase));
    match amount.strip_suffix("bit").or(cased) {
        Some(number) => size(&format!("{number}B")).map(|bits| ByteSize(bits.0 / 8)),
        None => size(amount),
    }
}

/// A host and a port.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let found =
        text.trim().to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("give a host and a port, such as 127.0.0.1:9917".into())
}

/// A number of seconds.
pub fn seconds(text: &str) -> Result<Duration, String> {
    let time =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.ok_or("give a number of seconds, such as 30 or 0.5".into())
}

#[cfg(test)]
mod tests {
    #[test]
    fn sizes_are_read_as_admins_write_them() {
        let bytes = |text| super::size(text).map(|size| size.as_u64()).ok();
        assert_eq!(["64M", "64m", "64MiB", "64 mib", "67108864"].map(bytes), [Some(64 << 20); 5]);
        assert_eq!(["1.5G", "1GB"].map(bytes), [Some(3 << 29), Some(1_000_000_000)]);
        assert_eq!(["", "M", "-1G", "lots", "9999999T"].map(bytes), [None; 5]);
    }

    #[test]
    fn a_rate_may_be_in_bits() {
        let bytes = |text| super::rate(text).map(|size| size.as_u64()).ok();
        assert_eq!(
            ["200Mb/s", "200 Mbps", "200mbit/s", "25MB/s", "25mb/s", "25MBps"].map(bytes),
            [Some(25_000_000); 6]
        );
        assert_eq!(["8M", "8MiB/s", "64Mib/s"].map(bytes), [Some(8 << 20); 3]);
    }
}
