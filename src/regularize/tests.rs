//! The operator of both back ends against direct sums in f64.

use super::gpu::{DeviceBatch, SolverStep};
use super::problem::{Problem, TILE};
use super::*;
use crate::Complex32;
use crate::array::noise;
use crate::backend::tests::gpu_runtime;
use ndarray::Array1;
use num_complex::Complex64;

fn widen<'a>(values: impl IntoIterator<Item = &'a Complex32>) -> Array1<Complex64> {
    values.into_iter().map(|v| Complex64::new(v.re.into(), v.im.into())).collect()
}

fn norm(values: &Array1<Complex64>) -> f64 {
    values.iter().map(Complex64::norm_sqr).sum::<f64>().sqrt()
}

#[test]
fn operator_and_adjoint_match_direct_sums_and_each_other() {
    let spacing = [12.5, 25.0, 50.0, 100.0];
    let corner = [612_345.6, 6_085_432.1, -800.0, 150.0];
    let rows = 203;
    for cells in [[5, 4, 3, 6], [9, 1, 7, 1], [1, 1, 1, 11]] {
        let random = noise(4 * rows);
        let place = |n: usize, c: usize| if n < 2 { n as f64 } else { f64::from(random[4 * n + c]).rem_euclid(1.0) } * (cells[c] - 1) as f64;
        let points: Vec<Point> =
            (0..rows).map(|n| std::array::from_fn(|c| corner[c] + place(n, c) * spacing[c])).collect();
        let each = |visit: &mut dyn FnMut(Point)| {
            points.iter().copied().for_each(visit);
            Ok(())
        };
        let grid = Grid::find(&each, None, Some(spacing), Some(0.0), 0.0).unwrap();
        assert_eq!(grid.counts, cells);
        let places: Vec<[f32; 4]> =
            points.iter().map(|&point| grid.windows(point).next().unwrap().place).collect();
        let problems = [Problem::new(&grid, &TimeTransform::new(1), &places, &vec![1.0; rows], &[])];

        // The matrix from the survey's own coordinates, with zero columns where the tables are padded.
        let [a, b] = grid.columns();
        let waves = grid.waves;
        let matrix = Array2::from_shape_fn([rows, a * b], |(row, wave)| {
            let index = [wave / b / waves[1], wave / b % waves[1], wave % b / waves[3], wave % b % waves[3]];
            let turns = |c: usize| {
                (index[c] as f64 - (waves[c] / 2) as f64) / waves[c] as f64
                    * ((points[row][c] - corner[c]) / spacing[c] - (cells[c] - 1) as f64 / 2.0)
            };
            Complex64::cis(std::f64::consts::TAU * (0..4).map(turns).sum::<f64>())
                * f64::from(index[0] < waves[0] && index[2] < waves[2])
        });
        let complex = |len: usize| bytemuck::cast_slice::<f32, Complex32>(&noise(2 * len)).to_vec();
        let model = Array2::from_shape_vec([a, b], complex(a * b)).unwrap();
        let values = Array1::from(complex(rows));
        let on_cpu = (
            widen(&cpu::forward(&problems[0].inputs, &model)),
            widen(&cpu::adjoint(&problems[0].inputs, &values)),
        );

        let session = gpu_runtime().session().unwrap().unwrap();
        let batch = DeviceBatch::new(&session, &grid, &problems, Norm::L2).unwrap();
        let mut partial = vec![Complex32::ZERO; rows * b / TILE];
        let mut spread = vec![Complex32::ZERO; a * b];
        session.write(&batch.model, model.as_slice().unwrap()).unwrap();
        session.write(&batch.values, values.as_slice().unwrap()).unwrap();
        batch.run(&[SolverStep::Forward { targets: false }, SolverStep::Adjoint], 0).unwrap();
        session.read(&batch.partial, &mut partial).unwrap();
        session.read(&batch.model, &mut spread).unwrap();
        for (sum, prior) in spread.iter_mut().zip(&grid.initial_prior()) {
            *sum /= prior.max(1e-15);
        }
        let on_gpu = (partial.chunks(b / TILE).map(|sums| widen(sums).sum()).collect(), widen(&spread));

        let model = widen(&model);
        let values = widen(&values);
        let exact = (matrix.dot(&model), matrix.t().map(Complex64::conj).dot(&values));
        for (image, spread) in [on_cpu, on_gpu] {
            assert!(
                norm(&(&image - &exact.0)) < 1e-5 * norm(&exact.0)
                    && norm(&(&spread - &exact.1)) < 1e-5 * norm(&exact.1)
            );
            let products = image.dot(&values.map(Complex64::conj)) - model.dot(&spread.map(Complex64::conj));
            assert!(products.norm() < 1e-6 * norm(&image) * norm(&values));
        }
    }
}
