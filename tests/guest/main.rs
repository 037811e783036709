//! dm-tip, `tip array` and the daemon on Debian's kernels. Each test here boots a guest, which runs
//! this same program's ignored tests.

mod array;
mod bed;
mod buffer;
mod cache;
mod daemon;
mod memory;
mod stale;
mod target;

use tip_rig::guest::{Guest, KERNELS};
use tip_rig::{MariaDb, Postgres, or_skip};

fn run_on(series: &str) {
    let Some((mut guest, programs)) =
        or_skip(Guest::new(series)).zip(or_skip(Postgres::programs()))
    else {
        return;
    };
    (0..4).for_each(|_| guest.add_disk(1 << 30).unwrap());
    // Loading a database under emulation would take minutes.
    Postgres::create(&programs, &guest.share().join("postgres"))
        .unwrap()
        .run(&daemon::SCHEMA)
        .unwrap();
    let filter = std::env::var("TIP_GUEST_TESTS");
    if filter
        .as_ref()
        .map_or(true, |filter| filter.contains("mariadb") || filter.contains("buffer"))
    {
        let Some(program) = or_skip(MariaDb::program()) else { return };
        buffer::load(&program, &guest.share().join("mariadb"));
    }
    let run = |guest: &Guest, filter: &[&str]| {
        let options =
            ["--ignored", "--test-threads=1", "--nocapture"].iter().chain(filter).map(Into::into);
        let command: Vec<_> =
            [std::env::current_exe().unwrap().into()].into_iter().chain(options).collect();
        let output = guest.run(&command).unwrap_or_else(|error| panic!("{error:#}"));
        assert!(!output.contains("running 0 tests"));
        println!("{output}");
    };
    if let Ok(filter) = filter {
        return run(&guest, &filter.split(' ').collect::<Vec<_>>());
    }
    run(
        &guest,
        &[
            "--skip=reboot",
            "--skip=memory::",
            "--skip=cache::",
            "--skip=buffer::",
            "--skip=stale::",
        ],
    );
    ["memory::", "cache::", "buffer::", "stale::"].iter().for_each(|module| run(&guest, &[module]));
    run(&guest, &["before_a_reboot"]);
    guest.disks.reverse();
    run(&guest, &["after_a_reboot"]);
}

#[test]
fn linux_6_1() {
    run_on(KERNELS[0]);
}

#[test]
fn linux_6_12() {
    run_on(KERNELS[1]);
}
