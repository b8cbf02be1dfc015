//! The `backsight` command.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: backsight_memory::Allocator = backsight_memory::Allocator;

fn main() -> ExitCode {
    backsight::cli::main()
}
