//! Bad input and failing devices give typed errors.

mod common;

use common::*;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};
use wavepackets::{
    Backend, Denoiser, DipFilter, Error, Interpolator, Output, Plan, ReadOptions, Remedy, Runtime, Volume,
    wgpu,
};

const SHAPE: [usize; 3] = [20, 21, 22];

fn plan(runtime: Runtime) -> Plan {
    Plan::builder(SHAPE).runtime(runtime).build().unwrap()
}

#[test]
fn bad_shapes_and_settings_are_refused() {
    assert!(matches!(Plan::new([4, 0, 4]), Err(Error::EmptyAxis { axis: 1, .. })));
    for shape in [[usize::MAX; 3], [1 << 20; 3], [1, 1, (1 << 20) + 1]] {
        assert!(matches!(Plan::new(shape), Err(Error::TooLarge(_))));
    }
    for tolerance in [1e-9, 0.0, -1.0, 1.0, f64::NAN] {
        assert!(matches!(
            Plan::builder(SHAPE).tolerance(tolerance).build(),
            Err(Error::ToleranceOutOfReach { .. })
        ));
    }
    assert!(matches!(Plan::builder(SHAPE).scales(0).build(), Err(Error::InvalidArgument(_))));
    assert!(matches!(
        Plan::builder(SHAPE).angular_resolution(f64::NAN).build(),
        Err(Error::InvalidArgument(_))
    ));
}

#[test]
fn bad_data_is_refused_with_its_place() {
    for plan in both().map(plan) {
        assert!(matches!(plan.forward(noise([20, 22, 21], 1).view()), Err(Error::WrongShape { .. })));
        for bad in [f32::NAN, f32::NEG_INFINITY] {
            let mut cube = noise(SHAPE, 1);
            cube[[3, 4, 5]] = bad;
            assert!(matches!(plan.forward(cube.view()), Err(Error::NotFinite { index: [3, 4, 5], .. })));
        }
        assert!(matches!(plan.forward((noise(SHAPE, 1) * 1e37).view()), Err(Error::Overflow { .. })));

        let mut coefficients = plan.zeros().unwrap();
        assert!(plan.inverse(&coefficients).unwrap().iter().all(|&x| x == 0.0));
        assert!(matches!(plan.inverse_within(&coefficients, 1e-12), Err(Error::ToleranceOutOfReach { .. })));
        coefficients.view_mut(2).unwrap()[[1, 0, 1]].im = f32::NAN;
        let result = plan.adjoint(&coefficients);
        assert!(matches!(result, Err(Error::NotFiniteCoefficient { box_index: 2, index: [1, 0, 1], .. })));
        let other = Plan::builder([21, 20, 22]).runtime(cpu()).build().unwrap().zeros().unwrap();
        assert!(matches!(plan.adjoint(&other), Err(Error::ForeignCoefficients)));
        assert!(matches!(plan.packet(9999, [0; 3]), Err(Error::InvalidArgument(_))));
    }
}

#[test]
fn a_small_budget_is_refused_with_one_that_works() {
    for runtime in both() {
        let build = |bytes| Plan::builder([50, 40, 60]).runtime(runtime.clone()).memory(bytes).build();
        let Err(Error::OverBudget { needed, .. }) = build(1000) else { panic!("no budget error") };
        let plan = build(needed).unwrap();
        plan.adjoint(&plan.forward(noise([50, 40, 60], 1).view()).unwrap()).unwrap();
        let huge = Plan::builder([1200; 3]).runtime(runtime).memory(1 << 28).build();
        assert!(matches!(huge, Err(Error::OverBudget { .. })));
    }
}

#[test]
fn an_absent_back_end_lists_what_there_is() {
    let absent = if cfg!(target_os = "macos") { Backend::Dx12 } else { Backend::Metal };
    let message = Plan::builder(SHAPE).backend(absent).build().unwrap_err().to_string();
    assert!(message.contains("cpu") && message.contains(&gpu().to_string()), "{message}");
    assert!(!Plan::new(SHAPE).unwrap().adapter().software);
}

#[test]
fn a_lost_device_is_an_error() {
    let (device, queue) = own_device(wgpu::Limits::default());
    let runtime = Runtime::new().device(device.clone(), queue);
    let plan = plan(runtime.clone());
    let cube = noise(SHAPE, 1);
    let coefficients = plan.forward(cube.view()).unwrap();
    let doomed = self::plan(runtime.clone().progress(move |done| {
        if done > 0.3 {
            device.destroy();
        }
        ControlFlow::Continue(())
    }));
    assert!(matches!(doomed.forward(cube.view()), Err(Error::Device(_))));
    assert!(matches!(plan.forward(cube.view()), Err(Error::Device(_))));
    assert!(matches!(plan.inverse(&coefficients), Err(Error::Device(_))));
    let rebuilt = Plan::builder(SHAPE).runtime(runtime).build().and_then(|plan| plan.forward(cube.view()));
    assert!(matches!(rebuilt, Err(Error::Device(_))));
}

#[test]
fn progress_rises_to_one_and_can_cancel() {
    for runtime in both() {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = seen.clone();
        let watched = plan(runtime.clone().progress(move |done| {
            log.lock().unwrap().push(done);
            ControlFlow::Continue(())
        }));
        watched.forward(noise(SHAPE, 1).view()).unwrap();
        let seen = seen.lock().unwrap();
        assert!(seen.len() > 2 && seen.is_sorted() && seen.last() == Some(&1.0), "{seen:?}");

        let stop = |done| if done > 0.2 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        assert!(matches!(
            plan(runtime.progress(stop)).forward(noise(SHAPE, 1).view()),
            Err(Error::Cancelled)
        ));
    }
}

#[test]
fn plans_can_be_shared_between_threads() {
    for plan in both().map(plan) {
        let run = || plan.adjoint(&plan.forward(noise(SHAPE, 1).view()).unwrap()).unwrap();
        let results = std::thread::scope(|scope| {
            [(); 3].map(|()| scope.spawn(run)).map(|thread| thread.join().unwrap())
        });
        assert!(results[0] == results[1] && results[1] == results[2]);
    }
}

#[test]
fn remedies_are_typed_and_name_no_flag() {
    let folder = Folder::new();
    let cube = events([6, 7, 30]);
    let file = segy::Segy::survey(&cube, |_, _| true).bytes();
    let open = |options: ReadOptions, bytes: &[u8]| options.open_bytes("a.sgy", bytes.to_vec());
    let volume = open(ReadOptions::new(), &file).unwrap();
    let array = Volume::from_array(cube.clone()).unwrap();
    let mut holed = cube.clone();
    holed[[1, 2, 3]] = f32::NAN;
    folder.save("old.npy", &cube);
    let cases = [
        (open(ReadOptions::new(), &file[..file.len() - 9]).unwrap_err(), Remedy::AllowTruncated),
        (open(ReadOptions::new().shape(&[5, 7, 30]), &file).unwrap_err(), Remedy::OtherShape),
        (ReadOptions::new().open_bytes("a.xyz", vec![1; 99]).unwrap_err(), Remedy::Shape),
        (volume.convert(&Output::new(folder.path("old.npy"))).unwrap_err(), Remedy::Overwrite),
        (Denoiser::new().run(holed.view()).unwrap_err(), Remedy::ZeroNonFinite),
        (
            DipFilter::min_velocity(900.0).run_file(&array, &folder.output("b.npy")).unwrap_err(),
            Remedy::SampleInterval,
        ),
    ];
    for (error, remedy) in cases {
        assert_eq!(error.remedy(), Some(remedy), "{error}");
        let message = error.to_string();
        assert!(!message.contains("--"), "{message}");
        assert_eq!(error.worded(|_| "press F1".into()), message.replace(&remedy.to_string(), "press F1"));
        assert!(error.worded(|_| "press F1".into()).ends_with(" press F1"));
    }
    assert_eq!(Plan::new([0, 1, 1]).unwrap_err().remedy(), None);

    Interpolator::new().run_file(&volume, None, &folder.output("b.sgy")).unwrap();
    let [warning] = &volume.typed_warnings()[..] else { panic!("{:?}", volume.warnings()) };
    assert_eq!(warning.remedies(), [Remedy::Mask]);
    assert!(warning.worded(|_| "press F1".into()).ends_with("to replace others, press F1"));
    assert_eq!(volume.warnings(), [warning.to_string()]);
}
