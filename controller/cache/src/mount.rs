//! Starts the parts, mounts, and serves until it is told to stop.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fuser::{Config, MountOption, Session, SessionACL};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use rustix::fs::StatVfsMountFlags;
use sd_notify::NotifyState;
use tip_daemon::text::printable;
use tip_daemon::{exporter, heap, log};

use crate::blocks::Blocks;
use crate::caller::{IS_ROOT, OWN};
use crate::cluster::{Address, Cluster, PrivateServer};
use crate::fs::FileSystem;
use crate::key::Key;
use crate::params::fs::{HELD_FOR, STOP_TIMEOUT, THREADS};
use crate::prefetch::Prefetcher;
use crate::source::Source;
use crate::tree::Tree;
use crate::{metrics, mount_point};

/// What to mount, and through which servers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The folder to show.
    pub source: PathBuf,
    /// Where to show it.
    pub mount_point: PathBuf,
    /// With none, the mount starts one of its own.
    pub servers: Vec<Address>,
    /// Only a server of its own needs none.
    pub key_file: Option<PathBuf>,
    /// The size of that server.
    pub private_bytes: u64,
    /// How long a server may keep a reader waiting before it is left out.
    pub timeout: Duration,
    /// Where to serve metrics, if not at the usual address.
    pub metrics: Option<SocketAddr>,
    /// Whether to load the probe that hears hint calls.
    pub takes_hints: bool,
}

impl Settings {
    /// The defaults.
    pub fn new(source: PathBuf, mount_point: PathBuf) -> Self {
        let (servers, key_file, metrics) = Default::default();
        let (private_bytes, timeout) = (1 << 30, Duration::from_millis(250));
        Self {
            source,
            mount_point,
            servers,
            key_file,
            private_bytes,
            timeout,
            metrics,
            takes_hints: true,
        }
    }
}

fn config_for(source: &Source, path: &Path) -> Config {
    // fuser gives its own `Subtype` only to fusermount.
    let subtype = MountOption::CUSTOM(format!("subtype={}", mount_point::SUBTYPE));
    let mut config = Config::default();
    config.mount_options =
        vec![MountOption::FSName(printable(path)), subtype, MountOption::DefaultPermissions];
    let inherited = [
        (StatVfsMountFlags::RDONLY, MountOption::RO),
        (StatVfsMountFlags::NOEXEC, MountOption::NoExec),
    ];
    config.mount_options.extend(
        inherited
            .into_iter()
            .filter(|(flag, _)| source.flags.contains(*flag))
            .map(|(_, option)| option),
    );
    config.acl = if *IS_ROOT { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(THREADS);
    config
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    Ok(std::thread::Builder::new().name(name.into()).spawn(work).map(drop)?)
}

/// Serves until a signal, and returns whether it is still mounted.
fn serve(session: Session<FileSystem>, signals: SigSet) -> Result<bool> {
    let (sender, ends) = mpsc::sync_channel(2);
    let own = sender.clone();
    spawn("tip-fuse", move || _ = own.send(session.run().map(|()| false)))?;
    spawn("tip-signals", move || {
        // There is nothing to reload, and a terminal that closes must not take the mount with it.
        while signals.wait() == Ok(Signal::SIGHUP) {}
        let _ = sender.send(Ok(true));
    })?;
    // It fails only if systemd is not listening.
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    ends.recv()?.context("the file system has failed")
}

/// Mounts, and runs until SIGINT, SIGTERM or an unmount. The process should end when this returns.
pub fn run(settings: Settings) -> Result<()> {
    let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    signals.thread_block()?;
    heap::limit_slack();
    log::init(false);
    LazyLock::force(&OWN);
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;

    let Settings { source: path, mount_point: point, mut servers, key_file, .. } = settings;
    ensure!(
        servers.is_empty() || key_file.is_some(),
        "--servers needs --key-file, with the same key on all nodes"
    );
    let key = key_file.map_or_else(Key::random, |file| Key::load(&file))?;
    let fingerprint = key.fingerprint();
    let opened =
        path.canonicalize().and_then(|plain| Ok((Arc::new(Source::open(&plain, key)?), plain)));
    let (source, path) = opened
        .with_context(|| format!("cannot use {} as SOURCE; name a folder", printable(&path)))?;
    let refusal = format!("cannot mount at {}", printable(&point));
    let point = mount_point::prepare(&point, &path).context(refusal.clone())?;
    let listener = exporter::listen(settings.metrics, metrics::DEFAULT_PORT)?;
    let private =
        servers.is_empty().then(|| PrivateServer::start(settings.private_bytes)).transpose()?;
    servers.extend(private.iter().map(PrivateServer::address));

    let (cluster, config) =
        (Cluster::connect(servers, settings.timeout)?, config_for(&source, &path));
    let tree = Arc::new(Tree::new(Arc::clone(&source)));
    let blocks = Arc::new(Blocks {
        source,
        cluster,
        buffer: Default::default(),
        counters: Default::default(),
    });
    let prefetcher = Prefetcher::start(Arc::clone(&blocks), Arc::clone(&tree))?;
    let file_system = FileSystem::new(Arc::clone(&tree), Arc::clone(&blocks), prefetcher.clone())?;
    let session = Session::new(file_system, &point, &config)
        .with_context(|| format!("{refusal}; it needs /dev/fuse, and root or the fuse3 package"))?;
    tree.kernel.get_or_init(|| session.notifier());
    let device = mount_point::mounted_at(&point).context("the new mount is not listed")?.device;
    mount_point::widen_readahead(device);
    if settings.takes_hints
        && let Err(error) = prefetcher.take_hints(device, Arc::clone(&tree))
    {
        tracing::warn!(
            "hints go unheard, and all else works (--no-hints silences this): {error:#}"
        );
    }

    let up = blocks.cluster.servers.iter().filter(|server| server.health().is_some()).count();
    let (all, shown) = (blocks.cluster.servers.len(), printable(&point));
    tracing::info!(
        "showing {} at {shown}, with {up} of {all} servers up and key {fingerprint}",
        printable(&path)
    );
    if let Some(listener) = listener {
        let (blocks, tree) = (Arc::clone(&blocks), Arc::clone(&tree));
        let address = exporter::serve(listener, move || {
            Some(metrics::render(&fingerprint, &blocks, &tree, &prefetcher.progress()))
        })?;
        tracing::info!("metrics at http://{address}/metrics");
    }
    let own = Arc::clone(&tree);
    spawn("tip-upkeep", move || {
        loop {
            std::thread::sleep(HELD_FOR / 2);
            blocks.buffer.expire();
            own.trim();
        }
    })?;
    heap::keep_trimmed()?;

    if serve(session, signals)? {
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        let (done, wait) = mpsc::sync_channel(1);
        spawn("tip-stop", move || {
            tree.write_mapped();
            let _ = done.send(());
        })?;
        if wait.recv_timeout(STOP_TIMEOUT).is_err() {
            tracing::warn!("SOURCE does not answer, so stores to mapped files may be lost");
        }
        if mount_point::mounted_at(&point).is_some_and(|mount| mount.device == device) {
            mount_point::detach(&point).with_context(|| format!("cannot unmount {shown}"))?;
        }
    }
    Ok(())
}
