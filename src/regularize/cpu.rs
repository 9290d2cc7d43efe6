//! The operator and the solver on the CPU. `shaders/regularize/sparse_solver.wgsl` has the same steps.
//!
//! With `L` the non-uniform DFT and `P` the prior, every iterate of weighted least squares is
//! `P Lᴴ a` for some `a` with one entry a trace. So conjugate gradients keep only short vectors,
//! and each step applies `G = L P Lᴴ` once.

use super::Norm;
use super::grid::Grid;
use super::problem::{DAMPING, Factors, PRIOR_FLOOR, PRIOR_SMOOTHING, Problem, Solver, variances};
use crate::parallel::{InParallel, thread_count};
use crate::runtime::Monitor;
use crate::runtime::meter::{Meter, OPERATOR, SOLVER, Stage};
use crate::runtime::platform::Instant;
use crate::{Complex32, Result};
use ndarray::{Array1, Array2, ArrayView1, Axis};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Applies `L`: sums the plane waves at each position. They are separable, so this is a matrix product.
pub(super) fn forward([midpoint, offset]: &Factors, model: &Array2<Complex32>) -> Array1<Complex32> {
    (midpoint.dot(model) * offset).sum_axis(Axis(1))
}

pub(super) fn adjoint([midpoint, offset]: &Factors, values: &Array1<Complex32>) -> Array2<Complex32> {
    let weighted = offset * &values.map(Complex32::conj).insert_axis(Axis(1));
    midpoint.t().dot(&weighted).mapv_into(|sum| sum.conj())
}

fn dot(x: &Array1<Complex32>, y: &Array1<Complex32>) -> f32 {
    x.iter().zip(y).map(|(x, y)| f64::from(x.re * y.re + x.im * y.im)).sum::<f64>() as f32
}

/// Returns the prior of the next solve, and so of the next frequency. It follows the magnitudes of `model`, smoothed
/// over neighbouring wavenumbers, since an event's wavenumber moves from slice to slice.
fn model_weights(model: &Array2<Complex32>, expected: &Array2<f32>, waves: [usize; 4]) -> Array2<f32> {
    let power = model.map(Complex32::norm_sqr);
    let mut magnitudes = Array2::zeros(model.dim());
    let neighbours = |at: usize, [slow, fast]: [usize; 2]| {
        let i = at / fast;
        let j = at % fast;
        [
            (i + 1) % slow * fast + j,
            (i + slow - 1) % slow * fast + j,
            i * fast + (j + 1) % fast,
            i * fast + (j + fast - 1) % fast,
        ]
    };
    let columns: Vec<[usize; 4]> =
        (0..waves[2] * waves[3]).map(|b| neighbours(b, [waves[2], waves[3]])).collect();
    for a in 0..waves[0] * waves[1] {
        let rows = neighbours(a, [waves[0], waves[1]]);
        for (b, columns) in columns.iter().enumerate() {
            let near: f32 =
                rows.iter().zip(columns).map(|(&row, &column)| power[[row, b]] + power[[a, column]]).sum();
            magnitudes[[a, b]] = ((power[[a, b]] + PRIOR_SMOOTHING * near).sqrt() + 1e-15) * expected[[a, b]];
        }
    }
    let sum = magnitudes.iter().map(|&magnitude| f64::from(magnitude)).sum::<f64>() as f32;
    magnitudes * ((1.0 - PRIOR_FLOOR) / sum) + expected * PRIOR_FLOOR
}

/// Minimises `Σ w |d − G a|² + DAMPING · aᴴ G a` over `a`, and returns `a` and the fit `G a`. `apply` applies `G`.
fn conjugate_gradients(
    data: ArrayView1<'_, Complex32>,
    weights: &Array1<Complex32>,
    iterations: usize,
    mut apply: impl FnMut(&Array1<Complex32>) -> Array1<Complex32>,
) -> (Array1<Complex32>, Array1<Complex32>) {
    // `image` is `G` applied to `direction`.
    let [mut solution, mut fit, mut direction, mut image] =
        [(); 4].map(|()| Array1::<Complex32>::zeros(data.len()));
    let mut last_energy = 0.0;
    for _ in 0..iterations {
        let gradient = weights * (&data - &fit) - &solution * DAMPING;
        let applied = apply(&gradient);
        let energy = dot(&gradient, &applied).max(0.0);
        let beta = if last_energy > 1e-20 { energy / last_energy } else { 0.0 };
        direction = gradient + direction * beta;
        image = applied + image * beta;
        last_energy = energy;
        let curvature = dot(&image, &(weights * &image)) + DAMPING * dot(&direction, &image).max(0.0);
        let step = energy / (curvature + 1e-20);
        solution.scaled_add(step.into(), &direction);
        fit.scaled_add(step.into(), &image);
    }
    (solution, fit)
}

/// Returns the frequency slices at each problem's targets.
pub(super) fn solve(
    meter: &Meter,
    grid: &Grid,
    problems: &[Problem],
    solver: Solver,
    monitor: &Monitor,
) -> Result<Vec<Array2<Complex32>>> {
    let expected = grid.initial_prior();
    let done = AtomicUsize::new(0);
    let slices = problems.iter().map(|problem| problem.band.len()).sum::<usize>();
    let window = |problem: &Problem| {
        let mut prior = expected.clone();
        let mut predicted = Array2::zeros([problem.band.len(), problem.targets[0].nrows()]);
        let mut weights = problem.first_weights(solver.data).mapv(Complex32::from);
        let start = Instant::now();
        let mut operator = Stage::new(OPERATOR, 0, 0);
        for (data, mut result) in problem.data.rows().into_iter().zip(predicted.rows_mut()) {
            monitor.report(done.fetch_add(1, Relaxed) as f64 / slices as f64)?;
            let mut model = Array2::zeros(prior.dim());
            for _ in 0..solver.reweightings {
                // Sets the model to `P Lᴴ values`, and evaluates it with the factors in `table`, if any.
                let mut apply = |values: &Array1<Complex32>, table: Option<&Factors>| {
                    let start = Instant::now();
                    model = adjoint(&problem.inputs, values) * &prior;
                    let image = table.map(|table| forward(table, &model)).unwrap_or_default();
                    operator.operations += 8 * prior.len() as u64 * (values.len() + image.len()) as u64;
                    operator.seconds += start.elapsed().as_secs_f64();
                    image
                };
                let (solution, fit) = conjugate_gradients(data, &weights, solver.iterations, |gradient| {
                    apply(gradient, Some(&problem.inputs))
                });
                apply(&solution, None);
                if solver.data == Norm::L1 {
                    // A bad trace is bad at most frequencies, so half of its variance carries over.
                    let variances = variances((&data - &fit).map(|misfit| misfit.norm()));
                    weights.zip_mut_with(&variances, |weight, variance| {
                        weight.re = 2.0 / (1.0 / weight.re + variance)
                    });
                }
                if solver.model == Norm::L1 {
                    prior = model_weights(&model, &expected, grid.waves);
                }
            }
            result.assign(&forward(&problem.targets, &model));
        }
        let solver_seconds = start.elapsed().as_secs_f64() - operator.seconds;
        let threads = thread_count().min(problems.len()) as f64;
        meter.record(Stage { seconds: solver_seconds / threads, ..Stage::new(SOLVER, 0, 0) });
        meter.record(Stage { seconds: operator.seconds / threads, ..operator });
        Ok(predicted)
    };
    problems.iter().in_parallel().one_at_a_time().try_map(window)
}
