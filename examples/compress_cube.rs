//! The experiment of Nikitin et al. (2011): keep the largest coefficients of a 256³ cube.
//!
//!     cargo run --release --example compress_cube -- [CUBE.npy] [cpu|vulkan|metal|dx12|gl] [OUT.png]

mod shared;

use std::time::Instant;
use wavepackets::Plan;

fn main() -> std::process::ExitCode {
    shared::run("compress_cube", |arguments| {
        let cube = arguments.cube(256)?;
        let start = Instant::now();
        let plan = Plan::builder(cube.dim().into()).runtime(arguments.runtime.clone()).build()?;
        println!(
            "plan     {:6.2} s  {:?}, {} boxes, redundancy {:.1}",
            start.elapsed().as_secs_f64(),
            plan.shape(),
            plan.boxes().len(),
            plan.redundancy()
        );

        let mut results = Vec::new();
        for ratio in [0.14, 0.02] {
            let transferred = arguments.runtime.bytes_transferred();
            let start = Instant::now();
            let largest = plan.largest(cube.view(), (ratio * cube.len() as f64) as usize)?;
            println!("largest  {:6.2} s", start.elapsed().as_secs_f64());
            let start = Instant::now();
            let restored = plan.synthesise(&largest)?;
            let seconds = start.elapsed().as_secs_f64();
            let snr = shared::snr(&restored, &cube);
            println!("sum      {seconds:6.2} s  CR {ratio}: SNR {snr:.2} dB");
            let transferred = arguments.runtime.bytes_transferred() - transferred;
            if transferred > 0 {
                println!("bus      {:6.2} GB to and from the GPU", transferred as f64 / 1e9);
            }
            results.push((format!("CR {ratio}, {snr:.1} dB"), restored));
        }
        let rows = [("original", &cube), (&results[0].0, &results[0].1), (&results[1].0, &results[1].1)];
        arguments.save_cubes("A cube from its largest wave packets", &cube, &rows)
    })
}
