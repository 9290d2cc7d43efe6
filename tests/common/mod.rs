//! Helpers that the integration tests share.
#![allow(dead_code)]

#[cfg(feature = "cli")]
pub mod cli;
#[cfg(feature = "cli")]
pub mod field;
pub mod parsers;
pub mod segy;

use fastrand::Rng;
use wavepackets::ndarray::{Array3, ArrayView3, Axis};
use wavepackets::{Backend, Complex32, Output, Runtime, Volume, wgpu};

/// The GPU back end under test: `WAVEPACKETS_TEST_BACKEND`, or the platform's own.
pub fn gpu() -> Backend {
    match std::env::var("WAVEPACKETS_TEST_BACKEND") {
        Ok(name) => name.parse().unwrap(),
        Err(_) if cfg!(target_os = "macos") => Backend::Metal,
        Err(_) if cfg!(windows) => Backend::Dx12,
        Err(_) => Backend::Vulkan,
    }
}

pub fn both() -> [Runtime; 2] {
    [cpu(), Runtime::new().backend(gpu())]
}

pub fn cpu() -> Runtime {
    Runtime::new().backend(Backend::Cpu)
}

/// A device of the back end under test, as an app would make it.
pub fn own_device(limits: wgpu::Limits) -> (wgpu::Device, wgpu::Queue) {
    // One instance for all tests: dropping a GL instance ends the display that the others use.
    static INSTANCE: std::sync::OnceLock<wgpu::Instance> = std::sync::OnceLock::new();
    let instance = INSTANCE.get_or_init(|| {
        let backends = wgpu::Backends::from_comma_list(&gpu().to_string());
        let flags = wgpu::InstanceFlags::empty();
        let rest = wgpu::InstanceDescriptor::new_without_display_handle();
        wgpu::Instance::new(wgpu::InstanceDescriptor { backends, flags, ..rest })
    });
    let adapter = pollster::block_on(instance.request_adapter(&Default::default()))
        .expect("no adapter; run scripts/test.sh");
    let required_limits = limits.or_worse_values_from(&adapter.limits());
    pollster::block_on(
        adapter.request_device(&wgpu::DeviceDescriptor { required_limits, ..Default::default() }),
    )
    .unwrap()
}

/// A runtime whose limits cut even a small cube into many blocks.
pub fn cramped() -> Runtime {
    let (device, queue) = own_device(wgpu::Limits {
        max_storage_buffer_binding_size: 640 << 10,
        max_buffer_size: 1 << 20,
        max_texture_dimension_3d: 40,
        ..Default::default()
    });
    Runtime::new().device(device, queue)
}

/// A draw from the standard normal distribution, by Box and Muller's method.
pub fn normal(random: &mut Rng) -> f32 {
    let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
    (radius * (std::f64::consts::TAU * random.f64()).cos()) as f32
}

pub fn noise(shape: [usize; 3], seed: u64) -> Array3<f32> {
    let mut random = Rng::with_seed(seed);
    Array3::from_shape_simple_fn(shape, || normal(&mut random))
}

pub fn ricker(samples: f32, frequency: f32) -> f32 {
    let a = (std::f32::consts::PI * frequency * samples).powi(2);
    (1.0 - 2.0 * a) * (-a.min(80.0)).exp()
}

/// A few dipping and curved reflections.
pub fn events(shape: [usize; 3]) -> Array3<f32> {
    let [nx, ny, nt] = shape.map(|n| n as f32);
    Array3::from_shape_fn(shape, |(x, y, t)| {
        let x = x as f32 - nx / 2.0;
        let y = y as f32 - ny / 2.0;
        let t = t as f32;
        ricker(t - 0.3 * nt - 0.3 * x + 0.2 * y, 0.12)
            - 0.8 * ricker(t - (0.3 * nt * nt + 2.0 * x * x + y * y).sqrt(), 0.1)
            + 0.6 * ricker(t - 0.8 * nt + 0.5 * y, 0.08)
    })
}

/// The relative L2 distance of `found` from `truth`.
pub fn distance<'a>(
    found: impl IntoIterator<Item = &'a f32>,
    truth: impl IntoIterator<Item = &'a f32>,
) -> f64 {
    let mut error = 0.0;
    let mut energy = 0.0;
    for (&a, &b) in found.into_iter().zip(truth) {
        error += (f64::from(a) - f64::from(b)).powi(2);
        energy += f64::from(b).powi(2);
    }
    if error == 0.0 { 0.0 } else { (error / energy).sqrt() }
}

pub fn snr(found: &Array3<f32>, truth: &Array3<f32>) -> f64 {
    assert_eq!(found.shape(), truth.shape());
    -20.0 * distance(found, truth).log10()
}

/// The SNR of the signal, which is what varies about each trace's mean, unless nothing does.
pub fn signal_snr(found: ArrayView3<'_, f32>, truth: ArrayView3<'_, f32>) -> f64 {
    let truth = truth.mapv(f64::from);
    let is_constant = truth.rows().into_iter().all(|trace| trace.iter().all(|&x| x == trace[0]));
    let means = truth.mean_axis(Axis(2)).unwrap().insert_axis(Axis(2)) * f64::from(!is_constant);
    10.0 * ((&truth - &means).pow2().sum() / (&truth - found.mapv(f64::from)).pow2().sum()).log10()
}

/// A scratch folder, and paths in it.
pub struct Folder(pub tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    pub fn output(&self, name: &str) -> Output {
        Output::new(self.path(name)).overwrite(true)
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn open(&self, name: &str) -> Volume {
        Volume::open(self.path(name)).unwrap()
    }

    pub fn cube(&self, name: &str) -> Array3<f32> {
        self.open(name).read().unwrap()
    }

    pub fn save(&self, name: &str, cube: &Array3<f32>) {
        Volume::from_array(cube.clone()).unwrap().convert(&self.output(name)).unwrap();
    }

    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<String> = self
            .0
            .path()
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}

pub fn max_error(found: &Array3<f32>, truth: &Array3<f32>) -> f64 {
    assert_eq!(found.shape(), truth.shape());
    found.iter().zip(truth).map(|(&a, &b)| (f64::from(a) - f64::from(b)).abs()).fold(0.0, f64::max)
}

pub fn reals(values: &[Complex32]) -> &[f32] {
    bytemuck::cast_slice(values)
}

pub fn properties(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2011);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
