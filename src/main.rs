fn main() -> std::process::ExitCode {
    apkg::main()
}
