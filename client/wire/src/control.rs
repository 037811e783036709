//! Requests to the control socket. A caller sends one word on a line, and gets one JSON value back.
//! Some words are followed by a space and a path, with `%` and line ends written as `%25` and `%0A`.

/// What a caller wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Call {
    /// The daemon's state.
    Status,
    /// How far the daemon is with the caller's hints.
    Backlog,
    /// Stop prefetching and evicting.
    Pause,
    /// Start again.
    Resume,
    /// Read the configuration again.
    Reload,
    /// The pages that were in use under a path.
    Remembered,
    /// The same, for a caller that is about to load them.
    Warm,
    /// Forget them.
    Forget,
}

impl Call {
    /// All of them.
    pub const ALL: &[Self] = &[
        Self::Status,
        Self::Backlog,
        Self::Pause,
        Self::Resume,
        Self::Reload,
        Self::Remembered,
        Self::Warm,
        Self::Forget,
    ];

    /// The word that is sent.
    pub fn word(self) -> &'static str {
        match self {
            Self::Status => "status",
            Self::Backlog => "backlog",
            Self::Pause => "pause",
            Self::Resume => "resume",
            Self::Reload => "reload",
            Self::Remembered => "remembered",
            Self::Warm => "warm",
            Self::Forget => "forget",
        }
    }

    /// Reads what an untrusted caller has sent.
    pub fn parse(request: &[u8]) -> Option<Self> {
        let word = request.trim_ascii();
        Self::ALL.iter().copied().find(|call| word.eq_ignore_ascii_case(call.word().as_bytes()))
    }

    /// The line that makes this call about a path.
    pub fn about(self, path: &[u8]) -> Vec<u8> {
        let escaped = path.iter().flat_map(|byte| match byte {
            b'%' => b"%25",
            b'\n' => b"%0A",
            _ => std::slice::from_ref(byte),
        });
        self.word().bytes().chain([b' ']).chain(escaped.copied()).chain([b'\n']).collect()
    }

    /// Reads such a line from an untrusted caller.
    pub fn parse_about(request: &[u8]) -> Option<(Self, Vec<u8>)> {
        let (word, rest) = request.split_at(request.iter().position(|byte| *byte == b' ')?);
        let call = Self::parse(word).filter(|call| call.takes_path())?;
        let (mut rest, mut path) = (rest[1..].strip_suffix(b"\n")?, Vec::new());
        while !rest.is_empty() {
            let (byte, after) = match rest {
                [b'%', b'2', b'5', after @ ..] => (b'%', after),
                [b'%', b'0', b'A', after @ ..] => (b'\n', after),
                _ => (rest[0], &rest[1..]),
            };
            path.push(byte);
            rest = after;
        }
        Some((call, path))
    }

    /// Whether it is about a path.
    pub fn takes_path(self) -> bool {
        matches!(self, Self::Remembered | Self::Warm | Self::Forget)
    }

    /// Whether it changes the daemon for all users, and so needs root.
    pub fn changes(self) -> bool {
        matches!(self, Self::Pause | Self::Resume | Self::Reload)
    }
}
