/// Marks a step at which a test can kill the process, by naming it in `FLOTILLA_CRASH_AT`.
/// A release build has no such points.
pub fn crash_point(step: &str) {
    if cfg!(debug_assertions) && std::env::var_os("FLOTILLA_CRASH_AT").is_some_and(|chosen| chosen == step) {
        eprintln!("crashing at {step}, as FLOTILLA_CRASH_AT asks");
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    }
}

/// In a debug build, the log's syncs fail while the file that `FLOTILLA_FAIL_SYNC_WHILE` names exists.
pub(crate) fn fail_sync_for_tests() -> std::io::Result<()> {
    static SWITCH: std::sync::LazyLock<Option<std::path::PathBuf>> =
        std::sync::LazyLock::new(|| std::env::var_os("FLOTILLA_FAIL_SYNC_WHILE").map(Into::into));
    if cfg!(debug_assertions) && SWITCH.as_ref().is_some_and(|file| file.exists()) {
        return Err(rustix::io::Errno::IO.into());
    }
    Ok(())
}
