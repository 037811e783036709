//! The kernel's table of mounts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use tip_engine::DeviceId;

use crate::log::Logged;

pub(crate) const TABLE: &str = "/proc/self/mountinfo";

/// One mount.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    /// Its file system's device.
    pub device: DeviceId,
    /// The folder of that file system that it shows.
    pub inner: PathBuf,
    /// Where it is.
    pub point: PathBuf,
    /// The kind of file system.
    pub kind: String,
    /// What was mounted, such as a device node.
    pub source: PathBuf,
    /// An overlay's layers, the upper one first.
    pub layers: Vec<PathBuf>,
}

/// The kernel writes a space, tab, newline, comma or backslash as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut plain = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        plain.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        plain.extend(rest);
    }
    plain
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

/// Overlayfs has escapes of its own, inside the kernel's.
fn layer_list(list: &[u8], separator: u8) -> Vec<PathBuf> {
    let (mut layers, mut bytes) = (vec![Vec::new()], unescape(list).into_iter());
    while let Some(byte) = bytes.next() {
        let last = layers.len() - 1;
        match byte {
            b'\\' => layers[last].extend(bytes.next()),
            _ if byte == separator => layers.push(Vec::new()),
            _ => layers[last].push(byte),
        }
    }
    layers.into_iter().map(path).filter(|layer| layer.is_absolute()).collect()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
    let dash = fields.iter().position(|field| *field == b"-")?;
    let ([_, _, device, inner, point, ..], [_, kind, source, options, ..]) = fields.split_at(dash)
    else {
        return None;
    };
    let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
    let layers = [("upperdir=", 0), ("lowerdir=", b':'), ("lowerdir+=", 0)].into_iter().flat_map(
        |(name, separator)| {
            let values = options
                .split(|byte| *byte == b',')
                .filter_map(|option| option.strip_prefix(name.as_bytes()));
            values.flat_map(move |list| layer_list(list, separator))
        },
    );
    Some(Mount {
        device: tip_ebpf::device_id(libc::makedev(major.parse().ok()?, minor.parse().ok()?)),
        inner: path(unescape(inner)),
        point: path(unescape(point)),
        kind: String::from_utf8_lossy(kind).into(),
        source: path(unescape(source)),
        layers: layers.collect(),
    })
}

/// All mounts, each after the one that it lies on.
pub fn all() -> Vec<Mount> {
    let table = std::fs::read(TABLE).or_warn("cannot list the mounts").unwrap_or_default();
    table.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// The same as another process sees them, or none if it has ended.
pub fn of_process(pid: u32) -> Vec<Mount> {
    let table = std::fs::read(format!("/proc/{pid}/mountinfo")).unwrap_or_default();
    table.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// The mount that shows a path, which must be absolute and free of links.
pub fn holding<'a>(mounts: &'a [Mount], path: &Path) -> Option<&'a Mount> {
    let above = mounts.iter().filter(|mount| path.starts_with(&mount.point));
    above.max_by_key(|mount| mount.point.as_os_str().len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_layers_are_read() {
        let disk =
            parse(b"30 1 8:16 / /srv/my\\040data\\134 rw shared:1 - xfs /dev/sdb rw").unwrap();
        assert_eq!((disk.device, disk.point), (DeviceId(8 << 20 | 16), "/srv/my data\\".into()));
        let line = b"31 1 0:40 / /m rw - overlay none rw,lowerdir=/a\\134:b:/c::/d,upperdir=/u\\054v,workdir=/w";
        assert_eq!(parse(line).unwrap().layers, ["/u,v", "/a:b", "/c", "/d"].map(PathBuf::from));
    }
}
