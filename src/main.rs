//! The `nibble` command.

fn main() -> std::process::ExitCode {
    nibble_store::cli::main()
}
