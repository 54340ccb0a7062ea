//! Huge pages speed up a large cache, but in a small process they are mostly empty. So they wait until it has grown.

use std::time::Duration;

const LARGE_BYTES: u64 = 64 << 20;
const GLANCE: Duration = Duration::from_secs(1);

/// On a thread of its own, since the main one may be busy loading something large.
pub fn put_off_huge_pages() -> std::io::Result<()> {
    zonecut_io::allow_huge_pages(false);
    let watch = || {
        while crate::watch::resident_bytes().is_some_and(|resident| resident < LARGE_BYTES) {
            std::thread::sleep(GLANCE);
        }
        zonecut_io::allow_huge_pages(true);
    };
    std::thread::Builder::new().name("memory".into()).spawn(watch).map(drop)
}
