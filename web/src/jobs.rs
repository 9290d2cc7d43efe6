//! The jobs of the page. Each gives a file, which the page then opens like any other.

use crate::host::{self, File};
use crate::survey::region;
use std::cell::RefCell;
use wasm_bindgen::prelude::*;
use wavepackets::bindings::{AlignedView, MISSING, in_memory, signal_of};
use wavepackets::ndarray::{Array3, Zip};
use wavepackets::{Coefficients, Compressor, Denoiser, Plan, Target, Volume};

#[wasm_bindgen(getter_with_clone)]
pub struct Finished {
    bytes: Vec<u8>,
    /// The extension of the file.
    pub extension: String,
    /// The job's figures, in words.
    pub summary: String,
    pub warnings: Vec<String>,
}

#[wasm_bindgen]
impl Finished {
    /// Hands over the file.
    #[wasm_bindgen(js_name = intoBytes)]
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// A block with all its packets, from which each move of the slider keeps some.
struct Decomposed {
    /// It has [`MISSING`] for dead traces and nulls.
    block: Array3<f32>,
    /// What was transformed: the block without its bias, and with NaN where it has no data.
    signal: Array3<f32>,
    plan: Plan,
    coefficients: Coefficients,
}

thread_local!(static DECOMPOSED: RefCell<Option<Decomposed>> = const { RefCell::new(None) });

/// Transforms the block of `file` from `start` up to `end`, for [`keep`].
#[wasm_bindgen(jspi)]
pub fn decompose(file: File, start: Vec<usize>, end: Vec<usize>, on_gpu: bool) -> Result<(), JsError> {
    DECOMPOSED.take();
    let runtime = host::runtime(on_gpu);
    let view = AlignedView::new(host::open(file, &runtime)?, &runtime)?;
    let mut block = view.read(&region(&start, &end))?;
    block.mapv_inplace(|sample| if sample.is_nan() { MISSING } else { sample });
    let plan = Plan::builder(block.dim().into()).runtime(runtime).build()?;
    let signal = signal_of(block.view())?;
    let coefficients =
        plan.forward(signal.map(|&sample| if sample.is_nan() { 0.0 } else { sample }).view())?;
    DECOMPOSED.set(Some(Decomposed { block, signal, plan, coefficients }));
    Ok(())
}

/// Puts the block together from its largest packets, of which it keeps this `ratio` for each sample.
#[wasm_bindgen(jspi)]
pub fn keep(ratio: f64) -> Result<Finished, JsError> {
    DECOMPOSED.with_borrow(|decomposed| {
        let Decomposed { block, signal, plan, coefficients } =
            decomposed.as_ref().ok_or(JsError::new("no block has been transformed"))?;
        let count = (ratio * plan.shape().iter().product::<usize>() as f64) as usize;
        let mut largest = coefficients.clone();
        largest.keep_largest(count);
        let mut restored = plan.adjoint(&largest)?;
        Zip::from(&mut restored).and(block).and(signal).for_each(|restored, &sample, &signal| {
            *restored = if signal.is_nan() { sample } else { *restored + (sample - signal) };
        });
        let saved = restored.mapv(|sample| if sample == MISSING { 0.0 } else { sample });
        let restored = Volume::from_array(restored)?;
        let summary = format!(
            "SNR {:.2} dB from {count} of {} packets",
            Volume::from_array(block.clone())?.compare(&restored)?.snr(),
            plan.coefficient_count()
        );
        let ((), bytes) = in_memory("block.npy", |output| Volume::from_array(saved)?.convert(output))?;
        Ok(Finished { bytes, extension: "npy".into(), summary, warnings: Vec::new() })
    })
}

#[wasm_bindgen(jspi)]
pub fn denoise(file: File, strength: f64, on_gpu: bool) -> Result<Finished, JsError> {
    DECOMPOSED.take();
    let runtime = host::runtime(on_gpu);
    let volume = host::open(file, &runtime)?;
    let info = volume.info()?;
    let extension = match (info.geometry, info.text.is_empty()) {
        (None, _) => "npy",
        (_, true) => "su",
        (_, false) => "sgy",
    };
    let job = Denoiser::new().strength(strength).runtime(runtime);
    let (report, bytes) = in_memory(&format!("denoised.{extension}"), |output| {
        job.run_file_with_report(&volume, output, None)
    })?;
    let removed = 100.0 * 10f64.powf(-report.change.snr() / 10.0).min(1.0);
    let summary = format!("{removed:.1}% of the energy removed, with a coherence of {:.2}", report.coherence);
    Ok(Finished { bytes, extension: extension.into(), summary, warnings: volume.warnings() })
}

/// Compresses to an SNR. That needs no GPU.
#[wasm_bindgen]
pub fn compress(file: File, snr: f64) -> Result<Finished, JsError> {
    DECOMPOSED.take();
    let runtime = host::runtime(false);
    let volume = host::open(file, &runtime)?;
    let job = Compressor::new(Target::Snr(snr)).runtime(runtime);
    let (report, bytes) = in_memory("compressed.wpk", |output| job.encode_file(&volume, output))?;
    let ratio = volume.info()?.bytes as f64 / report.bytes as f64;
    let reached = if report.quality.error == 0.0 {
        "exact".into()
    } else {
        format!("SNR {:.2} dB", report.quality.snr())
    };
    let summary =
        format!("{reached} at {:.3} bits a sample, 1/{ratio:.1} of this file's size", report.bits());
    Ok(Finished { bytes, extension: "wpk".into(), summary, warnings: volume.warnings() })
}
