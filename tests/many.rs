//! The largest coefficients without the others, and many cubes in one call, against the plain transform.

mod common;

use common::*;
use wavepackets::ndarray::{Array3, Array4, Axis, ShapeBuilder};
use wavepackets::{Complex32, Error, Plan, Runtime, Sampling};

fn plans(shape: [usize; 3], runtimes: impl IntoIterator<Item = Runtime>) -> impl Iterator<Item = Plan> {
    runtimes.into_iter().flat_map(move |runtime| {
        [Sampling::Rotated, Sampling::Grid]
            .map(|sampling| Plan::builder(shape).sampling(sampling).runtime(runtime.clone()).build().unwrap())
    })
}

fn assert_largest(plan: &Plan, cube: &Array3<f32>, count: usize) {
    let mut dense = plan.forward(cube.view()).unwrap();
    dense.keep_largest(count);
    let sparse = plan.largest(cube.view(), count).unwrap();
    assert!(sparse.to_dense().unwrap().as_slice() == dense.as_slice(), "{plan:?}, {count}");
    assert!(sparse.entries().iter().all(|&(_, value)| value != Complex32::ZERO));
    let error = distance(&plan.synthesise(&sparse).unwrap(), &plan.adjoint(&dense).unwrap());
    assert!(error < 1e-5, "{plan:?}, {count}: {error}");
}

#[test]
fn the_largest_are_those_that_keep_largest_leaves() {
    for shape in [[17, 19, 23], [1, 41, 60], [1, 1, 1]] {
        // The coefficients of a constant tie, and those of the last cube grow from batch to batch.
        let rough =
            Array3::from_shape_fn(shape, |(x, y, t)| ((x + y + t) % 2) as f32 - 0.5) + 1e-3 * noise(shape, 2);
        let cubes =
            [1e-25 * events(shape), 1e25 * noise(shape, 1), Array3::ones(shape), Array3::zeros(shape), rough];
        for plan in plans(shape, both()) {
            for (cube, count) in cubes.iter().zip([300, 700, 5, 10, 2000]) {
                assert_largest(&plan, cube, count);
            }
            for count in [0, 1, plan.coefficient_count() * 3 / 4, usize::MAX] {
                assert_largest(&plan, &cubes[1], count);
            }
        }
    }
    let shape = [37, 41, 43];
    plans(shape, [cramped()])
        .for_each(|plan| assert_largest(&plan, &(events(shape) + 0.1 * noise(shape, 3)), 9000));
}

#[test]
fn only_the_largest_cross_the_bus() {
    let shape = [40, 42, 44];
    let [_, runtime] = both();
    let plan = Plan::builder(shape).runtime(runtime.clone()).build().unwrap();
    let before = runtime.bytes_transferred();
    plan.synthesise(&plan.largest(events(shape).view(), 1500).unwrap()).unwrap();
    let dense_bytes = 16 * plan.coefficient_count() as u64;
    assert!(runtime.bytes_transferred() - before < dense_bytes / 8);
}

/// Cubes whose levels lie far apart, in Fortran's order. One is silent.
fn batch(count: usize, [nx, ny, nt]: [usize; 3]) -> Array4<f32> {
    let mut cubes = Array4::zeros([count, nx, ny, nt].f());
    for (n, mut cube) in cubes.outer_iter_mut().enumerate() {
        cube.assign(&([1e8, 1e-8, 1.0, 0.0][n % 4] * noise([nx, ny, nt], n as u64)));
    }
    cubes
}

fn assert_batch(plan: &Plan, count: usize) {
    let cubes = batch(count, plan.shape());
    let len = plan.coefficient_count();
    let mut values = vec![Complex32::ONE; count * len];
    let mut back = cubes.clone();
    plan.forward_batch(cubes.view(), &mut values).unwrap();
    plan.adjoint_batch(&values, back.view_mut()).unwrap();
    for (n, (cube, values)) in cubes.outer_iter().zip(values.chunks(len)).enumerate() {
        let alone = plan.forward(cube).unwrap();
        let errors = [
            distance(reals(values), reals(alone.as_slice())),
            distance(back.index_axis(Axis(0), n), &plan.adjoint(&alone).unwrap()),
        ];
        assert!(errors.iter().all(|&error| error < 1e-5), "{plan:?}, cube {n} of {count}: {errors:?}");
    }
}

#[test]
fn a_batch_gives_what_a_loop_does() {
    for shape in [[1, 21, 40], [5, 7, 12], [6, 1, 22], [1, 1, 50]] {
        for plan in plans(shape, both()) {
            [5, 0, 1, 2].into_iter().for_each(|count| assert_batch(&plan, count));
        }
    }
    let [on_cpu, on_gpu] = both().map(|runtime| runtime.memory(4 << 20));
    plans([1, 23, 64], [on_cpu, on_gpu, cramped()]).for_each(|plan| assert_batch(&plan, 29));
}

#[test]
fn a_batch_takes_the_dispatches_of_one_gather() {
    let [_, runtime] = both();
    for plan in plans([1, 31, 128], [runtime.clone()])
        .filter(|plan| plan.adapter().backend != wavepackets::Backend::Cpu)
    {
        let [one, many] = [1, 200].map(|count| {
            let mut cubes = batch(count, plan.shape());
            let mut values = vec![Complex32::ZERO; count * plan.coefficient_count()];
            let mut round_trip = || {
                plan.forward_batch(cubes.view(), &mut values)?;
                plan.adjoint_batch(&values, cubes.view_mut())
            };
            // The first call also uploads the tables.
            round_trip().unwrap();
            runtime.profile(round_trip).unwrap().1.iter().map(|stage| stage.dispatches).sum::<u64>()
        });
        println!("{}: {one} dispatches for one gather, and {many} for 200", plan.sampling());
        assert!(many <= 2 * one);
    }
}

#[test]
fn a_bad_batch_is_refused() {
    for plan in plans([1, 8, 16], both()) {
        let mut cubes = batch(6, plan.shape());
        let mut values = vec![Complex32::ZERO; 6 * plan.coefficient_count()];
        assert!(matches!(plan.forward_batch(cubes.view(), &mut values[1..]), Err(Error::WrongShape { .. })));
        assert!(matches!(
            plan.forward_batch(batch(6, [8, 1, 16]).view(), &mut values),
            Err(Error::WrongShape { .. })
        ));
        let stopped = plan.with_progress(|_| std::ops::ControlFlow::Break(()));
        assert!(matches!(stopped.forward_batch(cubes.view(), &mut values), Err(Error::Cancelled)));
        cubes[[4, 0, 2, 3]] = f32::NAN;
        assert!(matches!(
            plan.forward_batch(cubes.view(), &mut values),
            Err(Error::NotFinite { index: [4, 2, 3], .. })
        ));
        values[3 * plan.coefficient_count()].re = f32::INFINITY;
        assert!(matches!(
            plan.adjoint_batch(&values, cubes.view_mut()),
            Err(Error::NotFiniteCoefficient { box_index: 0, .. })
        ));
    }
}

#[test]
fn a_plan_that_is_used_again_gives_the_same_bits() {
    for shape in [[19, 22, 37], [1, 45, 70]] {
        let [on_cpu, _] = both();
        let plan = Plan::builder(shape).sampling(Sampling::Grid).runtime(on_cpu).build().unwrap();
        let round_trip = || {
            let coefficients = plan.forward(noise(shape, 1).view()).unwrap();
            (plan.adjoint(&coefficients).unwrap(), coefficients.as_slice().to_vec())
        };
        let first = round_trip();
        assert!((0..5).all(|_| round_trip() == first));
    }
}
