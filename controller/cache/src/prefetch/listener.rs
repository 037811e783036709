//! Hears the machine's hint calls, and passes on those about the mount's files.
//!
//! A path is matched against its caller's table of mounts, as text. Opening it would have this process
//! wait for its own file system, and a process that is killed in such a wait never ends.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use anyhow::{Result, ensure};
use hashlink::LruCache;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use tip_daemon::mounts::{self, Mount};
use tip_ebpf::{Event, Events, HintCall, Subject, Top, Tracer};
use tip_engine::DeviceId;
use tip_wire::{Assembler, Request};

use super::message::{Message, Target};
use crate::caller::Caller;
use crate::params::hints::{MAX_CLIENTS, MAX_PARTIAL};
use crate::tree::Tree;

const DRAIN_EVENTS: usize = 256;

struct Listener {
    device: DeviceId,
    tree: Arc<Tree>,
    /// The hints of several messages that are not complete, by thread.
    partial: LruCache<u32, Assembler>,
    /// Where each process sees this file system.
    views: LruCache<u32, Vec<Mount>>,
    /// The latest caller, since a process's credentials seldom change between its hints.
    caller: Option<Arc<Caller>>,
}

impl Listener {
    fn within(&mut self, pid: u32, path: &Path) -> Option<PathBuf> {
        if !self.views.contains_key(&pid) {
            let own =
                mounts::of_process(pid).into_iter().filter(|mount| mount.device == self.device);
            self.views.insert(pid, own.collect());
        }
        let mount = mounts::holding(self.views.get(&pid)?, path)?;
        Some(mount.inner.join(path.strip_prefix(&mount.point).ok()?))
    }

    fn decode(
        &mut self,
        HintCall { pid, uid, thread, subject, message, .. }: HintCall,
    ) -> Option<Message> {
        let mut assembler = self.partial.remove(&thread).unwrap_or_default();
        let (target, pattern) = match (assembler.push(&message).ok()?, subject) {
            (None, _) => return self.partial.insert(thread, assembler).and(None),
            (Some(Request::Cancel), _) => return Some(Message::Cancel(pid)),
            (Some(Request::Hint { path: None, pattern }), Subject::Open { file, .. }) => {
                let node = self.tree.nodes.get(file.inode).ok()?;
                (node.current().map_or(Target::Node(node.id), Target::Known), pattern)
            }
            (
                Some(Request::Hint { path: Some(path), pattern }),
                Subject::Caller(Some(credentials)),
            ) => {
                let path = self.within(pid, &path)?;
                self.caller.take_if(|known| known.credentials != credentials);
                let caller =
                    self.caller.get_or_insert_with(|| Caller { pid: 0, credentials }.into());
                (Target::Path(Arc::clone(caller), path), pattern)
            }
            _ => return None,
        };
        Some(Message::Hint { pid, uid, target, pattern })
    }

    fn take(&mut self, event: Event) -> Option<Message> {
        match event {
            Event::Hint(call) => self.decode(*call),
            Event::Exit(pid) => {
                self.views.remove(&pid);
                Some(Message::Cancel(pid))
            }
            _ => None,
        }
    }

    fn run(mut self, tracer: &Tracer, messages: &SyncSender<Message>) -> Result<()> {
        let (mut ring, epoll) =
            (Events::new(tracer)?, Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        epoll.add(tracer, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))?;
        let mut events = Vec::new();
        loop {
            let is_empty = ring.drain(&mut events, DRAIN_EVENTS);
            let sent = events
                .drain(..)
                .filter_map(|event| self.take(event))
                .all(|one| messages.send(one).is_ok());
            ensure!(sent, "the prefetcher has ended");
            // Only a signal can fail it, and then the next round merely comes early.
            let _ = is_empty.then(|| epoll.wait(&mut [EpollEvent::empty()], EpollTimeout::NONE));
        }
    }
}

/// `device` is the mount's.
pub fn start(device: DeviceId, tree: Arc<Tree>, messages: SyncSender<Message>) -> Result<()> {
    let tracer = Tracer::load_for_hints(Top {
        device,
        inode: fuser::INodeNo::ROOT.0,
        file_system: device,
        number: Some(0),
    })?;
    let (partial, views) = (LruCache::new(MAX_PARTIAL), LruCache::new(MAX_CLIENTS));
    let listener = Listener { device, tree, partial, views, caller: None };
    let listen = move || {
        listener
            .run(&tracer, &messages)
            .unwrap_or_else(|error| tracing::warn!("hints go unheard: {error:#}"));
    };
    Ok(std::thread::Builder::new().name("tip-listen".into()).spawn(listen).map(drop)?)
}
