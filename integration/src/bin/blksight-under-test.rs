//! The daemon under a second name. Cargo tells a test only of its own package's programs.

fn main() -> std::process::ExitCode {
    blksight::main()
}
