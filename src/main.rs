//! The `blksight` binary.

fn main() -> std::process::ExitCode {
    blksight::main()
}
