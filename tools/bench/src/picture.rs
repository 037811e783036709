//! A picture of `tip top` during a query, as SVG.

use std::fmt::Write;
use std::time::Duration;

use anyhow::Result;
use tip_rig::{Daemon, Postgres, Terminal, built, command, output_of};

use crate::schema::Cluster;
use crate::stage::Stage;

const COLUMNS: usize = 80;
const ROWS: usize = 24;
/// The width and height of a character.
const CELL: (usize, usize) = (9, 18);
const PAPER: &str = "#1c1e26";
const INK: &str = "#d8dae0";

/// Draws what `tmux capture-pane -e` prints.
fn draw(screen: &str) -> Result<String> {
    let (width, height) = ((COLUMNS + 2) * CELL.0, (ROWS + 1) * CELL.1);
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" font-family="monospace" font-size="15">"#
    );
    writeln!(svg, r#"<rect width="{width}" height="{height}" rx="6" fill="{PAPER}"/>"#)?;
    let (mut ink, mut reversed) = (INK, false);
    for (row, line) in screen.lines().enumerate() {
        let (mut x, y) = (CELL.0, (row + 1) * CELL.1 + 4);
        for (number, piece) in line.split("\x1b[").enumerate() {
            let (codes, text) = piece.split_once('m').filter(|_| number > 0).unwrap_or(("", piece));
            match codes.rsplit(';').next().unwrap_or_default() {
                "0" => (ink, reversed) = (INK, false),
                "7" => reversed = true,
                "39" => ink = INK,
                "2" | "32" => ink = "#8fd694",
                "6" | "36" => ink = "#6cc5d9",
                _ => {}
            }
            if reversed && !text.is_empty() {
                writeln!(
                    svg,
                    r#"<rect x="{x}" y="{}" width="{}" height="{}" fill="{ink}"/>"#,
                    y - 14,
                    text.chars().count() * CELL.0,
                    CELL.1
                )?;
            }
            for word in text.split(' ') {
                let (length, fill) =
                    (word.chars().count() * CELL.0, if reversed { PAPER } else { ink });
                if length > 0 {
                    let word = word.replace('&', "&amp;").replace('<', "&lt;");
                    write!(
                        svg,
                        r#"<text x="{x}" y="{y}" textLength="{length}" fill="{fill}">{word}</text>"#
                    )?;
                }
                x += length + CELL.0;
            }
            x -= CELL.0;
        }
        svg.push('\n');
    }
    Ok(svg + "</svg>")
}

pub fn take() -> Result<String> {
    let mut stage = Stage::emulated()?;
    let cluster = Cluster::load(&mut stage, &Postgres::programs()?, "postgres")?;
    let scan = cluster.query("", &["select sum(length(pad)) from t where k < 100000"])?;
    scan.prepare(&mut stage)?;
    // With room for the table, tip would load it and the query would be over at once.
    let daemon = Daemon::start(&stage.data(), &["--cache-size", "256M"])?;
    stage.slow_down()?;
    let top = [built("tip")?.into(), "top".into(), "--socket".into(), daemon.socket().into()];
    let terminal = Terminal::start(COLUMNS as u16, ROWS as u16, &top)?;
    let mut query = command(&scan.command);
    std::thread::scope(|scope| {
        scope.spawn(move || output_of(&mut query));
        std::thread::sleep(Duration::from_secs(8));
        draw(&terminal.ask("capture-pane -peN")?)
    })
}
