//! Rules against the loops that they describe.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tip_hint::Rules;

const A: &str = "Matrix=A AND File=a AND Rows=2 AND Columns=3 AND Element Size=8192";
const B: &str = "Matrix=B AND File=b AND Rows=3 AND Columns=4 AND Element Size=8192";
const C: &str = "Matrix=C AND File=c AND Rows=3 AND Columns=4 AND Element Size=8192";

/// The file and the number of each element that is disclosed.
fn elements(text: &str) -> Vec<(char, u64)> {
    let mut all = Vec::new();
    for (path, pattern) in Rules::parse(text.as_bytes()).unwrap() {
        let file = path.to_str().unwrap().chars().next().unwrap();
        for read in (0..pattern.check().unwrap()).map(|index| pattern.read(index)) {
            all.extend((0..read.length / 8192).map(|n| (file, read.offset / 8192 + n)));
        }
    }
    all
}

fn numbers(text: &str) -> Vec<u64> {
    elements(text).into_iter().map(|(_, number)| number).collect()
}

#[test]
fn the_rules_of_the_paper_give_the_reads_of_a_product() {
    let mut product = Vec::new();
    for (i, j) in (0..2).flat_map(|i| (0..4).map(move |j| (i, j))) {
        product.extend((0..3).flat_map(|k| [('a', i * 3 + k), ('b', k * 4 + j)]));
    }
    let walks = format!(
        "Let K=2 AND P=4\n{A}
         Type=Row AND Window Type=Circular AND Window Size=K
         AND Cycle Per Row=P AND Cycle Per Matrix=0
         {B}
         Type=Column AND Window Size=K AND Cycle Per Column=0 AND Cycle Per Matrix=2"
    );
    assert_eq!(elements(&walks), product);
    assert_eq!(elements(&format!("{walks}\nMatrix=A AND Induces=B")), product);
}

#[test]
fn transitivity_bounds_chains_and_loops() {
    let files = |bound| {
        let text = format!(
            "{A}\nType=Row AND Induces=B AND Transitivity={bound}
             {B}\nInduces=C AND Mapping=Same AND Transitivity=8
             {C}\nInduces=B AND Mapping=Same AND Transitivity=8"
        );
        elements(&text).into_iter().map(|(file, _)| file).take(5).collect::<String>()
    };
    assert_eq!([0, 1, 2, 4].map(files), ["aaaaa", "ababa", "abcab", "abcbc"]);
}

#[test]
fn a_window_that_does_not_advance_widens_each_read() {
    let widened = |shape| {
        numbers(&format!(
            "{A}\nType=Column\nType=Row AND Advance=None AND Window Size=2 AND Window Type={shape}"
        ))
    };
    assert_eq!(widened("Linear"), [0, 3, 1, 4, 1, 4, 2, 5, 2, 5]);
    assert_eq!(widened("Circular"), [0, 3, 1, 4, 1, 4, 2, 5, 2, 5, 0, 3]);
}

#[test]
fn huge_rules_expand_lazily() {
    let text = "File=a AND Rows=1000000000 AND Columns=1000000000 AND Element Size=8 AND Offset=16
                Type=Column AND Cycle Per Column=4000000000 AND Cycle Per Matrix=4000000000";
    let (_, pattern) = Rules::parse(text.as_bytes()).unwrap().nth(1000).unwrap();
    assert_eq!((pattern.check().unwrap(), pattern.read(1).offset), (1_000_000_000, 8_000_000_016));
}

#[test]
fn rules_read_the_same_however_they_are_saved() {
    let saved = "\u{feff}# A comment\r\n\r\nVERSION=1\r\nfile = \"a AND b\" and rows=2 AND\r\n\
                 \tcolumns=3 and element_size=8192 # another\r\ntype=COLUMN\r\n";
    assert_eq!(elements(saved), elements(&format!("{A}\nType=Column")));
}

#[test]
fn a_mistake_has_a_line_a_column_and_a_cause() {
    for (rule, column, cause) in [
        ("Type=Row AND Windw Size=3", 14, "is no attribute"),
        ("Type=Row AND Window Size=K", 26, "Let K=8"),
        ("Type=Row Window Size=3", 6, "put AND between"),
        ("Type=Row AND", 10, "after AND"),
        ("Type=Row AND Type=Row", 14, "twice"),
        ("Type=Row AND Cycle Per Column=2", 31, "must be 0"),
        ("Window Size=3", 1, "needs Type"),
        ("Type=Row AND Induces=Z", 22, "no matrix is called"),
        ("Induces=A AND Transitivity=9", 28, "from 0 to 8"),
        ("File=\"b AND Rows=1", 6, "never closed"),
        ("File=b AND Rows=1", 6, "Columns=NUMBER"),
        ("Version=2", 9, "upgrade"),
        ("é\0", 2, "UTF-8"),
    ] {
        let error = Rules::parse(format!("{A}\n{rule}").as_bytes()).unwrap_err();
        assert_eq!((error.line, error.column), (2, column), "{error}");
        assert!(error.message.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_gives_valid_hints_or_a_place_in_it(
        sizes in prop::array::uniform2("1|7|2000000000"),
        rest in "((\n| AND )(Type=(Row|Column)( AND (Window Size|Cycle Per (Row|Matrix))=\
                 (0|3|4294967295|9223372036854775807))?( AND Advance=None)?|Induces=[AB]|\\PC{0,3})){0,4}",
    ) {
        let [rows, columns] = sizes;
        let text = format!("{B}\nMatrix=A AND File=a AND Rows={rows} AND Columns={columns} AND Element Size=2{rest}");
        match Rules::parse(text.as_bytes()) {
            Ok(rules) => prop_assert!(rules.take(200).all(|(_, hint)| hint.check().is_ok())),
            Err(error) => prop_assert!((1..=text.lines().count()).contains(&error.line)),
        }
    }
}

#[test]
fn versions_quotes_and_comments_are_read_as_people_write_them() {
    let clean = elements(&format!("{A}\nType=Column"));
    let typed = "Version=1.0# first\nMatrix=A AND File='a'# quoted\n AND Rows=2 AND Columns=3 AND Element Size=8192#bytes\nType=Column#";
    assert_eq!(elements(typed), clean);
    let rules =
        Rules::parse(b"File=a#1 AND Rows=1 AND Columns=1 AND Element Size=1\nType=Row").unwrap();
    assert_eq!(rules.files().collect::<Vec<_>>(), [std::path::Path::new("a#1")]);
}
