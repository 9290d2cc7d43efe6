//! The back ends, and the processors that they drive.

use super::device::adapters;
use crate::parallel::thread_count;
use crate::{Error, Result};
use std::fmt;
use std::str::FromStr;

/// What runs the transform.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backend {
    /// A hardware GPU if there is one, else the CPU. Software adapters are passed over, since the
    /// CPU back end is much faster than they are, and so is an integrated GPU that is slower in a short trial
    /// against it. If the GPU fails, the work is finished on the CPU: see [`Runtime::warnings`](crate::Runtime::warnings).
    #[default]
    Auto,
    /// All cores, with vector instructions.
    Cpu,
    /// The best Vulkan adapter, even a software one.
    Vulkan,
    /// The best Metal adapter.
    Metal,
    /// The best DirectX 12 adapter, even a software one.
    Dx12,
    /// The best OpenGL adapter, even a software one.
    Gl,
    /// The adapter of a browser, in a build for `wasm32-unknown-unknown`.
    ///
    /// Waiting for it suspends the call, so every call that may use a GPU, under [`Backend::Auto`] too, must come from a
    /// `#[wasm_bindgen(jspi)]` export. Make one such call at a time.
    WebGpu,
}

const NAMES: [(Backend, &str); 7] = [
    (Backend::Auto, "auto"),
    (Backend::Cpu, "cpu"),
    (Backend::Vulkan, "vulkan"),
    (Backend::Metal, "metal"),
    (Backend::Dx12, "dx12"),
    (Backend::Gl, "gl"),
    (Backend::WebGpu, "webgpu"),
];

/// The graphics APIs, in order of preference.
pub(super) const APIS: [(Backend, wgpu::Backend); 5] = [
    (Backend::Vulkan, wgpu::Backend::Vulkan),
    (Backend::Metal, wgpu::Backend::Metal),
    (Backend::Dx12, wgpu::Backend::Dx12),
    (Backend::WebGpu, wgpu::Backend::BrowserWebGpu),
    (Backend::Gl, wgpu::Backend::Gl),
];

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(NAMES.iter().find(|(backend, _)| backend == self).map_or("", |(_, name)| name))
    }
}

impl FromStr for Backend {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = NAMES.iter().find(|(_, known)| known.eq_ignore_ascii_case(name));
        found.map(|&(backend, _)| backend).ok_or_else(|| {
            let names = NAMES.map(|(_, known)| known).join(", ");
            Error::InvalidArgument(format!("{name:?} is not a back end; choose one of: {names}"))
        })
    }
}

/// A processor that can run the transform.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Adapter {
    /// The back end that drives it.
    pub backend: Backend,
    /// Its name, as its driver gives it.
    pub name: String,
    /// Whether it is a GPU that the CPU emulates.
    pub software: bool,
    pub(crate) handle: Option<&'static wgpu::Adapter>,
}

/// Returns whether `name` contains `wanted`, which is in lower case. A number below 100 never matches: it is taken
/// for a wrong index, not for part of a model's name.
fn name_matches(name: &str, wanted: &str) -> bool {
    !wanted.parse().is_ok_and(|number: usize| number < 100) && name.to_lowercase().contains(wanted)
}

impl Adapter {
    /// Lists every GPU adapter on this machine, and then the CPU.
    pub fn all() -> Vec<Self> {
        let gpus = APIS.iter().flat_map(|&(_, api)| adapters(api));
        gpus.map(|adapter| Self::gpu(&adapter.get_info(), Some(adapter))).chain([Self::cpu()]).collect()
    }

    /// Finds the adapter that has this number in [`Adapter::all`], from 0, or else the first whose name contains
    /// this text in any letter case. Unless `backend` is [`Backend::Auto`], it must be the adapter's.
    pub fn find(number_or_name: &str, backend: Backend) -> Result<Self> {
        let all = Self::all();
        let wanted = number_or_name.trim().to_lowercase();
        // A number beyond the list may be a model's, as in 4090.
        let number = wanted.parse().ok().filter(|&number: &usize| number < all.len());
        let fits = |(n, adapter): &(usize, &Self)| {
            let is_wanted = number.map_or_else(
                || !wanted.is_empty() && name_matches(&adapter.name, &wanted),
                |number| number == *n,
            );
            is_wanted && [Backend::Auto, adapter.backend].contains(&backend)
        };
        all.iter().enumerate().find(fits).map(|(_, adapter)| adapter.clone()).ok_or_else(|| {
            let list: Vec<String> = all
                .iter()
                .enumerate()
                .map(|(n, adapter)| format!("{n} for {} on {}", adapter.name, adapter.backend))
                .collect();
            Error::InvalidArgument(format!(
                "there is no adapter {number_or_name:?} for the back end {backend}; choose one of: {}",
                list.join("; ")
            ))
        })
    }

    /// Describes the kind of device and its driver, for a bug report.
    pub(crate) fn driver(&self) -> String {
        let describe =
            |info: wgpu::AdapterInfo| format!("{:?}, {} {}", info.device_type, info.driver, info.driver_info);
        self.handle.map(|handle| describe(handle.get_info())).unwrap_or_default()
    }

    pub(crate) fn is_integrated(&self) -> bool {
        self.handle.is_some_and(|handle| handle.get_info().device_type == wgpu::DeviceType::IntegratedGpu)
    }

    pub(crate) fn cpu() -> Self {
        let name = format!("CPU, {} threads", thread_count());
        Self { backend: Backend::Cpu, name, software: false, handle: None }
    }

    pub(super) fn gpu(info: &wgpu::AdapterInfo, handle: Option<&'static wgpu::Adapter>) -> Self {
        let found = APIS.iter().find(|(_, api)| *api == info.backend);
        let backend = found.map_or(Backend::Auto, |&(backend, _)| backend);
        // Browsers keep the name to themselves.
        let name = if info.name.is_empty() { "an unnamed GPU".into() } else { info.name.clone() };
        Self { backend, name, software: info.device_type == wgpu::DeviceType::Cpu, handle }
    }
}
