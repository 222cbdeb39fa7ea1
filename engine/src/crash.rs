use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

/// Marks a step at which a test can kill the process, by naming it in `FLOTILLA_CRASH_AT`.
/// A release build has no such points.
pub fn crash_point(step: &str) {
    if cfg!(debug_assertions) && std::env::var_os("FLOTILLA_CRASH_AT").is_some_and(|chosen| chosen == step) {
        eprintln!("crashing at {step}, as FLOTILLA_CRASH_AT asks");
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    }
}

/// The file that `FLOTILLA_HANG_WHILE` names, in a debug build.
pub fn hang_switch() -> Option<&'static Path> {
    static SWITCH: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| std::env::var_os("FLOTILLA_HANG_WHILE").map(Into::into));
    cfg!(debug_assertions).then(|| SWITCH.as_deref()).flatten()
}

/// Marks a step that hangs for as long as a test keeps its name in the [`hang_switch`].
pub fn hang_point(step: &str) {
    let is_chosen =
        || hang_switch().is_some_and(|file| std::fs::read(file).is_ok_and(|name| name == step.as_bytes()));
    if is_chosen() {
        eprintln!("hanging at {step}, as FLOTILLA_HANG_WHILE asks");
        while is_chosen() {
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

/// In a debug build, the log's syncs fail while the file that `FLOTILLA_FAIL_SYNC_WHILE` names exists.
pub(crate) fn fail_sync_for_tests() -> std::io::Result<()> {
    static SWITCH: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| std::env::var_os("FLOTILLA_FAIL_SYNC_WHILE").map(Into::into));
    if cfg!(debug_assertions) && SWITCH.as_ref().is_some_and(|file| file.exists()) {
        return Err(rustix::io::Errno::IO.into());
    }
    Ok(())
}
