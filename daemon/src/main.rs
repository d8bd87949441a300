//! The `epiraft` binary. Its three modules import each other in one direction only:
//!
//! - [`cli`] parses the command line and holds the commands. It imports the other two modules.
//! - [`member`] runs one member of a cluster, for `epiraft run`. It imports [`config`].
//! - [`config`] reads and checks a member's config file and certificates.

mod cli;
mod config;
mod member;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
