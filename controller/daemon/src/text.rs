//! Shows users' text on a terminal without letting it act there.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

/// `text` with control characters, and bytes that are not UTF-8, written as escapes.
pub fn printable(text: impl AsRef<OsStr>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders {
                shown.extend(c.escape_default());
            } else {
                shown.push(c);
            }
        }
        for byte in chunk.invalid() {
            // Writing to a string cannot fail.
            let _ = write!(shown, "\\x{byte:02x}");
        }
    }
    shown
}

/// Prints one line on standard error. A closed pipe there is no reason to stop.
#[macro_export]
macro_rules! say {
    ($($format:tt)*) => {{
        let line = format!("tip: {}\n", format_args!($($format)*));
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }};
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_only_what_could_act() {
        let name = OsStr::from_bytes(b"caf\xc3\xa9 \"x\"\x1b[2J\n\xff");
        assert_eq!(printable(name), "café \"x\"\\u{1b}[2J\\n\\xff");
    }
}
