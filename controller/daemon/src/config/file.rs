//! The configuration file. `packaging/tip.toml` documents it.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytesize::ByteSize;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Spanned;

use super::{Settings, check_cache_size, values};
use crate::text::printable;

const VERSION: f64 = 1.0;
const MAX_BYTES: u64 = 1 << 20;
/// Below this, one request would take seconds to pay off.
const MIN_RATE: ByteSize = ByteSize::kib(64);

#[derive(Deserialize)]
struct Header {
    version: Option<Spanned<f64>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "give a size in quotes, such as \"512M\"")]
enum Size {
    Bytes(u64),
    Text(String),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Version1 {
    #[serde(rename = "version")]
    _version: f64,
    paths: Vec<Spanned<PathBuf>>,
    exclude: Vec<Spanned<PathBuf>>,
    observe: bool,
    max_prefetch_rate: Option<Spanned<Size>>,
    metrics: Option<Spanned<String>>,
    cache_size: Option<Spanned<Size>>,
    history: Option<Spanned<PathBuf>>,
    sources: BTreeMap<Spanned<String>, bool>,
}

struct Text<'a>(&'a str);

impl Text<'_> {
    fn line(&self, offset: usize) -> String {
        format!("line {}", 1 + self.0.bytes().take(offset).filter(|byte| *byte == b'\n').count())
    }

    fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(self.0).map_err(|error| {
            let line = self.line(error.span().map_or(0, |span| span.start));
            anyhow!("{line}: {}", printable(error.message().trim()))
        })
    }

    fn check<T, U>(&self, value: Spanned<T>, check: impl Fn(T) -> Result<U>) -> Result<U> {
        let start = value.span().start;
        check(value.into_inner()).with_context(|| self.line(start))
    }
}

fn size(size: Size) -> Result<ByteSize> {
    match size {
        Size::Bytes(bytes) => values::size(&bytes.to_string()),
        Size::Text(text) => values::size(text.trim().trim_end_matches("/s")),
    }
    .map_err(anyhow::Error::msg)
}

fn rate(rate: Size) -> Result<ByteSize> {
    let rate = match rate {
        Size::Text(text) => values::rate(&text).map_err(anyhow::Error::msg)?,
        bytes => size(bytes)?,
    };
    ensure!(
        rate >= MIN_RATE,
        "give at least {MIN_RATE} a second, or leave the line out for no cap"
    );
    Ok(rate)
}

fn absolute(path: PathBuf) -> Result<PathBuf> {
    ensure!(path.is_absolute(), "\"{}\" is not a whole path; start it with /", printable(&path));
    Ok(path)
}

fn source(name: String) -> Result<&'static str> {
    let names: Vec<_> = crate::sources::all().map(|(_, name)| name).collect();
    let known = names.iter().copied().find(|known| known.eq_ignore_ascii_case(&name));
    known.with_context(|| {
        format!("there is no source `{}`; the sources are {}", printable(name), names.join(", "))
    })
}

fn parse(bytes: &[u8]) -> Result<Settings> {
    ensure!(!bytes.contains(&0), "it is UTF-16 or binary; save it as UTF-8 text");
    let lossy = String::from_utf8_lossy(bytes);
    let text = Text(lossy.trim_start_matches('\u{feff}'));
    if let Some(offset) = text.0.find(char::REPLACEMENT_CHARACTER) {
        bail!("{}: it is not UTF-8; save it as UTF-8 text", text.line(offset));
    }
    ensure!(
        !text.0.replace("\r\n", "").contains('\r'),
        "its lines end in CR alone; save it with LF or CRLF"
    );
    if let Some(version) = text.decode::<Header>()?.version {
        text.check(version, |version| match version {
            VERSION => Ok(()),
            _ => bail!("this tip reads version {VERSION}; upgrade tip, or correct the number"),
        })?;
    }
    let file: Version1 = text.decode()?;
    let paths = |paths: Vec<_>| {
        paths.into_iter().map(|path| text.check(path, absolute)).collect::<Result<_>>()
    };
    let mut sources_off = Vec::new();
    for (name, on) in file.sources {
        sources_off.extend(Some(text.check(name, source)?).filter(|_| !on));
    }
    let address = |text: String| values::address(&text).map_err(anyhow::Error::msg);
    Ok(Settings {
        paths: paths(file.paths)?,
        exclude: paths(file.exclude)?,
        observe: file.observe,
        max_prefetch_rate: file
            .max_prefetch_rate
            .map(|value| text.check(value, rate))
            .transpose()?,
        sources_off,
        metrics: file.metrics.map(|value| text.check(value, address)).transpose()?,
        cache_size: file
            .cache_size
            .map(|value| text.check(value, |value| check_cache_size(size(value)?)))
            .transpose()?,
        history: file.history.map(|value| text.check(value, absolute)).transpose()?,
    })
}

pub(super) fn read(path: &Path) -> Result<Settings> {
    let mut bytes = Vec::new();
    ensure!(path.metadata()?.is_file(), "it is not a regular file; give --config the name of one");
    std::fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "it is larger than {}; check its name",
        ByteSize(MAX_BYTES)
    );
    parse(&bytes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const VERSION_1: &str = r#"version = 1
paths = ["/srv/data"]
exclude = ["/srv/data/wal"]
observe = true
max_prefetch_rate = "100M"
metrics = "127.0.0.1:1"
cache_size = 8388608
history = "/h"
[sources]
history = false
loop = true
"#;

    #[test]
    fn version_1_is_read_however_it_was_saved() {
        let expected = Settings {
            paths: vec!["/srv/data".into()],
            exclude: vec!["/srv/data/wal".into()],
            observe: true,
            max_prefetch_rate: Some(ByteSize::mib(100)),
            sources_off: vec!["history"],
            metrics: "127.0.0.1:1".parse().ok(),
            cache_size: Some(ByteSize::mib(8)),
            history: Some("/h".into()),
        };
        for text in [
            VERSION_1.into(),
            VERSION_1.replace("n = 1", "n = 1.0"),
            format!("\u{feff}{}", VERSION_1.replace('\n', " \r\n\r\n")),
        ] {
            assert_eq!(parse(text.as_bytes()).unwrap(), expected);
        }
    }

    #[test]
    fn the_packaged_file_is_valid_with_every_example_switched_on() {
        let packaged = include_str!("../../../../packaging/tip.toml");
        assert_eq!(parse(packaged.as_bytes()).unwrap().max_prefetch_rate, None);
        let examples = packaged.replace("\n#", "\n").replace("\n ", "\n# ");
        assert!(parse(examples.as_bytes()).unwrap().max_prefetch_rate.is_some());
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, cause) in [
            ("Paths = []", "unknown field `Paths`"),
            ("paths = \"/a\"", "expected a sequence"),
            ("paths = [\"a\"]", "start it with /"),
            ("cache_size = 4G", ""),
            ("cache_size = \"1k\"", "too small"),
            ("max_prefetch_rate = 0", "for no cap"),
            ("sources = { mysql = true }", "postgresql, sqlite"),
            ("version = 2\nlater = 1", "upgrade tip"),
        ] {
            let error =
                format!("{:#}", parse(format!("# A comment\n\n{line}\n").as_bytes()).unwrap_err());
            assert!(error.starts_with("line 3: ") && error.contains(cause), "{error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_damaged_file_gives_settings_or_a_plain_message(damage in prop::collection::vec((0..150usize, any::<u8>()), 1..4)) {
            // A damaged address would be looked up.
            let mut bytes = VERSION_1.replace("metrics = \"127.0.0.1:1\"\n", "").into_bytes();
            damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            match parse(&bytes) {
                Ok(settings) => prop_assert!(settings.paths.iter().all(|path| path.is_absolute())),
                Err(error) => { let message = format!("{error:#}"); prop_assert!(!message.contains(char::is_control)) },
            }
        }
    }
}
