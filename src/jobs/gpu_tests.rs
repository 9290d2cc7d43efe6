//! Jobs on a device that fails as real ones do, and what jobs ask of a sound one.

use crate::array::{Comparison, flat, noise};
use crate::backend::tests::gpu_runtime;
use crate::backend::{finishes_within, with_engine};
use crate::runtime::faults::Fault;
use crate::runtime::{Gpu, Monitor};
use crate::sparse::weighing::Levelled;
use crate::{Backend, Denoiser, Error, Interpolator, Plan, Regularizer, Result, Runtime, Sampling};
use ndarray::{Array3, s};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const SHAPE: [usize; 3] = [14, 15, 24];

pub(crate) fn device(fault: Fault) -> Arc<Gpu> {
    device_within(wgpu::Limits::default(), fault)
}

fn device_within(limits: wgpu::Limits, fault: Fault) -> Arc<Gpu> {
    let adapter = gpu_runtime().chosen_adapter().unwrap().handle.unwrap();
    let required_limits = limits.or_worse_values_from(&adapter.limits());
    let descriptor = wgpu::DeviceDescriptor { required_limits, ..Default::default() };
    let (device, queue) = pollster::block_on(adapter.request_device(&descriptor)).unwrap();
    let mut gpu = Gpu::new(device, queue);
    gpu.faults.fault = fault;
    Arc::new(gpu)
}

fn cube(shape: [usize; 3]) -> Array3<f32> {
    let waves =
        Array3::from_shape_fn(shape, |(x, y, t)| (0.7 * t as f32 + 0.2 * x as f32 - 0.1 * y as f32).sin());
    waves + Array3::from_shape_vec(shape, noise(shape.iter().product())).unwrap() * 0.3
}

fn round_trip(shape: [usize; 3], runtime: Runtime) -> Result<Vec<f32>> {
    let plan = Plan::builder(shape).runtime(runtime).build()?;
    Ok(flat(&plan.adjoint(&plan.forward(cube(shape).view())?)?).to_vec())
}

fn assert_near(found: &[f32], expected: &[f32]) {
    assert!(Comparison::of(expected, found).snr() > 50.0);
}

#[test]
fn a_failing_gpu_is_an_error_by_name_and_a_warning_under_auto() {
    type Job = fn(Runtime) -> Result<Vec<f32>>;
    let jobs: [Job; 3] = [
        |runtime| round_trip(SHAPE, runtime),
        |runtime| Ok(flat(&Denoiser::new().runtime(runtime).run(cube(SHAPE).view())?).to_vec()),
        |runtime| {
            let positions: Vec<[f64; 4]> = (0..15).map(|n| [25.0 * f64::from(n), 0.0, 0.0, 0.0]).collect();
            let job = Regularizer::new().iterations(2).runtime(runtime);
            Ok(job.run(cube(SHAPE).slice(s![0, .., ..]), &positions, &positions)?.into_iter().collect())
        },
    ];
    // The late faults strike in the midst of the work, and the early ones while it is being set up.
    let faults = [
        Fault::Dropped(12),
        Fault::LostInSubmit(1),
        Fault::LostInSubmit(14),
        Fault::LostInPoll(2),
        Fault::LostInPoll(14),
        Fault::Memory(1000),
    ];
    for job in jobs {
        let expected = job(Runtime::new().backend(Backend::Cpu)).unwrap();
        for fault in faults {
            let error = job(Runtime::on_gpu(device(fault))).unwrap_err();
            let is_memory = matches!(fault, Fault::Memory(_));
            assert!(
                if is_memory {
                    matches!(error, Error::OutOfMemory)
                } else {
                    matches!(error, Error::Device(_))
                },
                "{fault:?}: {error}"
            );
        }
        for found in faults.map(|fault| Some(device(fault))).into_iter().chain([None]) {
            let runtime = Runtime::auto_on(found);
            assert_near(&job(runtime.clone()).unwrap(), &expected);
            assert!(runtime.warnings()[0].contains("on the CPU"));
            assert_eq!(runtime.chosen_adapter().unwrap().backend, Backend::Cpu);
        }
    }
}

#[test]
fn auto_tries_smaller_blocks_before_the_cpu() {
    let shape = [40, 42, 44];
    let roomy = gpu_runtime();
    let expected = round_trip(shape, roomy.clone()).unwrap();
    let cramped = || device(Fault::Memory(roomy.peak_memory() * 5 / 8));
    assert!(matches!(round_trip(shape, Runtime::on_gpu(cramped())), Err(Error::OutOfMemory)));
    let runtime = Runtime::auto_on(Some(cramped()));
    assert_near(&round_trip(shape, runtime.clone()).unwrap(), &expected);
    assert!(runtime.warnings().is_empty(), "{:?}", runtime.warnings());
}

#[test]
fn a_gpu_that_fails_loses_the_race_against_the_cpu() {
    // Against a CPU that takes for ever, only the fault can decide.
    let wins = |fault| finishes_within(&Runtime::on_gpu(device(fault)), std::time::Duration::MAX);
    assert!(wins(Fault::None));
    assert!(!wins(Fault::LostInSubmit(3)));
}

#[test]
fn later_rounds_make_nothing_and_never_drain_the_queue() {
    let mut holed = cube(SHAPE);
    holed.slice_mut(s![3..;4, 2..;3, ..]).fill(0.0);
    let mut erratic = cube(SHAPE);
    erratic.slice_mut(s![3..;4, 2..;3, ..]).mapv_inplace(|sample| 20.0 * (1e3 * sample).sin());
    erratic.slice_mut(s![..3, .., ..9]).fill(f32::NAN);
    let jobs: [&dyn Fn(Runtime, usize); 3] = [
        &|runtime, rounds| {
            let engine = Denoiser::new().runtime(runtime).prepare(SHAPE).unwrap();
            with_engine!(&engine, engine => Levelled::new(engine, &erratic, rounds, &Monitor::default()))
                .unwrap();
        },
        &|runtime, rounds| {
            drop(Interpolator::new().rounds(rounds).runtime(runtime).run(holed.view()).unwrap())
        },
        &|runtime, rounds| {
            drop(
                Plan::builder(SHAPE)
                    .runtime(runtime)
                    .build()
                    .unwrap()
                    .fit(holed.view(), 100, rounds)
                    .unwrap(),
            )
        },
    ];
    for job in jobs {
        let [few, many] = [12, 24].map(|rounds| {
            let gpu = device(Fault::None);
            job(Runtime::on_gpu(gpu.clone()), rounds);
            [&gpu.faults.allocations, &gpu.faults.drains].map(|count| count.load(Relaxed))
        });
        // Uploads of tables wait or not as the timing falls, which a dozen more rounds would swamp.
        assert!(many[0] == few[0] && many[1] < few[1] + 12, "{few:?} and {many:?}");
    }
}

#[test]
fn a_job_compiles_few_pipelines() {
    let shape = [18, 40, 150];
    let mut holed = cube(shape);
    holed.slice_mut(s![3..;4, 2..;3, ..]).fill(0.0);
    let jobs: [(&dyn Fn(Runtime), usize); 3] = [
        (&|runtime| drop(round_trip(shape, runtime).unwrap()), 11),
        (&|runtime| drop(Denoiser::new().runtime(runtime).run(cube(shape).view()).unwrap()), 26),
        (&|runtime| drop(Interpolator::new().rounds(4).runtime(runtime).run(holed.view()).unwrap()), 18),
    ];
    for (job, limit) in jobs {
        let gpu = device(Fault::None);
        job(Runtime::on_gpu(gpu.clone()));
        let compiled = gpu.compiled();
        println!("{}: {compiled:?}", compiled.len());
        let ffts = compiled.iter().filter(|label| label.starts_with("LineFft")).count();
        assert!(compiled.len() <= limit && ffts <= 2, "{compiled:?}");
    }
}

/// The bytes in device memory and the dispatches, of a forward and of an adjoint transform.
fn counts(shape: [usize; 3], sampling: Sampling) -> [(u64, u64); 2] {
    let limits = wgpu::Limits { max_compute_workgroup_storage_size: 32 << 10, ..Default::default() };
    let runtime = Runtime::on_gpu(device_within(limits, Fault::Idle));
    let plan = Plan::builder(shape).sampling(sampling).runtime(runtime.clone()).build().unwrap();
    let (coefficients, forward) = runtime.profile(|| plan.forward(Array3::zeros(shape).view())).unwrap();
    let (_, adjoint) = runtime.profile(|| plan.adjoint(&coefficients)).unwrap();
    [forward, adjoint].map(|stages| {
        stages.iter().for_each(|stage| println!("{shape:?}, {sampling}: {stage:?}"));
        let on_device = stages.iter().filter(|stage| stage.name != crate::runtime::meter::TRANSFER);
        (on_device.map(|stage| stage.bytes).sum(), stages.iter().map(|stage| stage.dispatches).sum())
    })
}

#[test]
#[ignore = "it takes 3 GiB; .ci/run runs it"]
fn a_large_transform_moves_few_bytes_in_few_dispatches() {
    // These hold with the 32 KiB of workgroup memory that lavapipe and nearly every card have.
    for (shape, sampling, limits) in [
        ([256; 3], Sampling::Rotated, [9.2e9, 11.1e9]),
        ([256; 3], Sampling::Grid, [3.6e9, 4.3e9]),
        ([256, 256, 255], Sampling::Grid, [4.4e9, 5.1e9]),
    ] {
        let found = counts(shape, sampling);
        println!("{shape:?}, {sampling}: {found:?}");
        assert!(
            found
                .into_iter()
                .zip(limits)
                .all(|((bytes, dispatches), limit)| bytes as f64 <= limit && dispatches <= 250)
        );
    }
}
