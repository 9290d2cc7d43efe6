//! An open file, whose slices the page shows.

use crate::host::{self, File};
use std::ops::Range;
use wasm_bindgen::prelude::*;
use wavepackets::bindings::AlignedView;

/// Returns the block from `start` up to `end`, which each have an index for three axes.
pub fn region(start: &[usize], end: &[usize]) -> [Range<usize>; 3] {
    [0, 1, 2].map(|c| start[c]..end[c])
}

#[wasm_bindgen]
pub struct Survey(AlignedView);

/// The name of an axis, and its value at each index.
#[wasm_bindgen(getter_with_clone)]
#[derive(Clone)]
pub struct Axis {
    pub name: String,
    pub values: Vec<f64>,
}

#[wasm_bindgen(getter_with_clone)]
pub struct Description {
    /// The kind of file and its geometry, in words.
    pub summary: String,
    pub axes: Vec<Axis>,
    pub text: String,
    pub warnings: Vec<String>,
}

#[wasm_bindgen]
impl Survey {
    /// Reads the headers of `file`. Its slices are decoded on the CPU, which leaves the GPU to the jobs.
    #[wasm_bindgen(constructor)]
    pub fn new(file: File) -> Result<Self, JsError> {
        let runtime = host::runtime(false);
        Ok(Self(AlignedView::new(host::open(file, &runtime)?, &runtime)?))
    }

    pub fn describe(&self) -> Result<Description, JsError> {
        let AlignedView { volume, earliest, samples, .. } = &self.0;
        let info = volume.info()?;
        let shape = volume.shape();
        let counted = |name: &str, len: usize, first: f64, step: f64| Axis {
            name: name.into(),
            values: (0..len).map(|n| first + n as f64 * step).collect(),
        };
        // Beyond three axes or two keys, the first axis counts through all the leading ones.
        let unnumbered =
            [if volume.dims().len() > 3 || info.axes[1].is_some() { "gather" } else { "line" }, "trace"];
        let lines = |c: usize| match &info.axes[c] {
            Some((name, values)) => {
                Axis { name: name.to_string(), values: values.iter().map(|&value| value as f64).collect() }
            }
            None => counted(unnumbered[c], shape[c], 0.0, 1.0),
        };
        let last = match info.interval {
            Some(interval) => counted(
                if info.depth { "depth (m)" } else { "time (ms)" },
                *samples,
                earliest.map_or(info.delay, f64::from),
                interval / 1000.0,
            ),
            None => counted("sample", *samples, 0.0, 1.0),
        };
        let sides: Vec<String> = volume.dims().iter().map(usize::to_string).collect();
        let summary = [Some(info.kind.clone()), Some(sides.join(" × ")), info.geometry.clone()];
        Ok(Description {
            summary: summary.into_iter().flatten().collect::<Vec<_>>().join("; "),
            axes: vec![lines(0), lines(1), last],
            text: info.text.join("\n"),
            warnings: volume.warnings(),
        })
    }

    /// Reads the samples of a block, in C order, with NaN where there is no data.
    pub fn read(&self, start: &[usize], end: &[usize]) -> Result<Vec<f32>, JsError> {
        Ok(self.0.read(&region(start, end))?.into_iter().collect())
    }
}
