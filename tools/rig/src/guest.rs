//! Runs a command in a QEMU guest, on a Debian kernel with dm-tip, with the host's files read-only.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::output_of;

/// The kernels that `tools/guest-kernels.sh` prepares.
pub const KERNELS: [&str; 2] = ["6.1", "6.12"];
/// Where the guest finds [`Guest::share`].
pub const SHARE: &str = "/run/share";
/// A guest that runs for longer has hung.
const LIMIT: Duration = Duration::from_secs(2400);
const ALARMS: [&str; 5] = ["WARNING:", "BUG:", "Oops", "blocked for more than", "Kernel panic"];

/// A machine that can be booted several times.
pub struct Guest {
    kernel: PathBuf,
    release: String,
    share: TempDir,
    /// Each disk's serial number and image. They are found in this order.
    pub disks: Vec<(String, PathBuf)>,
    /// The images are on emulated disks, so the host must not cache them.
    pub uncached: bool,
    /// The first disk has a system of its own, which is booted in place of the host's files.
    pub own_root: bool,
}

fn quoted(word: &OsString) -> String {
    format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"))
}

impl Guest {
    /// A guest with no disks yet.
    pub fn new(series: &str) -> Result<Self> {
        let kernel = crate::top_folder().join("target/guest").join(series);
        let release = fs::read_to_string(kernel.join("release"));
        let release = release.with_context(|| {
            format!("Debian's Linux {series} is not prepared; run `make guest` on Debian 12")
        })?;
        output_of(Command::new("qemu-system-x86_64").arg("--version"))?;
        let share = tempfile::Builder::new().prefix("tip-guest.").tempdir()?;
        fs::set_permissions(&share, std::os::unix::fs::PermissionsExt::from_mode(0o755))?;
        Ok(Self {
            kernel: kernel.canonicalize()?,
            release: release.trim().into(),
            share,
            disks: Vec::new(),
            uncached: false,
            own_root: false,
        })
    }

    /// A folder that the guest can write to as well.
    pub fn share(&self) -> &Path {
        self.share.path()
    }

    /// Adds an empty disk.
    pub fn add_disk(&mut self, bytes: u64) -> Result<()> {
        let serial = format!("tip{}", self.disks.len());
        let image = self.share().join(&serial);
        File::create(&image)?.set_len(bytes)?;
        self.disks.push((serial, image));
        Ok(())
    }

    fn qemu(&self) -> Command {
        let mut qemu = Command::new("qemu-system-x86_64");
        // With a thread for each processor, QEMU 7.2 can go on running a breakpoint that the kernel
        // has patched away, as it does to attach a probe. The guest then spins for ever.
        qemu.args("-accel tcg,thread=single -cpu max -smp 2 -m 2G -nic none -nodefaults -display none -no-reboot".split(' '));
        qemu.arg("-kernel").arg(self.kernel.join(format!("boot/vmlinuz-{}", self.release)));
        qemu.arg("-initrd").arg(self.kernel.join("initramfs.cpio"));
        let boot = match self.own_root {
            true => format!(
                "own_root=/dev/vda systemd.run=\"/bin/sh {SHARE}/start\" systemd.wants=basic.target"
            ),
            false => "kfence.sample_interval=1".into(),
        };
        qemu.arg("-append")
            .arg(format!("console=ttyS0 loglevel=5 panic=-1 mitigations=off {boot}"));
        qemu.arg("-serial").arg(format!("file:{}", self.share().join("console").display()));
        qemu.args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]);
        qemu.arg("-virtfs").arg(format!(
            "local,path={},mount_tag=share,security_model=none",
            self.share().display()
        ));
        for (serial, image) in &self.disks {
            let cache = if self.uncached { "none,aio=native" } else { "unsafe" };
            qemu.arg("-drive").arg(format!(
                "file={},id={serial},if=none,format=raw,discard=unmap,cache={cache}",
                image.display()
            ));
            qemu.arg("-device").arg(format!("virtio-blk-pci,drive={serial},serial={serial}"));
        }
        // SAFETY: prctl is async-signal-safe.
        unsafe { qemu.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        qemu
    }

    /// Boots, runs a command as root, and returns what it printed. A kernel warning is a failure.
    pub fn run(&self, command: &[OsString]) -> Result<String> {
        let words: Vec<_> = command.iter().map(quoted).collect();
        let chosen = std::env::vars().filter(|(name, _)| name.starts_with("TIP_BENCH_"));
        let chosen: Vec<_> =
            chosen.map(|(name, value)| quoted(&format!("{name}={value}").into())).collect();
        let start = format!(
            "export PATH=/usr/sbin:/usr/bin TMPDIR=/run/tmp HOME=/run/tmp TIP_GUEST=1 DM_DISABLE_UDEV=1
            export LVM_SYSTEM_DIR=/run/lvm TIP_RECORDS={SHARE}/records MODPROBE_OPTIONS={}
            mkdir -p /run/tmp; cd /run/tmp
            env {} {} >{SHARE}/output 2>&1 </dev/null
            echo $? >{SHARE}/status
            echo b >/proc/sysrq-trigger\n",
            quoted(&format!("-d {}", self.kernel.display()).into()),
            chosen.join(" "),
            words.join(" ")
        );
        fs::write(self.share().join("start"), start)?;
        fs::write(self.share().join("status"), "")?;
        let (mut machine, started) = (self.qemu().stdin(Stdio::null()).spawn()?, Instant::now());
        while machine.try_wait()?.is_none() {
            if started.elapsed() > LIMIT {
                machine.kill()?;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        let text = |name| {
            String::from_utf8_lossy(&fs::read(self.share().join(name)).unwrap_or_default())
                .into_owned()
        };
        let [status, output, console] = ["status", "output", "console"].map(text);
        let alarmed = ALARMS.iter().any(|alarm| console.contains(alarm));
        ensure!(
            status.trim() == "0" && !alarmed,
            "it failed on Linux {}\n{output}\nThe console:\n{console}",
            self.release
        );
        Ok(output)
    }
}
