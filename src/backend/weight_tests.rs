//! The weighting of the residual on both back ends: what it attenuates, and what it leaves.

use super::patch_tests::engines;
use super::*;
use crate::array::{Comparison, energy, flat, noise};
use ndarray::{Array3, s};

#[test]
fn only_erratic_noise_is_attenuated() {
    // The last two have more traces, and more gates, than a quantile looks at.
    for shape in [[7, 12, 75], [1, 40, 130], [2, 30, 64], [30, 1, 70], [36, 40, 64], [1, 12, 17_000]] {
        let [nx, ny, nt] = shape;
        let signal = Array3::from_shape_fn(shape, |(x, y, t)| (0.5 * t as f32 + 0.1 * (x + y) as f32).sin());
        let random = Array3::from_shape_vec(shape, noise(nx * ny * nt)).unwrap();
        let mut data = &signal + &random;
        let bad = [nx / 2, ny / 2];
        let spike = [nx - 1, ny - 1, 40];
        data.slice_mut(s![bad[0], bad[1], ..]).scaled_add(9.0, &random.slice(s![bad[0], bad[1], ..]));
        data[spike] += 50.0;
        data.slice_mut(s![..nx.div_ceil(3), ..ny.div_ceil(3), ..21]).fill(f32::NAN);
        let [on_cpu, on_gpu] = engines(shape).map(|engine| {
            let found = with_engine!(engine, engine => {
                let residual = engine.weighted_residual(shape, &engine.upload(flat(&data))?, &engine.upload(flat(&signal))?)?;
                engine.read_cube(&residual)
            });
            Array3::from_shape_vec(shape, found.unwrap()).unwrap()
        });
        assert!(Comparison::of(flat(&on_cpu), flat(&on_gpu)).snr() > 90.0, "{shape:?}");
        assert!(on_gpu[spike].abs() < 0.1 && on_gpu[[0, 0, 20]] == 0.0);
        assert!(on_gpu.slice(s![bad[0], bad[1], ..]).pow2().mean().unwrap() < 0.1);
        let mut change = (&on_gpu - &random).mapv_into(|x| if x.abs() < 1e-5 { 0.0 } else { x });
        change.slice_mut(s![bad[0], bad[1], ..]).fill(0.0);
        change[spike] = 0.0;
        change.zip_mut_with(&data, |change, sample| *change *= f32::from(!sample.is_nan()));
        assert!(energy(flat(&change)) < 1e-3 * energy(flat(&random)), "{shape:?}");
    }
}
