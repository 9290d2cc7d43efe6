//! All that differs between a native program and one in a browser.
//!
//! A page has no files and no threads, and cannot block. So its scratch space is memory, and a wait suspends the whole
//! call, by JavaScript Promise Integration, while the browser's event loop runs.

#[cfg(not(target_family = "wasm"))]
pub(crate) use native::*;
#[cfg(target_family = "wasm")]
pub(crate) use web::*;

#[cfg(not(target_family = "wasm"))]
mod native {
    use std::path::Path;

    pub(crate) use {pollster::block_on, std::env::temp_dir, std::time::Instant};

    pub(crate) const HAS_FILES: bool = true;
    pub(crate) const HAS_THREADS: bool = true;
    /// Whether the queue gives each submission an index to wait for.
    pub(crate) const INDEXES_SUBMISSIONS: bool = true;

    pub(crate) type Pages = memmap2::MmapMut;

    /// Returns at least so many zero bytes, on huge pages where the system has them.
    pub(crate) fn zeroed_pages(bytes: usize) -> Option<Pages> {
        // This is the size of a transparent huge page on x86-64 and on most ARM systems.
        const HUGE_PAGE: usize = 2 << 20;
        // Linux aligns a mapping to huge pages when its length is a multiple of them.
        let mapped = if bytes > 4 * HUGE_PAGE { bytes.next_multiple_of(HUGE_PAGE) } else { bytes.max(8) };
        let pages = Pages::map_anon(mapped).ok()?;
        #[cfg(target_os = "linux")]
        let _only_a_hint = pages.advise(memmap2::Advice::HugePage);
        Some(pages)
    }

    pub(crate) fn free_disk_space(folder: &Path) -> Option<u64> {
        fs4::available_space(folder).ok()
    }

    /// Returns the machine's free bytes, within the limits of the container and of this process's control group.
    pub(crate) fn free_memory() -> Option<u64> {
        let mut system = sysinfo::System::new().ok()?;
        system.refresh_memory();
        let own = sysinfo::get_current_pid().ok().and_then(|pid| {
            let nothing = sysinfo::ProcessRefreshKind::nothing();
            system.refresh_processes_specifics(sysinfo::ProcessesToUpdate::Some(&[pid]), false, nothing);
            system.process(pid)?.cgroup_limits()
        });
        let limits = [system.cgroup_limits(), own].into_iter().flatten().map(|limits| limits.total_memory);
        limits.chain([system.available_memory()]).min()
    }

    pub(crate) fn adapters_of(instance: &wgpu::Instance, backends: wgpu::Backends) -> Vec<wgpu::Adapter> {
        block_on(instance.enumerate_adapters(backends))
    }

    /// Returns the poll of the device that completes a wait for one submission, or for all.
    pub(crate) fn start_waiting(
        _: &wgpu::Queue,
        submission_index: Option<wgpu::SubmissionIndex>,
    ) -> wgpu::PollType {
        wgpu::PollType::Wait { submission_index, timeout: None }
    }
}

#[cfg(target_family = "wasm")]
mod web {
    use js_sys::{Function, Promise, wasm_bindgen::JsValue};
    use std::path::{Path, PathBuf};
    use std::sync::Arc;
    use std::task::{Context, Poll, Wake, Waker};

    pub(crate) use web_time::Instant;

    pub(crate) const HAS_FILES: bool = false;
    pub(crate) const HAS_THREADS: bool = false;
    pub(crate) const INDEXES_SUBMISSIONS: bool = false;

    /// The elements are as wide as a vector register, to which they are thus aligned.
    pub(crate) type Pages = Vec<u128>;

    pub(crate) fn zeroed_pages(bytes: usize) -> Option<Pages> {
        bytemuck::try_zeroed_vec(bytes.div_ceil(size_of::<u128>())).ok()
    }

    pub(crate) fn temp_dir() -> PathBuf {
        "memory".into()
    }

    pub(crate) fn free_disk_space(_: &Path) -> Option<u64> {
        None
    }

    pub(crate) fn free_memory() -> Option<u64> {
        None
    }

    /// A browser shows one adapter at a time, and by default the one that saves power.
    pub(crate) fn adapters_of(instance: &wgpu::Instance, _: wgpu::Backends) -> Vec<wgpu::Adapter> {
        let options = wgpu::RequestAdapterOptions {
            power_preference: wgpu::PowerPreference::HighPerformance,
            ..Default::default()
        };
        block_on(instance.request_adapter(&options)).into_iter().collect()
    }

    /// No poll waits here, so this does, for all that has been submitted.
    pub(crate) fn start_waiting(queue: &wgpu::Queue, _: Option<wgpu::SubmissionIndex>) -> wgpu::PollType {
        let (waker, woken) = waker_and_promise();
        queue.on_submitted_work_done(|| waker.wake());
        suspend_until(&woken);
        wgpu::PollType::Poll
    }

    pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
        let mut future = std::pin::pin!(future);
        loop {
            let (waker, woken) = waker_and_promise();
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(value) => return value,
                Poll::Pending => suspend_until(&woken),
            }
        }
    }

    struct PromiseWaker {
        resolve: Function,
    }

    impl Wake for PromiseWaker {
        fn wake(self: Arc<Self>) {
            _ = self.resolve.call0(&JsValue::UNDEFINED);
        }
    }

    /// Returns a waker, and a promise that waking it fulfils.
    fn waker_and_promise() -> (Waker, Promise) {
        let mut waker = Waker::noop().clone();
        let promise = Promise::new(&mut |resolve, _| waker = Arc::new(PromiseWaker { resolve }).into());
        (waker, promise)
    }

    #[allow(deprecated, reason = "wasm-bindgen marks all of its JSPI support so")]
    fn suspend_until(promise: &Promise) {
        // No promise here is ever rejected.
        _ = js_sys::futures::jspi_block_on_promise(promise);
    }
}
