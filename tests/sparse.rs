//! The sparse fit, denoising and interpolation.

mod common;

use common::*;
use fastrand::Rng;
use wavepackets::ndarray::{Array2, Array3, Zip, s};
use wavepackets::*;

const SHAPE: [usize; 3] = [32, 30, 48];

fn gapped(cube: &Array3<f32>, missing: &Array2<bool>) -> Array3<f32> {
    Array3::from_shape_fn(cube.dim(), |(x, y, t)| if missing[[x, y]] { 0.0 } else { cube[[x, y, t]] })
}

fn at_random(shape: [usize; 3], share: f64) -> Array2<bool> {
    let mut random = Rng::with_seed(3);
    Array2::from_shape_simple_fn([shape[0], shape[1]], || random.f64() < share)
}

#[test]
fn a_fit_beats_the_largest_coefficients() {
    let cube = events(SHAPE);
    let count = 900;
    for runtime in both() {
        let plan = Plan::builder(SHAPE).runtime(runtime).build().unwrap();
        let sparse = plan.fit(cube.view(), count, 12).unwrap();
        let mut largest = plan.forward(cube.view()).unwrap();
        largest.keep_largest(count);
        let fitted = plan.synthesise(&sparse).unwrap();
        assert!((count * 9 / 10..=count).contains(&sparse.entries().len()));
        assert!(snr(&fitted, &cube) > snr(&plan.adjoint(&largest).unwrap(), &cube) + 5.0);
        assert!(distance(&plan.adjoint(&sparse.to_dense().unwrap()).unwrap(), &fitted) < 1e-5);
        assert!(plan.fit(cube.view(), 0, 2).unwrap().entries().is_empty());
    }
}

#[test]
fn white_and_coloured_noise_are_removed_at_any_amplitude() {
    let clean = events([48, 48, 64]);
    let white = noise([48, 48, 66], 1);
    let coloured =
        &white.slice(s![.., .., 2..]) + &white.slice(s![.., .., 1..65]) + white.slice(s![.., .., ..64]);
    for noise in [white.slice(s![.., .., ..64]).to_owned(), coloured] {
        let noisy = &clean + &noise * (clean.std(0.0) / noise.std(0.0));
        for gain in [1.0, 1e-20, 1e20] {
            let denoised = Denoiser::new().runtime(cpu()).run((&noisy * gain).view()).unwrap() / gain;
            assert!(snr(&denoised, &clean) > 10.0, "{}", snr(&denoised, &clean));
        }
    }
    assert!(snr(&Denoiser::new().runtime(cpu()).run(clean.view()).unwrap(), &clean) > 35.0);
}

#[test]
fn back_ends_restore_alike() {
    let noisy = events(SHAPE) + noise(SHAPE, 1) * 0.2;
    let holed = gapped(&events(SHAPE), &at_random(SHAPE, 0.4));
    let [on_cpu, on_gpu] = both().map(|runtime| {
        let filled = Interpolator::new().rounds(6).runtime(runtime.clone()).run(holed.view()).unwrap();
        (Denoiser::new().runtime(runtime).run(noisy.view()).unwrap(), filled)
    });
    assert!(distance(&on_gpu.0, &on_cpu.0) < 2e-3 && distance(&on_gpu.1, &on_cpu.1) < 2e-3);
}

#[test]
fn strength_and_mutes_choose_what_goes() {
    let shape = [48, 48, 64];
    let flat = Array3::from_shape_fn(shape, |(_, _, t)| ricker(t as f32 - 30.0, 0.12));
    let steep = Array3::from_shape_fn(shape, |(x, _, t)| 0.3 * (1.5 * x as f32 + 0.6 * t as f32).sin());
    let mixed = &flat + &steep;
    let only_mutes = Denoiser::new().strength(0.0).runtime(cpu());
    assert!(snr(&only_mutes.run(mixed.view()).unwrap(), &mixed) > 100.0);
    let muted = |mute: Mute| {
        snr(&only_mutes.clone().mute(mute).run(mixed.view()).unwrap(), &flat) - snr(&mixed, &flat)
    };
    assert!(muted(Mute::new().dip(45.0..=90.0)) > 10.0);
    assert!(muted(Mute::new().dip(45.0..=90.0).azimuth(320.0..=40.0).frequency(0.0..=0.2)) > 10.0);
    assert!(muted(Mute::new().dip(45.0..=90.0).azimuth(140.0..=220.0)).abs() < 1.0);
    assert!(matches!(Denoiser::new().strength(-1.0).run(mixed.view()), Err(Error::InvalidArgument(_))));
}

#[test]
fn gaps_of_every_kind_are_filled_and_recorded_traces_kept() {
    let shape = [40, 44, 64];
    let lines = Array2::from_shape_fn([40, 44], |(x, y)| x % 9 == 4 || (20..22).contains(&y));
    let hole = Array2::from_shape_fn([40, 44], |(x, y)| x.abs_diff(15).pow(2) + y.abs_diff(25).pow(2) < 20);
    let thin = Array2::from_shape_fn([3, 60], |(x, y)| x == 1 && y % 2 == 0);
    for (shape, missing) in [
        (shape, at_random(shape, 0.5)),
        (shape, lines),
        (shape, hole),
        ([1, 90, 120], at_random([1, 90, 120], 0.3)),
        ([3, 60, 80], thin),
    ] {
        let whole = events(shape);
        let interpolator = Interpolator::new().runtime(cpu());
        let holed = gapped(&whole, &missing);
        let filled = interpolator.run(holed.view()).unwrap();
        assert!(
            snr(&filled, &whole) > snr(&holed, &whole) + 12.0,
            "{shape:?}: {} from {}",
            snr(&filled, &whole),
            snr(&holed, &whole)
        );
        assert!(gapped(&filled, &missing) == holed);
        let mut spoiled = whole.clone();
        Zip::from(spoiled.rows_mut()).and(&missing).for_each(|mut trace, &missing| {
            if missing {
                trace.fill(f32::NAN)
            }
        });
        assert!(interpolator.run_masked(spoiled.view(), missing.view()).unwrap() == filled);
    }
}

#[test]
fn many_rounds_stay_stable_on_thin_cubes() {
    for shape in [[2, 14, 30], [1, 9, 12], [5, 5, 5]] {
        let holed = gapped(&noise(shape, 2), &at_random(shape, 0.6));
        let filled = Interpolator::new().rounds(600).runtime(cpu()).run(holed.view()).unwrap();
        assert!(filled.std(0.0) < 2.0, "{shape:?}: {}", filled.std(0.0));
        assert!(gapped(&filled, &at_random(shape, 0.6)) == holed, "{shape:?}");
        assert!(
            filled.rows().into_iter().all(|trace| trace.std(0.0) > 1e-3),
            "{shape:?}: a gap is still empty"
        );
    }
}

#[test]
fn trivial_cubes_get_the_obvious_result() {
    let cube = events([9, 8, 20]);
    let zeros = Array3::<f32>::zeros([9, 8, 20]);
    let interpolator = Interpolator::new();
    assert!(interpolator.run(cube.view()).unwrap() == cube);
    assert!(Denoiser::new().run(zeros.view()).unwrap() == zeros);
    assert!(matches!(interpolator.run(zeros.view()), Err(Error::InvalidArgument(_))));
    assert!(matches!(
        interpolator.run_masked(cube.view(), Array2::from_elem([9, 8], true).view()),
        Err(Error::InvalidArgument(_))
    ));
    assert!(matches!(
        interpolator.run_masked(cube.view(), Array2::from_elem([8, 9], false).view()),
        Err(Error::WrongShape { .. })
    ));
    // A few samples cannot show their noise. A few hundred can, even along one trace or at one time.
    for (shape, min_gain) in [([1, 1, 1], -1.0), ([3, 2, 5], -1.0), ([1, 1, 300], 9.0), ([30, 30, 1], 15.0)] {
        // A level that noise cannot explain has to survive, and the noise must not grow.
        let clean = Array3::from_elem(shape, 10.0);
        let noisy = &clean + noise(shape, 1);
        let denoised = Denoiser::new().run(noisy.view()).unwrap();
        assert!(
            snr(&denoised, &clean) > snr(&noisy, &clean) + min_gain,
            "{shape:?}: {}",
            snr(&denoised, &clean)
        );
        assert!(Denoiser::new().run(noise(shape, 1).view()).unwrap().iter().all(|sample| sample.abs() < 6.0));
    }
}

#[test]
fn only_scalars_cross_the_bus_between_rounds() {
    let shape = [20, 20, 32];
    let cube = events(shape);
    let holed = gapped(&events(shape), &at_random(shape, 0.4));
    let bytes = |job: &dyn Fn(Runtime)| {
        let runtime = Runtime::new().backend(gpu());
        job(runtime.clone());
        runtime.bytes_transferred()
    };
    let interpolation = |rounds| {
        bytes(&|runtime| drop(Interpolator::new().rounds(rounds).runtime(runtime).run(holed.view()).unwrap()))
    };
    let fit = |rounds| {
        bytes(&|runtime| {
            drop(
                Plan::builder(shape).runtime(runtime).build().unwrap().fit(cube.view(), 200, rounds).unwrap(),
            )
        })
    };
    // A round sends a new level to each group of boxes; the cube alone has 51,200 bytes.
    assert!(interpolation(12) - interpolation(4) < 8 * 1024);
    assert!(fit(12) - fit(4) < 8 * 64);
    // Denoising moves less than one transform does, though it runs six.
    let forward = bytes(&|runtime| {
        drop(Plan::builder(shape).runtime(runtime).build().unwrap().forward(cube.view()).unwrap())
    });
    assert!(bytes(&|runtime| drop(Denoiser::new().runtime(runtime).run(cube.view()).unwrap())) < forward / 2);
}
