//! Programs that walk a tree of folders, under the daemon alone.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use tip_rig::{output_of, reads};

use crate::choice::is_wanted;
use crate::oracle::{race_oracle, rehearse};
use crate::race::{Case, Way};
use crate::stage::Stage;
use crate::table::{Table, cold_on};

/// Under a quarter of the files' bytes.
const CACHE: &str = "20M";
const FILES: u64 = 3000;
const FOLDERS: u64 = 1000;

/// `$0` is the tree, and `$1` a path on another disk.
const READERS: [(&str, &str); 4] = [
    ("tar", r#"tar -cf - -C "$0" . | cksum"#),
    ("grep -r", r#"grep -rca tip "$0""#),
    ("rsync -a", r#"rsync -a --out-format='%n %l' "$0/" "$1" && rm -r "$1""#),
    ("cp -r", r#"cp -rv "$0" "$1" && rm -r "$1""#),
];
const LISTERS: [(&str, &str); 3] = [
    ("du", r#"du "$0/src""#),
    ("find", r#"find "$0/src" -size +2"#),
    ("git status", r#"git --no-optional-locks -C "$0" status --short"#),
];

/// Folders of uneven sizes and depths, and files of 1 to 128 KB, made in an order of their own.
fn plant(top: &Path, folders: u64, files: u64) -> Result<()> {
    let (mut random, mut all) = (fastrand::Rng::with_seed(7), vec![top.to_owned()]);
    let name = |random: &mut fastrand::Rng| (0..8).map(|_| random.lowercase()).collect::<String>();
    for _ in 1..folders {
        let parent = &all[random.usize(..all.len().div_ceil(4))];
        all.push(parent.join(name(&mut random)));
    }
    all.iter().try_for_each(std::fs::create_dir_all)?;
    (0..files).try_for_each(|number| {
        let path = all[(number * folders / files) as usize].join(name(&mut random));
        reads::write_file(&path, (1000.0 * 128f64.powf(random.f64())) as u64, number)
    })
}

pub fn measure(stage: &mut Stage) -> Result<Table> {
    let mut table = cold_on(&format!("Walks through a tree with `--cache-size {CACHE}`"), stage);
    let [files, folders] = ["files", "folders"].map(|name| stage.data().join(name));
    let copy = tempfile::tempdir_in("/dev/shm")?;
    plant(&files, FILES / 20, FILES)?;
    plant(&folders.join("src"), FOLDERS, FILES)?;
    // git reads a file again if it is as new as the index.
    let commit = "find src -type f -exec touch -d yesterday {} + && git init -q && git add src";
    output_of(Command::new("sh").args(["-c", commit]).current_dir(&folders))?;
    let case = |name: String, script: &str, tree: &Path| Case {
        name,
        command: vec![
            "sh".into(),
            "-c".into(),
            script.into(),
            tree.into(),
            copy.path().join("copy").into(),
        ],
        cache_size: Some(CACHE),
        oracle_has_all_memory: true,
        ..Case::default()
    };
    for (name, script) in READERS.into_iter().filter(|(name, _)| is_wanted(name)) {
        let mut case = case(format!("{name}, 3,000 files"), script, &files);
        rehearse(&mut case, stage)?;
        race_oracle(&case, stage, &mut table)?;
    }
    for (name, script) in LISTERS.into_iter().filter(|(name, _)| is_wanted(name)) {
        let case = case(format!("{name}, 1,000 folders"), script, &folders);
        let row = case.race(stage, &[Way::Plain, Way::Daemon], &mut table)?;
        if let [(.., plain @ 1..), (.., tip)] = row.cells[..] {
            table.set(&case.name, "Bytes read", format!("{:.2}x", tip as f64 / plain as f64));
        }
    }
    Ok(table)
}
