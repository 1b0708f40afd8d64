//! The process's own figures, under Prometheus's standard names. Without `/proc` they are left out.

use std::fs;

use super::Sheet;

/// Linux gives times in hundredths of a second, whatever its own clock.
const TICKS_PER_SECOND: f64 = 100.0;

pub(super) fn read(sheet: &mut Sheet) {
    let version = concat!("version=\"", env!("CARGO_PKG_VERSION"), "\"");
    sheet.put("tercet_build_info", "Always 1, with the version as a label.", version, 1);

    let [status, stat, limits, system] = ["self/status", "self/stat", "self/limits", "stat"]
        .map(|name| fs::read_to_string(format!("/proc/{name}")).unwrap_or_default());
    // Fields are numbered as in proc(5). The second is the program's name, which may have spaces.
    let seconds = |field: usize| {
        let ticks = stat.rsplit_once(')')?.1.split_whitespace().nth(field - 3)?;
        Some(ticks.parse::<f64>().ok()? / TICKS_PER_SECOND)
    };
    let sum = |one: Option<f64>, other: Option<f64>| Some(one? + other?);
    let resident = number_after("VmRSS:", &status).map(|kibibytes| kibibytes * 1024.0);
    let started = sum(number_after("btime", &system), seconds(22));
    let files = fs::read_dir("/proc/self/fd").ok().map(|files| files.count() as f64);
    for (name, help, value) in [
        ("process_resident_memory_bytes", "Resident memory.", resident),
        ("process_cpu_seconds_total", "User and system time.", sum(seconds(14), seconds(15))),
        ("process_start_time_seconds", "When it started, in Unix time.", started),
        ("process_threads", "Threads.", number_after("Threads:", &status)),
        ("process_open_fds", "Open files and sockets.", files),
        ("process_max_fds", "The limit on those.", number_after("Max open files", &limits)),
    ] {
        if let Some(value) = value {
            sheet.put(name, help, "", value);
        }
    }
}

fn number_after(key: &str, text: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}
