//! The share of a 5D solve that its operator takes, and the CPU operator against plain nested loops.
//!
//!     cargo bench --bench regularize

use std::f32::consts::TAU;
use std::hint::black_box;
use std::time::Instant;
use wavepackets::ndarray::{Array2, indices};
use wavepackets::{Adapter, Backend, Complex32, Regularizer, Result, Runtime};

/// One window, so that the CPU uses one thread, as the loops do.
const CELLS: [usize; 4] = [8, 8, 6, 6];
const WAVES: [usize; 4] = [12, 12, 9, 9];

/// Complex terms a second when each has its own sine and cosine.
fn plain_loops(positions: &[[f64; 4]]) -> f64 {
    let (model, start) = (vec![Complex32::ONE; WAVES.iter().product()], Instant::now());
    for position in positions {
        let mut sum = Complex32::ZERO;
        for (wave, amplitude) in indices(WAVES).into_iter().zip(black_box(&model)) {
            let turns: f32 = (0..4)
                .map(|c| <[usize; 4]>::from(wave)[c] as f32 / WAVES[c] as f32 * position[c] as f32)
                .sum();
            sum += amplitude * Complex32::cis(TAU * turns);
        }
        black_box(sum);
    }
    (positions.len() * model.len()) as f64 / start.elapsed().as_secs_f64()
}

fn main() -> Result<()> {
    let place = |(n, cell): (usize, _)| {
        std::array::from_fn(|c| <[usize; 4]>::from(cell)[c] as f64 + 0.3 * ((n * (c + 3)) as f64).sin().abs())
    };
    let targets: Vec<[f64; 4]> = indices(CELLS).into_iter().enumerate().map(place).collect();
    let positions: Vec<[f64; 4]> =
        targets.iter().copied().filter(|position| (position[0] * 1e3).fract() < 0.4).collect();
    let traces = Array2::from_shape_fn([positions.len(), 16], |(n, t)| {
        (t as f64 + 0.3 * positions[n].iter().sum::<f64>()).sin() as f32
    });
    for adapter in Adapter::all() {
        let runtime = Runtime::new().adapter(&adapter);
        let job = Regularizer::new().spacing([1.0; 4]).azimuth(0.0).runtime(runtime.clone());
        job.clone().iterations(1).run(traces.view(), &positions, &targets)?;
        let (_, stages) = runtime.profile(|| job.run(traces.view(), &positions, &targets))?;
        let operator =
            stages.iter().find(|stage| stage.name == "non-uniform DFT").cloned().unwrap_or_default();
        let (share, rate) = (
            operator.seconds / stages.iter().map(|stage| stage.seconds).sum::<f64>(),
            operator.operations as f64 / 8.0 / operator.seconds,
        );
        let software = if adapter.software { " (software)" } else { "" };
        println!(
            "{}{software}: the operator takes {:.0}% of the solve, at {:.2} G terms/s",
            adapter.backend,
            100.0 * share,
            rate / 1e9
        );
        if adapter.backend == Backend::Cpu {
            println!("cpu: that is {:.0} times as fast as plain loops", rate / plain_loops(&positions));
        }
    }
    Ok(())
}
