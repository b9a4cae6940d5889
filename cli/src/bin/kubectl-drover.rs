//! The name under which kubectl finds a plugin. It runs the `drover` that was installed beside it.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let drover = std::env::current_exe().map_or_else(|_| "drover".into(), |own| own.with_file_name("drover"));
    let error = Command::new(&drover).arg0("kubectl-drover").args(std::env::args_os().skip(1)).exec();
    eprintln!("drover: cannot run {}: {error}", drover.display());
    ExitCode::FAILURE
}
