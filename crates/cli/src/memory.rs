//! The allocator, and giving back what a burst has left free.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERVAL: Duration = Duration::from_secs(2);
/// Large enough to have a page of its own. It is never touched.
const HUGE: usize = 1 << 20;
/// Too large for the fast path. mimalloc looks over its empty pages once in this many such allocations.
const SLOW: usize = 2 << 10;
const SLOW_COUNT: usize = 1000;

/// mimalloc tidies up only as it is used, which an idle process never does: it keeps an empty page of each size, of up
/// to 4 MiB, for some thousand allocations more, and returns free memory to the system only when it next frees a page.
pub async fn keep_returning() {
    let allocate = |bytes| drop(std::hint::black_box(Vec::<u8>::with_capacity(bytes)));
    loop {
        tokio::time::sleep(INTERVAL).await;
        std::iter::repeat_n(SLOW, SLOW_COUNT).chain([HUGE]).for_each(allocate);
    }
}
