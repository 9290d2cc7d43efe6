//! Reads the planes of a volume that a picture shows, within the budget, and names their axes.

use super::AXES;
use crate::array::extremes;
use crate::array::nulls::NullSearch;
use crate::array::{Region, blocks, sides, slab};
use crate::cli::picture::Scale;
use crate::formats::Source;
use crate::runtime::OVERHEAD;
use crate::volume::{Content, MARGIN, Panel, Panels, Positions};
use crate::{Error, Result, Volume};
use ndarray::{Array2, Axis};

/// The memory that drawing takes besides the planes: the canvas, the PNG, and a block that is being read.
const DRAWING_BYTES: u64 = OVERHEAD + (10 << 20);
/// The samples in such a block.
const BLOCK_LEN: usize = 1 << 18;

/// The panel of a volume that holds a chosen sample.
pub struct PanelView<'a> {
    pub volume: &'a Volume,
    pub panel: Panel<'a>,
    /// The chosen sample's indices in the panel.
    pub at: [usize; 3],
}

/// Runs `read` on the panel around `at`, within a budget that allows `bytes` for the planes. `read` passes its planes
/// to the search for nulls, and runs again if that finds any.
pub fn read_around<T>(
    volume: &Volume,
    at: [usize; 3],
    gathers: bool,
    bytes: u64,
    read: impl Fn(&PanelView<'_>, &mut NullSearch) -> Result<T>,
) -> Result<T> {
    let mut content = Content::of(volume, &volume.runtime)?;
    let positions = if volume.headers()?.is_some() {
        Positions::TRACE_BYTES * (volume.shape()[0] * volume.shape()[1]) as u64
    } else {
        0
    };
    volume
        .runtime
        .check_budget(DRAWING_BYTES + bytes + volume.memory_bytes() + content.memory_bytes() + positions)?;
    let result = content.find_nulls(volume.options.null, |content, search| {
        let nearest = |indices: &[usize], to: usize| {
            indices.partition_point(|&index| index < to).min(indices.len() - 1)
        };
        let distance = |panel: &Panel<'_>| {
            (
                panel.rows[nearest(&panel.rows, at[0])].abs_diff(at[0]),
                panel.role != content.label([at[0], at[1]]).role,
            )
        };
        let panel = Panels::new(content, &volume.dims, gathers).iter().min_by_key(distance);
        let panel = panel.ok_or_else(|| {
            Error::Geometry("the file has no seismic trace to draw; check byte 29 of its headers".into())
        })?;
        let at = [nearest(&panel.rows, at[0]), nearest(&panel.columns, at[1]), at[2]];
        read(&PanelView { volume, panel, at }, search)
    })?;
    if !content.nulls.is_empty() {
        Content::warn_of_nulls(volume, &content.nulls, volume.options.null);
    }
    Ok(result)
}

/// Gives `search` the rows of a plane.
pub fn search_plane(search: &mut NullSearch, plane: &Array2<f32>) {
    for row in plane.rows() {
        let row = row.to_vec();
        if row.iter().any(|sample| !sample.is_nan()) {
            search.add(&row, extremes(&row));
        }
    }
}

impl PanelView<'_> {
    /// Reads the plane of `source` that is `region` of the panel, which is one sample thick along `axis`. The plane is
    /// decimated to at most `max_side` samples along each side.
    pub fn plane(
        &self,
        source: &dyn Source,
        region: &Region,
        axis: usize,
        max_side: usize,
    ) -> Result<Array2<f32>> {
        let lens = sides(region);
        let steps = lens.map(|len| len.div_ceil(max_side));
        let mut plane = ndarray::Array3::zeros([0, 1, 2].map(|c| lens[c].div_ceil(steps[c])));
        // Each read of a .wpk file decodes whole segments, so it is read in as few as fit.
        let block_len = if self.volume.is_compressed() {
            self.volume.max_array_len(&self.volume.runtime, 16)?
        } else {
            BLOCK_LEN
        };
        let mut block_sides = slab(lens, block_len / if axis == 2 { 2 * MARGIN } else { 1 });
        let along = usize::from(axis == 0);
        // Of a long plane, only the lines that will show are read.
        if steps[along] > 2 && !self.volume.is_compressed() {
            block_sides[along] = 1;
        }
        for block in blocks(region, block_sides) {
            let kept = |c: usize| {
                block[c].clone().filter(move |index| (index - region[c].start).is_multiple_of(steps[c]))
            };
            if (0..3).any(|c| kept(c).next().is_none()) {
                continue;
            }
            let cube = self.panel.read(source, &block)?;
            for cell in kept(0).flat_map(|x| kept(1).flat_map(move |y| kept(2).map(move |t| [x, y, t]))) {
                plane[[0, 1, 2].map(|c| (cell[c] - region[c].start) / steps[c])] =
                    cube[[0, 1, 2].map(|c| cell[c] - block[c].start)];
            }
        }
        Ok(plane.index_axis_move(Axis(axis), 0))
    }

    /// Returns the panel's axes in the headers' terms, or else in samples.
    pub fn scales(&self) -> Result<[Scale; 3]> {
        let info = self.volume.info()?;
        let shape = self.panel.shape();
        let lines = |c: usize, indices: &[usize]| match &info.axes[c] {
            Some((name, values)) => {
                Scale::of(name, indices.iter().map(|&index| values[index] as f64).collect())
            }
            None => {
                let name = if c == 1 && shape[0] == 1 {
                    "trace"
                } else if c == 0 && info.geometry.is_some() {
                    "gather"
                } else {
                    AXES[c]
                };
                Scale::of(name, indices.iter().map(|&index| index as f64).collect())
            }
        };
        let last = match info.interval {
            Some(interval) => {
                let ends =
                    [0, shape[2] - 1].map(|n| f64::from(self.panel.delay) + n as f64 * interval / 1000.0);
                Scale::even(if info.depth { "depth (m)" } else { "time (ms)" }, ends)
            }
            None => Scale::index(if info.depth { "depth sample" } else { AXES[2] }, shape[2]),
        };
        Ok([lines(0, &self.panel.rows), lines(1, &self.panel.columns), last])
    }

    /// Returns the offsets along the gather, if it is one and they differ.
    pub fn offsets(&self) -> Result<Option<Scale>> {
        if self.volume.headers()?.is_none() || !self.volume.is_prestack()? && self.volume.shape()[0] > 1 {
            return Ok(None);
        }
        let positions = Positions::of(self.volume, &self.volume.runtime)?;
        let offset = |&y: &usize| f64::from(positions.offsets[[self.panel.rows[self.at[0]], y]]);
        let mut offsets: Vec<f64> = self.panel.columns.iter().map(offset).collect();
        let known: Vec<usize> = (0..offsets.len()).filter(|&n| !offsets[n].is_nan()).collect();
        if !positions.prestack || known.iter().all(|&n| offsets[n] == offsets[known[0]]) {
            return Ok(None);
        }
        // An absent trace lies on the line through the two nearest that are there.
        for n in 0..offsets.len() {
            let next = known.partition_point(|&index| index < n).clamp(1, known.len() - 1);
            let [a, b] = [known[next - 1], known[next]];
            offsets[n] = offsets[a] + (offsets[b] - offsets[a]) * (n as f64 - a as f64) / (b - a) as f64;
        }
        Ok(Some(Scale::of(if positions.in_feet { "offset (ft)" } else { "offset (m)" }, offsets)))
    }
}
