//! Splits the text of rules into statements of `Attribute=Value` terms.

use super::{MAX_RULES_BYTES, RuleError};

/// The attributes whose values are names of files or matrices.
const NAMING: [&str; 3] = ["File", "Matrix", "Induces"];

/// A piece of the text, and where it starts.
#[derive(Clone, Debug)]
pub(super) struct Word {
    pub text: String,
    pub line: usize,
    pub column: usize,
}

impl Word {
    pub fn error(&self, message: impl Into<String>) -> RuleError {
        RuleError { line: self.line, column: self.column, message: message.into() }
    }

    /// Whether it is `name`, whatever the case and spacing.
    pub fn is(&self, name: &str) -> bool {
        let letters = |text: &str| text.replace([' ', '\t', '_', '-'], "").to_lowercase();
        letters(&self.text) == letters(name)
    }
}

#[derive(Debug)]
pub(super) struct Term {
    pub attribute: Word,
    pub value: Word,
}

struct Line {
    characters: Vec<char>,
    number: usize,
    at: usize,
}

impl Line {
    fn peek(&self) -> Option<char> {
        self.characters.get(self.at).copied()
    }

    fn starts_word(&self) -> bool {
        self.at == 0 || self.characters[self.at - 1].is_whitespace()
    }

    fn at_end(&self) -> bool {
        self.peek().is_none_or(|next| next == '#' && self.starts_word())
    }

    fn at_and(&self) -> bool {
        let word = self.characters[self.at..].iter().take_while(|c| !c.is_whitespace());
        self.starts_word() && word.map(char::to_ascii_uppercase).eq("AND".chars())
    }

    fn take_until(&mut self, stop: impl Fn(&Self) -> bool) -> Word {
        let start = self.at;
        while self.peek().is_some() && !stop(self) {
            self.at += 1;
        }
        let text = self.characters[start..self.at].iter().collect();
        Word { text, line: self.number, column: start + 1 }
    }

    fn skip_space(&mut self) {
        self.take_until(|line| !line.peek().is_some_and(char::is_whitespace));
    }

    /// A `#` straight after the word begins a comment, unless the word is a bare `name`.
    fn word(&mut self, name: bool) -> Result<Word, RuleError> {
        self.skip_space();
        let mut word;
        // A name may begin with an apostrophe.
        let is_closed = self.characters.get(self.at + 1..).is_some_and(|rest| rest.contains(&'\''));
        if let Some(quote) =
            self.peek().filter(|first| *first == '"' || *first == '\'' && is_closed)
        {
            self.at += 1;
            word = self.take_until(|line| line.peek() == Some(quote));
            word.column -= 1;
            self.peek().ok_or_else(|| word.error("this quote is never closed"))?;
            self.at += 1;
            self.skip_space();
        } else {
            let ends = |next| next == '=' || next == '#' && !name;
            word = self
                .take_until(|line| line.peek().is_some_and(ends) || line.at_end() || line.at_and());
            word.text.truncate(word.text.trim_end().len());
        }
        if self.peek() == Some('#') {
            self.at = self.characters.len();
        }
        Ok(word)
    }

    fn term(&mut self) -> Result<Term, RuleError> {
        let attribute = self.word(true)?;
        if attribute.text.is_empty() || self.peek() != Some('=') {
            return Err(attribute.error("expected Attribute=Value, such as Type=Row"));
        }
        self.at += 1;
        let value = self.word(NAMING.iter().any(|name| attribute.is(name)))?;
        if value.text.is_empty() {
            return Err(value.error("expected a value after ="));
        }
        if !self.at_end() && !self.at_and() {
            return Err(value.error("put AND between attributes, or quotes around this value"));
        }
        Ok(Term { attribute, value })
    }
}

fn decode(bytes: &[u8]) -> Result<&str, RuleError> {
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    let good = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let good = good.split('\0').next().unwrap_or_default();
    if good.len() == bytes.len() {
        return Ok(good);
    }
    let column = good.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
    let message = "this is not UTF-8 text; save the rules as UTF-8".into();
    Err(RuleError { line: good.matches('\n').count() + 1, column, message })
}

/// A statement is a line, with the lines that AND joins to it.
pub(super) fn statements(bytes: &[u8]) -> Result<Vec<Vec<Term>>, RuleError> {
    if bytes.len() > MAX_RULES_BYTES {
        let message = "rules may take 64 KiB at most; give a long list of reads as hints".into();
        return Err(RuleError { line: 1, column: 1, message });
    }
    let mut statements: Vec<Vec<Term>> = Vec::new();
    let mut open_and = None;
    for (index, text) in decode(bytes)?.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        let mut line = Line { characters: text.chars().collect(), number: index + 1, at: 0 };
        line.skip_space();
        while !line.at_end() {
            if line.at_and() {
                open_and =
                    Some(line.take_until(|line| line.peek().is_some_and(char::is_whitespace)));
                line.skip_space();
                continue;
            }
            let term = line.term()?;
            match open_and.take().and(statements.last_mut()) {
                Some(statement) => statement.push(term),
                None => statements.push(vec![term]),
            }
        }
    }
    open_and.map_or(Ok(statements), |and| Err(and.error("expected Attribute=Value after AND")))
}
