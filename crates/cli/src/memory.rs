//! The allocator, and giving back what a burst has left free.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERVAL: Duration = Duration::from_secs(2);
/// Large enough to have a page of its own. It is never touched.
const BLOCK: usize = 1 << 20;

/// mimalloc returns free memory to the system only when it next frees a page, which an idle process never does.
pub async fn keep_returning() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        drop(std::hint::black_box(Vec::<u8>::with_capacity(BLOCK)));
    }
}
