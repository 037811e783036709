//! Loads and attaches the programs, or says what stands in the way.

use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;

use libbpf_rs::btf::Btf;
use libbpf_rs::btf::types::{Func, Typedef};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{ErrorKind, MapHandle};
use tip_types::Sampling;

use crate::error::{Error, check_support};
use crate::knobs::Knobs;
use crate::skeleton::TipSkelBuilder;
use crate::tracer::{Maps, Top, Tracer};

/// Where hint calls are caught.
#[derive(Clone, Copy, PartialEq)]
enum HintHook {
    /// A tracepoint that only unknown `prctl` options reach. Linux has it from 6.14.
    Prctl,
    /// The entry to every system call.
    Syscall,
    /// Nowhere.
    None,
}

/// What is traced.
#[derive(Clone, Copy, Debug)]
pub enum Scope<'a> {
    /// Every process's use of the files under these paths.
    Paths {
        /// The paths.
        roots: &'a [Top],
        /// Report all reads, insertions and removals, for an engine that evicts.
        report_all: bool,
    },
    /// The same files, but every read is reported, with its time, and nothing about the cache.
    Recording(&'a [Top]),
    /// This process's descendants, on the devices given to [`Tracer::watch`]. Hint calls are
    /// ignored, no names are sent, and every file's generation is 0.
    Descendants {
        /// The most pages that they can cache. The maps come out of the same memory.
        pages: u64,
    },
}

impl Tracer {
    /// Starts tracing. It stops when the tracer is dropped or the process dies: nothing is pinned.
    pub fn load(scope: Scope, sampling: Sampling) -> Result<Self, Error> {
        Self::load_programs(scope, sampling, true)
    }

    /// The same for hint calls and their callers' exits alone. Those by descriptor must be for files under `top`.
    pub fn load_for_hints(top: Top) -> Result<Self, Error> {
        let unused = Sampling { block_shift: 0, threshold: 0 };
        Self::load_programs(Scope::Paths { roots: &[top], report_all: false }, unused, false)
    }

    fn load_programs(scope: Scope, sampling: Sampling, traces_reads: bool) -> Result<Self, Error> {
        check_support()?;
        if std::env::var_os("TIP_BPF_LOG").is_none() {
            libbpf_rs::set_print(None);
        }
        let kernel = Tracepoints::of_kernel();
        let hook = match scope {
            Scope::Descendants { .. } => HintHook::None,
            _ if kernel.prctl => HintHook::Prctl,
            _ => HintHook::Syscall,
        };
        Self::attach(scope, sampling, hook, kernel, traces_reads).map_err(|error| match error {
            // Root of a user namespace has capabilities, but not over the kernel.
            Error::Refused(cause)
                if cause.kind() == ErrorKind::PermissionDenied
                    && !in_first_user_namespace("self") =>
            {
                Error::Privilege
            }
            Error::Refused(_) if !kernel.reads => Error::OldKernel,
            other => other,
        })
    }

    fn attach(
        scope: Scope,
        sampling: Sampling,
        hook: HintHook,
        kernel: Tracepoints,
        traces_reads: bool,
    ) -> Result<Self, Error> {
        let (roots, report_all) = match scope {
            Scope::Paths { roots, report_all } => (roots, report_all),
            Scope::Recording(roots) => (roots, true),
            Scope::Descendants { .. } => (&[][..], false),
        };

        // SAFETY: sysconf only reads a constant.
        let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
        let namespace = std::fs::metadata("/proc/self/ns/pid").map_err(libbpf_rs::Error::from)?;

        let mut storage = MaybeUninit::uninit();
        let mut open = TipSkelBuilder::default().open(&mut storage)?;
        let settings = open.maps.rodata_data.as_deref_mut().expect("the programs have settings");
        settings.own_pid = std::process::id();
        settings.own_pid_namespace = namespace.ino() as u32;
        settings.descendants_only = matches!(scope, Scope::Descendants { .. });
        settings.report_all = report_all;
        settings.page_scale = page_bytes.ilog2() - tip_types::PAGE_BYTES.ilog2();
        settings.sample_block_shift = sampling.block_shift;
        settings.recording = matches!(scope, Scope::Recording(_));
        settings.hint_syscall = libc::SYS_prctl as u32;
        if let Scope::Descendants { pages } = scope {
            let groups = (pages / 16).clamp(1 << 10, open.maps.fresh.max_entries().into()) as u32;
            open.maps.fresh.set_max_entries(groups)?;
            open.maps.ring.set_max_entries((128 * groups).next_power_of_two().max(1 << 20))?;
            for map in [
                &mut open.maps.files,
                &mut open.maps.roots,
                &mut open.maps.asked,
                &mut open.maps.shares,
                &mut open.maps.async_waits,
            ] {
                map.set_max_entries(1)?;
            }
        }
        open.progs.on_prctl.set_autoload(hook == HintHook::Prctl);
        open.progs.on_syscall.set_autoload(hook == HintHook::Syscall);
        let (progs, direct) = (&mut open.progs, hook != HintHook::None);
        for program in [&mut progs.on_read, &mut progs.on_fault, &mut progs.on_map] {
            program.set_autoload(kernel.reads);
        }
        for program in [&mut progs.after_read, &mut progs.before_fault, &mut progs.after_map] {
            program.set_autoload(!kernel.reads);
        }
        progs.after_splice.set_autoload(!kernel.reads && kernel.splices_apart);
        progs.on_direct.set_autoload(direct && kernel.direct);
        progs.on_request.set_autoload(matches!(scope, Scope::Paths { .. }));
        progs.before_direct.set_autoload(direct && !kernel.reads && !kernel.direct);
        let reports_direct = matches!(scope, Scope::Paths { .. });
        progs.on_direct_end.set_autoload(reports_direct && kernel.direct);
        progs.after_direct.set_autoload(reports_direct && !kernel.reads && !kernel.direct);
        if !traces_reads {
            for map in [&mut open.maps.fresh, &mut open.maps.async_waits] {
                map.set_max_entries(1)?;
            }
            for mut program in open.open_object_mut().progs_mut() {
                let is_kept = ["on_prctl", "on_syscall", "on_exit"]
                    .iter()
                    .any(|name| program.name() == *name);
                program.set_autoload(is_kept && program.autoload());
            }
        }
        let loaded = open.load()?;

        let maps = &loaded.maps;

        let mut tracer = Self::new(
            page_bytes,
            Maps {
                ring: MapHandle::try_from(&maps.ring)?,
                counters: MapHandle::try_from(&maps.counters)?,
                knobs: Knobs::map(&maps.data_knobs).map_err(libbpf_rs::Error::from)?,
                followed: MapHandle::try_from(&maps.followed)?,
                devices: MapHandle::try_from(&maps.devices)?,
                roots: MapHandle::try_from(&maps.roots)?,
                asked: MapHandle::try_from(&maps.asked)?,
                fresh: MapHandle::try_from(&maps.fresh)?,
                cgroups: MapHandle::try_from(&maps.cgroups)?,
                looped: MapHandle::try_from(&maps.looped)?,
            },
        );
        tracer.configure(None, sampling, false);
        tracer.set_roots(roots)?;
        if matches!(scope, Scope::Descendants { .. }) {
            tracer.follow(std::process::id());
        }
        let programs = &loaded.progs;
        // Removals are traced before insertions, so that no page stays marked as fresh.
        let links = [
            &programs.on_remove,
            &programs.on_dirty,
            &programs.on_exit,
            &programs.on_insert,
            &programs.on_switch,
            &programs.on_request,
            &programs.on_read,
            &programs.on_fault,
            &programs.on_map,
            &programs.on_direct_end,
            &programs.after_direct,
            &programs.on_direct,
            &programs.after_read,
            &programs.after_splice,
            &programs.before_fault,
            &programs.after_map,
            &programs.before_direct,
            &programs.on_prctl,
            &programs.on_syscall,
        ];
        let links = links.iter().filter(|program| program.autoload());
        tracer.links = links.map(|program| program.attach()).collect::<Result<_, _>>()?;
        Ok(tracer)
    }
}

/// Which of the newer tracepoints the kernel has.
#[derive(Clone, Copy)]
struct Tracepoints {
    reads: bool,
    direct: bool,
    prctl: bool,
    /// It has a function of its own for splicing from the page cache.
    splices_apart: bool,
}

impl Tracepoints {
    fn of_kernel() -> Self {
        let btf = Btf::from_vmlinux().ok();
        let has = |name: &str| {
            btf.as_ref().is_some_and(|btf| {
                btf.type_by_name::<Typedef>(&format!("btf_trace_{name}")).is_some()
            })
        };
        let splice = btf.as_ref().and_then(|btf| btf.type_by_name::<Func>("filemap_splice_read"));
        Self {
            // The variable lets 6.12 test the probes that 6.5 to 6.11 get.
            reads: has("mm_filemap_get_pages") && std::env::var_os("TIP_BPF_FUNCTIONS").is_none(),
            splices_apart: splice.is_some(),
            direct: has("iomap_dio_rw_begin"),
            // This one lets a later kernel measure what the probe on every system call costs.
            prctl: has("task_prctl_unknown") && std::env::var_os("TIP_BPF_SYSCALLS").is_none(),
        }
    }
}

/// Whether a process, or `self`, has the machine's own users.
pub fn in_first_user_namespace(process: impl std::fmt::Display) -> bool {
    let map = std::fs::read_to_string(format!("/proc/{process}/uid_map")).unwrap_or_default();
    map.split_whitespace().eq(["0", "0", "4294967295"])
}
