//! Shows any block of a volume as the jobs see it, without a pass over all of its samples.

use super::spread::Place;
use super::{Content, Volume};
use crate::array::nulls::NullSearch;
use crate::array::statistics::EVEN_STEPS;
use crate::array::{Null, Region, extremes, flat, is_live, sides, whole};
use crate::formats::Source;
use crate::parallel::lock;
use crate::{Result, Runtime};
use ndarray::{Array3, ArrayView1, s};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;

/// Nulls are learnt from runs of traces, which hold one in so many of all.
const SAMPLING: usize = 64;
/// A run has at least the first number of traces, which shows whether nulls fill an area, and up to the second number of
/// samples, which a source fetches at once anyway.
const RUN_LEN: [usize; 2] = [4, 1 << 14];
/// The fewest and the most runs.
const RUN_COUNTS: [usize; 2] = [6, 256];

/// What is known of a volume for showing its blocks.
pub struct DataView {
    pub(super) content: Content,
    /// What some traces of each chunk have shown of the nulls.
    searches: Mutex<HashMap<Region, NullSearch>>,
}

impl DataView {
    /// Reads what the headers say of each trace.
    pub fn new(volume: &Volume, runtime: &Runtime) -> Result<Self> {
        Ok(Self { content: Content::of(volume, runtime)?, searches: Mutex::default() })
    }

    /// Returns whether the traces' weights differ.
    pub fn has_weights(&self) -> bool {
        self.content.weights_differ
    }

    /// Applies the traces' weights to `cube`, which has been read from `region`, and puts NaN where it has no data.
    pub fn apply(&self, volume: &Volume, region: &Region, cube: &mut Array3<f32>) -> Result<()> {
        let nulls = self.nulls(volume, region, cube)?;
        for (cell, trace) in Content::traces(region, cube) {
            let label = self.content.label(cell);
            let gain = if label.role.is_seismic() { self.content.gain(label) } else { f32::NAN };
            if gain != 1.0 || !nulls.is_empty() {
                trace
                    .iter_mut()
                    .for_each(|sample| *sample *= if nulls.contains(sample) { f32::NAN } else { gain });
            }
        }
        Ok(())
    }

    fn nulls(&self, volume: &Volume, region: &Region, cube: &mut Array3<f32>) -> Result<Vec<f32>> {
        let null = volume.options.null;
        let mut search = NullSearch::new(null)?;
        let mut nulls = Vec::new();
        if null == Null::Auto {
            let mut chunks = vec![whole(volume.shape())];
            if let Some(archive) = volume.archive() {
                // A lossy segment lists the nulls that it holds.
                let listed = lock(&archive.listed_nulls);
                nulls.clone_from(&listed.values);
                if !listed.has_exact_segments {
                    return Ok(nulls);
                }
                chunks = archive.segments().touching(region).map(|k| archive.segments().region(k)).collect();
            }
            for chunk in chunks {
                search.merge(&self.search_of(volume, chunk)?);
            }
        }
        self.add(&mut search, region, cube);
        // A chunk of nothing but nulls does not show that they stand out.
        if null == Null::Auto && !search.has_seen_data() && is_live(flat(cube)) {
            search.merge(&self.search_of(volume, whole(volume.shape()))?);
        }
        Ok([nulls, search.found()].concat())
    }

    fn add(&self, search: &mut NullSearch, region: &Region, cube: &mut Array3<f32>) {
        for (_, trace) in
            Content::traces(region, cube).filter(|(cell, _)| self.content.label(*cell).role.is_seismic())
        {
            search.add(trace, extremes(trace));
        }
    }

    /// Searches some traces that are spread over `chunk`. A small block alone would not show how large the data is.
    fn search_of(&self, volume: &Volume, chunk: Region) -> Result<NullSearch> {
        if let Some(known) = lock(&self.searches).get(&chunk) {
            return Ok(known.clone());
        }
        let [nx, ny, nt] = sides(&chunk);
        let traces = nx * ny / SAMPLING;
        let len = (traces / RUN_COUNTS[0]).min(RUN_LEN[1] / nt).max(RUN_LEN[0]).min(ny);
        let mut search = NullSearch::new(Null::Auto)?;
        for run in 0..(traces * nt / RUN_LEN[1].max(len * nt)).clamp(RUN_COUNTS[0], RUN_COUNTS[1]) {
            let place = |c: usize, places: usize| {
                chunk[c].start + ((run as f64 * EVEN_STEPS[c]).fract() * places as f64) as usize
            };
            let [x, y] = [place(0, nx), place(1, ny - len + 1)];
            let region = [x..x + 1, y..y + len, chunk[2].clone()];
            // A fault in a trace that nobody has asked for must not fail the read.
            if let Ok(mut cube) = Source::read(volume, &region) {
                self.add(&mut search, &region, &mut cube);
            }
        }
        Ok(lock(&self.searches).entry(chunk).or_insert(search).clone())
    }
}

/// Returns the CDP's x and y and the offset of each cell in a `block` of the grid. An absent trace has NaN.
pub fn positions(volume: &Volume, block @ [xs, ys]: [&Range<usize>; 2]) -> Result<Array3<f64>> {
    volume.check_region(&[xs.clone(), ys.clone(), 0..1])?;
    let mut positions = Array3::from_elem([xs.len(), ys.len(), 3], f64::NAN);
    if let Some(headers) = volume.headers()? {
        volume.visit_headers(block, &mut |[x, y], header| {
            let own = Place::of(header, headers).cdp_and_offset();
            positions.slice_mut(s![x - xs.start, y - ys.start, ..]).assign(&ArrayView1::from(&own));
        })?;
    }
    Ok(positions)
}
