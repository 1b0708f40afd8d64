//! A memory cap that needs no privileges. RLIMIT_DATA would count what allocators only reserve.

use std::fs;
use std::time::Duration;

use crate::harness::Service;

/// The most that a process has ever had resident, in MiB. It fails the test if the process is gone.
pub fn peak_mib(service: &Service) -> u64 {
    mib(service, "VmHWM:")
}

/// What it has resident now.
pub fn resident_mib(service: &Service) -> u64 {
    mib(service, "VmRSS:")
}

fn mib(service: &Service, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", service.pid())).unwrap_or_default();
    let size = status.lines().find_map(|line| line.strip_prefix(field));
    let size = size.unwrap_or_else(|| panic!("{:?} has died", service.command));
    size.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10
}

/// Runs `work`, and fails the test, which kills the processes, as soon as one dies or passes the cap.
/// The kernel keeps the peak, so none is missed between two looks.
pub async fn under_cap<T>(services: &[&Service], cap_mib: u64, work: impl Future<Output = T>) -> T {
    let check = || {
        for service in services {
            let peak = peak_mib(service);
            assert!(
                peak <= cap_mib,
                "{peak} MiB is over the cap of {cap_mib}: {:?}",
                service.command
            );
        }
    };
    let mut work = Box::pin(work);
    loop {
        let done = tokio::time::timeout(Duration::from_millis(100), &mut work).await;
        check();
        if let Ok(value) = done {
            return value;
        }
    }
}
