//! The MPI-IO library and a program to load it into, built with one of Debian's MPIs.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::{built, output_of, top_folder};

/// Both, in one folder.
pub struct Mpi {
    folder: PathBuf,
    /// How to start two ranks that talk through shared memory, and listen on no outside network.
    launch: &'static str,
}

impl Mpi {
    /// Builds them in `folder`, with MPICH.
    pub fn build(folder: &Path) -> Result<Self> {
        Self::build_with(
            "mpicc.mpich",
            "mpiexec.mpich -launcher fork -n 2 env UCX_TLS=self,posix",
            folder,
        )
    }

    /// The same with Open MPI.
    pub fn build_open_mpi(folder: &Path) -> Result<Self> {
        let launch = "mpiexec.openmpi --allow-run-as-root --oversubscribe --mca plm isolated \
            --mca oob_tcp_if_include lo --mca pml ob1 --mca btl self,vader --mca osc sm -n 2 env";
        Self::build_with("mpicc.openmpi", launch, folder)
    }

    fn build_with(compiler: &str, launch: &'static str, folder: &Path) -> Result<Self> {
        let mut reader = Command::new(compiler);
        reader.args(["-O2", "-Wall", "-Werror"]).arg(top_folder().join("tools/rig/mpi-reader.c"));
        output_of(reader.arg("-o").arg(folder.join("mpi-reader")))?;
        let mut library = Command::new(top_folder().join("client/mpi/build.sh"));
        library.env("MPICC", compiler).arg(built("libtip_hint.a")?);
        output_of(library.arg(folder.join("libtip_mpi.so")))?;
        Ok(Self { folder: folder.into(), launch })
    }

    /// The command that reads a view of `file` on two ranks.
    pub fn command(&self, preloaded: bool, file: &Path, view: &str) -> Vec<OsString> {
        let mut preload = OsString::from("LD_PRELOAD=");
        if preloaded {
            preload.push(self.folder.join("libtip_mpi.so"));
        }
        let rest = [preload, self.folder.join("mpi-reader").into(), file.into(), view.into()];
        self.launch.split(' ').map(Into::into).chain(rest).collect()
    }
}
