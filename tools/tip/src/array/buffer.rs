//! `--buffer`.

use anyhow::{Result, ensure};
use tip_daemon::say;
use tip_daemon::text::printable;
use tip_dm::table::Segment;
use tip_dm::{Volume, buffer};

use super::{Arrays, NO_MODULE};

pub const AS_RECORDED: Flag = Flag { buffer: None };

#[derive(Clone, Copy, clap::Args)]
pub struct Flag {
    /// Keep prefetched blocks for programs that use O_DIRECT: 1M to 1G, or 0 for none. No other host may write to the disks
    #[arg(long, value_name = "SIZE", value_parser = size)]
    buffer: Option<u64>,
}

fn size(text: &str) -> Result<u64, String> {
    if text == "0" {
        return Ok(0);
    }
    let bytes = tip_daemon::config::size(text)?.0;
    buffer::check_size(bytes).map(|()| bytes).map_err(|error| error.to_string())
}

impl Flag {
    /// The size to record.
    pub fn or(self, recorded: Option<u64>) -> Option<u64> {
        self.buffer.or(recorded).filter(|bytes| *bytes > 0)
    }

    /// Gives a table that size. If it is only recorded and has become unsafe, the device does without.
    pub fn apply(
        self,
        arrays: &Arrays,
        (name, volume): (&str, Option<&Volume>),
        table: &[Segment],
        bytes: Option<u64>,
    ) -> Result<Vec<Segment>> {
        let wanted = buffer::with_buffer(table, bytes)?;
        if bytes.is_none() || wanted == table {
            return Ok(wanted);
        }
        // Looking at a suspended volume would wait.
        if let Some(volume) = volume.filter(|volume| !volume.is_lvm()) {
            arrays.mapper.check_swappable(volume, table)?;
        }
        ensure!(arrays.mapper.has_target(!arrays.dry_run), NO_MODULE);
        let allowed = buffer::check_module(&arrays.mapper)
            .and_then(|()| volume.map_or(Ok(()), buffer::check_unshared));
        match allowed {
            Err(error) if self.buffer.is_none() => {
                say!("{} gets no buffer for now: {error:#}", printable(name));
                buffer::with_buffer(table, None)
            }
            other => other.map(|()| wanted),
        }
    }
}
