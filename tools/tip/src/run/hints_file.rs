//! Reads a hints file as a stream: `PATH`, or `PATH<TAB>OFFSET<TAB>LENGTH`, on each line.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use tip_daemon::text::printable;
use tip_hint::{Pattern, Range};
use tip_wire::{MAX_OFFSET, MAX_PATH_BYTES};

use super::Hint;

/// Hints are passed on in batches of this many lines, or when no more input is at hand.
pub const BATCH_LINES: usize = 512;
const MAX_LINE_BYTES: usize = MAX_PATH_BYTES + 64;
/// Later bad lines are only counted.
const MAX_COMPLAINTS: u64 = 20;
/// How much is read after the command has ended, so that a short one still has its list checked.
const MAX_LATE_BYTES: usize = 1 << 20;
const FORM: &str = "write PATH, or PATH<TAB>OFFSET<TAB>LENGTH";

/// Passes the hints to `send` in order, and a sentence about each bad line to `complain`. Once they
/// are `unwanted`, it checks only a little more.
pub fn read(
    input: impl Read,
    unwanted: impl Fn() -> bool,
    mut send: impl FnMut(Vec<Hint>),
    mut complain: impl FnMut(String),
) {
    let mut input = BufReader::with_capacity(1 << 16, input);
    let (mut line, mut batch, mut batched, mut bad) = (Vec::new(), Vec::<Hint>::new(), 0, 0);
    let mut late_bytes = 0;
    for number in 1u64.. {
        if batched == BATCH_LINES || (batched > 0 && !input.buffer().contains(&b'\n')) {
            send(std::mem::take(&mut batch));
            batched = 0;
        }
        late_bytes += if unwanted() { line.len() } else { 0 };
        if late_bytes > MAX_LATE_BYTES {
            break;
        }
        line.clear();
        match input.by_ref().take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut line) {
            Ok(0) => break,
            Ok(_) => {}
            Err(error) => return complain(format!("line {number} cannot be read: {error}")),
        }
        if let Some(cause) = (number == 1).then(|| wrong_kind_of_file(&line)).flatten() {
            return complain(format!("line 1: {cause}; no hints are used"));
        }
        let parsed = if line.len() == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            // The next read reports an error.
            let _ = input.skip_until(b'\n');
            Err(too_long())
        } else {
            parse(&line)
        };
        match parsed {
            Ok(None) => {}
            Ok(Some((path, range))) => {
                batched += 1;
                match batch.last_mut().filter(|(last, _)| last.as_os_str() == path.as_os_str()) {
                    Some((_, pattern)) => pattern.ranges.push(range),
                    None => batch.push((path.into(), Pattern::range(range.offset, range.length))),
                }
            }
            Err(cause) => {
                bad += 1;
                if bad <= MAX_COMPLAINTS {
                    complain(format!("line {number} is skipped: {cause}"));
                }
            }
        }
    }
    if bad > MAX_COMPLAINTS {
        complain(format!("{} more bad lines are skipped", bad - MAX_COMPLAINTS));
    }
}

fn too_long() -> String {
    format!("a path has at most {MAX_PATH_BYTES} bytes")
}

fn wrong_kind_of_file(first_line: &[u8]) -> Option<&'static str> {
    match first_line {
        _ if tip_sim::compression_of(first_line).is_some() => {
            Some("the file is compressed; unpack it into `--hints -`")
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, _, 0, ..] | [0, _, 0, _, ..] => {
            Some("the file is in UTF-16; save it as UTF-8")
        }
        _ if first_line.contains(&0) => {
            Some("it holds a NUL; end each path with a newline, not -print0")
        }
        _ if first_line.trim_ascii().contains(&b'\r') => {
            Some("lines end in CR alone; save it with LF or CRLF")
        }
        _ => None,
    }
}

fn parse(line: &[u8]) -> Result<Option<(&Path, Range)>, String> {
    // Files that were joined with `cat` have a byte-order mark in the middle.
    let mut line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
    while let [rest @ .., b'\n' | b'\r' | b'\t'] = line {
        line = rest;
    }
    if line.trim_ascii().is_empty() {
        return Ok(None);
    }
    let mut fields = line.split(|byte| *byte == b'\t');
    let name = fields.next().unwrap_or_default();
    let range = match (fields.next(), fields.next(), fields.count()) {
        (None, ..) if has_other_separators(name) => return Err(format!("it has no tabs; {FORM}")),
        (None, ..) => Range { offset: 0, length: MAX_OFFSET },
        (Some(offset), Some(length), 0) => {
            Range { offset: number("offset", offset)?, length: number("length", length)? }
        }
        (_, length, more) => {
            return Err(format!(
                "it has {} fields; {FORM}",
                2 + usize::from(length.is_some()) + more
            ));
        }
    };
    match name {
        [] => Err(format!("its path is empty; {FORM}")),
        _ if name.len() > MAX_PATH_BYTES => Err(too_long()),
        _ if name.contains(&0) => Err("its path holds a NUL".into()),
        _ => Ok(Some((without_padding(name), range))),
    }
}

fn as_path(name: &[u8]) -> &Path {
    OsStr::from_bytes(name).as_ref()
}

/// Spaces or quotes around a path are dropped, unless a file really has them in its name.
fn without_padding(name: &[u8]) -> &Path {
    let bare = match name.trim_ascii() {
        [b'"', quoted @ .., b'"'] | [b'\'', quoted @ .., b'\''] => quoted,
        trimmed => trimmed,
    };
    as_path(if bare == name || as_path(name).exists() { name } else { bare })
}

/// Whether a line names no file, and ends in two numbers after spaces, commas or semicolons.
fn has_other_separators(line: &[u8]) -> bool {
    let mut words = line.rsplit(|byte| b" ,;".contains(byte)).filter(|word| !word.is_empty());
    let mut is_number = || words.next().is_some_and(|word| word.iter().all(u8::is_ascii_digit));
    is_number() && is_number() && words.next().is_some() && !as_path(line).exists()
}

fn number(what: &str, field: &[u8]) -> Result<u64, String> {
    let value = str::from_utf8(field).ok().and_then(|text| text.trim().parse().ok());
    value.filter(|value| *value <= MAX_OFFSET).ok_or_else(|| {
        let shown = printable(as_path(&field[..field.len().min(40)]));
        format!("its {what} is \"{shown}\"; give a whole number of bytes, from 0 to 2^63 - 1")
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read_all(text: &[u8]) -> (Vec<(String, u64, u64)>, Vec<String>) {
        let (mut hints, mut complaints) = (Vec::new(), Vec::new());
        read(text, || false, |batch| hints.extend(batch), |complaint| complaints.push(complaint));
        let reads = hints.iter().flat_map(|(path, pattern): &Hint| {
            assert!(pattern.check().is_ok());
            pattern
                .ranges
                .iter()
                .map(|range| (path.display().to_string(), range.offset, range.length))
        });
        (reads.collect(), complaints)
    }

    #[test]
    fn files_as_people_save_them_read_like_clean_ones() {
        let clean = read_all(b"/a b\n/c\t10\t20\n");
        assert_eq!(clean, (vec![("/a b".into(), 0, MAX_OFFSET), ("/c".into(), 10, 20)], vec![]));
        for text in [
            "\u{feff}/a b\r\n/c\t10\t20\r\n",
            "\n/a b\n \n\n/c\t10\t20",
            "/a b  \n  /c\t 10\t20 \n",
            "\"/a b\"\t\t\n/c\t10\t20\t\n",
            "'/a b'\n'/c'\t10\t20\n",
        ] {
            assert_eq!(read_all(text.as_bytes()), clean, "{text:?}");
        }
    }

    #[test]
    fn a_bad_line_is_named_and_the_rest_is_kept() {
        let long = "x".repeat(10_000);
        for (line, cause) in [
            ("/a\t1", "2 fields"),
            ("/a\t1\t2\t3", "4 fields"),
            ("/a\t-1\t2", "offset is \"-1\""),
            ("/a\t1\t4k\x1b", "length is \"4k\\u{1b}\""),
            ("/a\t9223372036854775808\t1", "offset"),
            ("\t1\t2", "path is empty"),
            ("/a 1 2", "no tabs"),
            (&long, "at most 4095"),
        ] {
            let (reads, complaints) = read_all(format!("/first\n\n{line}\n/last\n").as_bytes());
            assert_eq!((reads.len(), complaints.len()), (2, 1), "{line:?}");
            assert!(
                complaints[0].starts_with("line 3 ") && complaints[0].contains(cause),
                "{complaints:?}"
            );
        }
    }

    #[test]
    fn other_kinds_of_file_are_named() {
        for (text, cause) in [
            (&b"\xff\xfe/\0a\0"[..], "UTF-16"),
            (b"/a\0/b\0", "NUL"),
            (b"/a\r/b\r", "CR"),
            (b"\xfd7zXZ\0\0\x04", "compressed"),
        ] {
            let (reads, complaints) = read_all(text);
            assert!(reads.is_empty() && complaints[0].contains(cause), "{complaints:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_gives_valid_hints_and_bounded_plain_complaints(text in "[/a19\t\r\n\0 \x1b\",-]{0,400}") {
            let (reads, complaints) = read_all(text.as_bytes());
            prop_assert!(reads.len() <= text.lines().count());
            prop_assert!(complaints.len() as u64 <= MAX_COMPLAINTS + 1);
            prop_assert!(!complaints.concat().contains(char::is_control));
        }

        #[test]
        fn written_reads_come_back_in_order(
            reads in prop::collection::vec(("/[ab]", 0..MAX_OFFSET, 0..MAX_OFFSET), 0..700),
        ) {
            let text: String = reads.iter().map(|(path, at, length)| format!("{path}\t{at}\t{length}\n")).collect();
            prop_assert_eq!(read_all(text.as_bytes()), (reads, vec![]));
        }
    }
}
