//! `tip trace` and `tip sim`.

use serde_json::Value;

use crate::lab::*;

#[test]
fn a_recording_has_every_read_and_hint_and_replays() {
    in_lab(|lab| {
        let (path, trace) = (lab.file("a\x1b", 16 * MIB), lab.scratch("trace"));
        let reads = [scattered(&path, 300), scattered(&path, 300)].concat();
        let (daemon, list) = (lab.daemon(&["--observe"]), lab.list("list", &reads));
        let mut record =
            tip(&[&"trace", &lab.rig.path(), &"-o", &trace, &"--socket", &daemon.socket()]);
        let run = lab.tip_run(Some(&daemon), &list);
        record.arg("--").arg(run.get_program()).args(run.get_args());
        let output = record.arg(lab.program("tip-reader")).arg(&list).output().unwrap();
        assert!(
            text(&output.stderr).contains("600 reads and 2 hints; 0 events were lost"),
            "{output:?}"
        );
        assert!(fail(&mut record).contains("exists"));

        let shown = succeed(&mut tip(&[&"trace", &"--print", &trace]));
        let offsets = shown.lines().filter(|line| line.starts_with("read"));
        let offsets: Vec<u64> =
            offsets.map(|line| line.split('\t').nth(3).unwrap().parse().unwrap()).collect();
        assert_eq!(offsets, reads.iter().map(|read| read.range.unwrap().0).collect::<Vec<_>>());
        assert!(shown.contains("/a\\u{1b}") && shown.matches("\tmiss").count() == 300);

        let mut sim = tip(&[&"sim", &trace, &"--json", &"--svg", &lab.scratch("plot")]);
        let runs = succeed(sim.args(["--cache-blocks", "200,400", "--policy", "lru"]));
        let runs = runs.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let counts: Vec<_> =
            runs.map(|run| [run["accesses"].clone(), run["disk_reads"].clone()]).collect();
        assert_eq!(counts, [[600, 600], [600, 300]]);
        assert!(std::fs::read_to_string(lab.scratch("plot")).unwrap().contains("<polyline"));

        let cluster = || tip(&[&"sim", &trace, &trace, &"--cache-size=64M", &"--nodes=2,5"]);
        let runs = succeed(cluster().arg("--json"));
        let runs = runs.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let counts: Vec<_> = runs.map(|run| run["disk_reads"].as_u64().unwrap()).collect();
        assert_eq!(counts, [600, counts[1], 1500, counts[1]]);
        assert!(succeed(&mut cluster()).contains("cooperative     5"));
        assert!(fail(cluster().arg("--policy=tip")).contains("with lru alone"));

        std::fs::write(lab.scratch("empty"), "\n").unwrap();
        let mut empty = tip(&[&"sim", &lab.scratch("empty"), &"--cache-blocks=1"]);
        assert!(fail(&mut empty).contains("has no reads"));
    });
}

#[test]
fn long_reads_take_no_more_memory_for_being_many() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, (0..6).map(|n| format!("{} 524288\n", n * 600_000)).collect::<String>())
        .unwrap();
    let mut sim = std::process::Command::new("prlimit");
    sim.arg("--data=400000000").arg(tip_rig::built("tip").unwrap()).arg("sim").arg(trace.path());
    let run = succeed(sim.args(["--format=arc", "--cache-blocks=1000", "--policy=tip", "--json"]));
    assert!(run.contains(r#""disk_reads":3145728,"#), "{run}");
}
