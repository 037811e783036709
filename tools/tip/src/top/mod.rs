//! `tip top`.

mod view;

use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use tip_daemon::Client;

use view::View;

/// How soon a signal is noticed.
const TICK: Duration = Duration::from_millis(100);

/// Watch the daemon, live. Root sees all users' programs and files, and others their own
#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    socket: crate::Socket,
    /// How often to look
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = tip_daemon::config::seconds)]
    interval: Duration,
}

fn ends(event: &Event) -> bool {
    let Event::Key(key) = event else { return false };
    matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc)
        || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL)
}

fn watch(
    terminal: &mut DefaultTerminal,
    client: &Client,
    mut view: View,
    interval: Duration,
) -> Result<()> {
    let stop: SigSet = [Signal::SIGINT, Signal::SIGTERM].into_iter().collect();
    stop.thread_block()?;
    let (signals, mut looked) =
        (SignalFd::with_flags(&stop, SfdFlags::SFD_NONBLOCK)?, Instant::now());
    loop {
        terminal.draw(|frame| view.draw(frame))?;
        while looked.elapsed() < interval {
            let event = event::poll(TICK)?.then(event::read).transpose()?;
            if event.as_ref().is_some_and(ends) || signals.read_signal()?.is_some() {
                return Ok(());
            }
            view.explains ^=
                matches!(event, Some(Event::Key(key)) if key.code == KeyCode::Char('e'));
            if event.is_some() {
                terminal.draw(|frame| view.draw(frame))?;
            }
        }
        view.update(client.status());
        looked = Instant::now();
    }
}

pub fn main(Options { socket, interval }: Options) -> Result<ExitCode> {
    ensure!(std::io::stdout().is_terminal(), "`tip top` needs a terminal; use `tip status`");
    let client = socket.client();
    let view = View::new(client.status()?);
    let result = watch(&mut ratatui::try_init()?, &client, view, interval.max(TICK));
    ratatui::restore();
    result.map(|()| ExitCode::SUCCESS)
}
