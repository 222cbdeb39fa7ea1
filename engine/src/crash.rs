/// Marks a step at which a test can kill the process, by naming it in `FLOTILLA_CRASH_AT`.
/// A release build has no such points.
pub fn crash_point(step: &str) {
    if cfg!(debug_assertions) && std::env::var_os("FLOTILLA_CRASH_AT").is_some_and(|chosen| chosen == step) {
        eprintln!("crashing at {step}, as FLOTILLA_CRASH_AT asks");
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    }
}
