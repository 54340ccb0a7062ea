//! Huge pages speed up a large cache, but in a small process they are mostly empty. So they wait until it has grown.

use std::time::Duration;

const LARGE_KIB: u64 = 64 << 10;
const GLANCE: Duration = Duration::from_secs(1);

fn resident_kib() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()
}

/// On a thread of its own, since the main one may be busy loading something large.
pub fn put_off_huge_pages() -> std::io::Result<()> {
    zonecut_io::allow_huge_pages(false);
    let watch = || {
        while resident_kib().is_some_and(|resident| resident < LARGE_KIB) {
            std::thread::sleep(GLANCE);
        }
        zonecut_io::allow_huge_pages(true);
    };
    std::thread::Builder::new().name("memory".into()).spawn(watch).map(drop)
}
