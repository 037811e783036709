//! Turns statements into matrices and walks, and refuses those that make no sense.

use std::collections::{HashMap, VecDeque};

use super::syntax::{Term, Word};
use super::{Link, Mapping, Matrix, Order, RuleError, Rules, Walk, Window};

type Result<T> = std::result::Result<T, RuleError>;

const VERSION: f64 = 1.0;
const MAX_STATEMENTS: usize = 256;
const MAX_TRANSITIVITY: u64 = 8;
const MAX_CYCLES: u64 = u32::MAX as u64;
const MAX_SIZE: u64 = i64::MAX as u64;
/// Files that are read side by side take turns in pieces of about this size.
const TURN_BYTES: u64 = 8192;

/// Each attribute, and the one that must stand in the same statement.
const ATTRIBUTES: [(&str, &str); 17] = [
    ("Version", "Version"),
    ("Matrix", "Matrix"),
    ("File", "File"),
    ("Rows", "File"),
    ("Columns", "File"),
    ("Element Size", "File"),
    ("Offset", "File"),
    ("Type", "Type"),
    ("Window Type", "Type"),
    ("Window Size", "Type"),
    ("Cycle Per Row", "Type"),
    ("Cycle Per Column", "Type"),
    ("Cycle Per Matrix", "Type"),
    ("Advance", "Type"),
    ("Induces", "Induces"),
    ("Mapping", "Induces"),
    ("Transitivity", "Induces"),
];

struct Statement<'a, 'b> {
    terms: &'a [Term],
    constants: &'b HashMap<String, u64>,
}

impl<'a> Statement<'a, '_> {
    fn get(&self, attribute: &str) -> Option<&'a Word> {
        self.terms.iter().find(|term| term.attribute.is(attribute)).map(|term| &term.value)
    }

    fn check(&self) -> Result<()> {
        for (index, Term { attribute, .. }) in self.terms.iter().enumerate() {
            let Some((name, needs)) = ATTRIBUTES.iter().find(|(name, _)| attribute.is(name)) else {
                let (text, known) = (&attribute.text, ATTRIBUTES.map(|(name, _)| name).join(", "));
                return Err(attribute.error(format!("{text:?} is no attribute; use {known}")));
            };
            if self.terms[..index].iter().any(|earlier| earlier.attribute.is(name)) {
                return Err(attribute.error(format!("{name} is given twice; remove one")));
            }
            if self.get(needs).is_none() {
                return Err(attribute.error(format!("{name} needs {needs}; join them with AND")));
            }
        }
        Ok(())
    }

    fn value(&self, word: &Word, least: u64, most: u64) -> Result<u64> {
        let text = &word.text;
        let number = text.parse().ok().or(self.constants.get(&text.to_lowercase()).copied());
        number.filter(|number| (least..=most).contains(number)).ok_or_else(|| {
            word.error(format!(
                "{text:?} must be a number from {least} to {most}, or a name that an earlier \
                 line such as `Let K=8` gives one"
            ))
        })
    }

    fn number(&self, attribute: &str, least: u64, most: u64) -> Result<Option<u64>> {
        self.get(attribute).map(|word| self.value(word, least, most)).transpose()
    }

    /// The first choice is the default.
    fn choice<T: Copy>(&self, attribute: &str, choices: &[(&str, T)]) -> Result<T> {
        let Some(word) = self.get(attribute) else { return Ok(choices[0].1) };
        choices.iter().find(|(name, _)| word.is(name)).map(|(_, choice)| *choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            word.error(format!("{attribute} must be {}", names.join(" or ")))
        })
    }

    fn matrix(&self, file: &Word) -> Result<Matrix> {
        let size = |attribute| {
            let missing = || file.error(format!("this matrix needs `AND {attribute}=NUMBER`"));
            self.number(attribute, 1, MAX_SIZE)?.ok_or_else(missing)
        };
        let (rows, columns, element) = (size("Rows")?, size("Columns")?, size("Element Size")?);
        let offset = self.number("Offset", 0, MAX_SIZE)?.unwrap_or(0);
        if rows.saturating_mul(columns).saturating_mul(element) > MAX_SIZE - offset {
            return Err(file.error("this matrix is larger than any file; check its sizes"));
        }
        let (name, file) = (self.get("Matrix").unwrap_or(file).text.clone(), (&file.text).into());
        Ok(Matrix { name, file, offset, element, rows, columns, windows: vec![], links: vec![] })
    }

    fn add_rule(&self, matrix: usize, rules: &mut Rules) -> Result<()> {
        let (row, column) = (Order::Row, Order::Column);
        let orders = [("Row", row), ("Column", column), ("Horizontal", row), ("Vertical", column)];
        let order = self.choice("Type", &orders)?;
        let shapes = [("Linear", false), ("Circular", true), ("Not Circular", false)];
        let circular = self.choice("Window Type", &shapes)?;
        let size = self.number("Window Size", 0, MAX_SIZE)?.filter(|size| *size > 0);
        let cycles = |name| Ok(self.number(name, 0, MAX_CYCLES)?.unwrap_or(0).max(1));
        let mut names = ["Cycle Per Row", "Cycle Per Column"];
        names.rotate_left(usize::from(order == column));
        let [own, other] = names;
        let advances = self.choice("Advance", &[("Sequential", true), ("None", false)])?;
        let unused: &[_] = if advances { &[other] } else { &[own, other, "Cycle Per Matrix"] };
        for name in unused {
            if let (Some(word), 2..) = (self.get(name), cycles(name)?) {
                return Err(word.error(format!("{name} must be 0 with this Type and Advance")));
            }
        }
        if advances {
            let (line_cycles, matrix_cycles) = (cycles(own)?, cycles("Cycle Per Matrix")?);
            let step = size.unwrap_or(MAX_SIZE);
            rules.walks.push(Walk { matrix, order, step, line_cycles, matrix_cycles, done: 0 });
        } else {
            let window = size.map(|size| Window { order, size, circular });
            rules.matrices[matrix].windows.extend(window);
        }
        Ok(())
    }

    fn link(&self, to: usize) -> Result<Link> {
        use Mapping::{Product, Same, Transposed};
        let mappings = [("Product", Product), ("Same", Same), ("Transposed", Transposed)];
        let transitivity = self.number("Transitivity", 0, MAX_TRANSITIVITY)?.unwrap_or(1);
        Ok(Link { to, mapping: self.choice("Mapping", &mappings)?, transitivity })
    }
}

impl Rules {
    fn find(&self, name: &Word) -> Result<usize> {
        let text = &name.text;
        let exact = self.matrices.iter().position(|matrix| matrix.name == *text);
        exact.or_else(|| self.matrices.iter().position(|matrix| name.is(&matrix.name))).ok_or_else(
            || name.error(format!("no matrix is called {text:?}; describe it with File=PATH")),
        )
    }

    /// An induced matrix is read in step with the one that induces it, so its own walk would
    /// disclose each read twice.
    fn settle_walks(&mut self) {
        let all = self.walks.clone();
        self.walks.retain(|walk| {
            let others = all.iter().filter(|other| other.matrix != walk.matrix);
            let mut links = others.flat_map(|other| &self.matrices[other.matrix].links);
            !links.any(|link| link.to == walk.matrix && link.transitivity > 0)
        });
        if self.walks.is_empty() {
            self.walks.push(all[0].clone());
        }
        let several = self.walks.len() > 1;
        for walk in &mut self.walks {
            let matrix = &self.matrices[walk.matrix];
            if several || !matrix.links.is_empty() {
                walk.step = walk.step.min(TURN_BYTES.div_ceil(matrix.element));
            }
        }
    }
}

pub(super) fn of(statements: Vec<Vec<Term>>) -> Result<Rules> {
    if let Some(terms) = statements.get(MAX_STATEMENTS) {
        return Err(terms[0].attribute.error("rules may have 256 statements at most"));
    }
    let mut rules = Rules { matrices: Vec::new(), walks: Vec::new(), ready: VecDeque::new() };
    let (mut constants, mut current, mut links) = (HashMap::new(), None, Vec::new());
    for terms in &statements {
        let first = &terms[0].attribute;
        if first.text.to_lowercase().split_whitespace().next() == Some("let") {
            for Term { attribute, value } in terms {
                let number =
                    Statement { terms, constants: &constants }.value(value, 0, MAX_SIZE)?;
                let name = attribute.text.split_whitespace().last().unwrap_or_default();
                constants.insert(name.to_lowercase(), number);
            }
            continue;
        }
        let statement = Statement { terms, constants: &constants };
        if let Some(word) = statement.get("Version").filter(|word| word.text.parse() != Ok(VERSION))
        {
            return Err(word.error("this tip reads Version=1; upgrade it for later rules"));
        }
        statement.check()?;
        if let Some(file) = statement.get("File") {
            let matrix = statement.matrix(file)?;
            if rules.matrices.iter().any(|earlier| earlier.name == matrix.name) {
                return Err(first.error("this matrix is described twice; name each with Matrix="));
            }
            current = Some(rules.matrices.len());
            rules.matrices.push(matrix);
        } else if let Some(name) = statement.get("Matrix") {
            current = Some(rules.find(name)?);
        }
        let matrix = current.ok_or_else(|| {
            first.error(
                "describe the file first: `File=PATH AND Rows=N AND Columns=N AND Element Size=N`",
            )
        });
        if statement.get("Type").is_some() {
            statement.add_rule(matrix.clone()?, &mut rules)?;
        }
        if let Some(target) = statement.get("Induces") {
            links.push((matrix?, target, statement.link(0)?));
        }
    }
    for (from, target, link) in links {
        let to = rules.find(target)?;
        rules.matrices[from].links.push(Link { to, ..link });
    }
    if rules.walks.is_empty() {
        let message = "no rule walks a matrix; add one such as `Type=Row`".into();
        let line = statements.last().map_or(1, |terms| terms[0].attribute.line);
        return Err(RuleError { line, column: 1, message });
    }
    rules.settle_walks();
    Ok(rules)
}
