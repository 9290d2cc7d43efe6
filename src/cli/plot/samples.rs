//! Reads the planes of a volume that a picture shows, within the budget, and names their axes.

use super::AXES;
use crate::array::extremes;
use crate::array::nulls::NullSearch;
use crate::array::{Region, blocks, sides, slab};
use crate::cli::picture::Scale;
use crate::formats::Source;
use crate::runtime::OVERHEAD;
use crate::volume::{Content, MARGIN, Panel, Panels, Place};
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
/// to the search for nulls, and runs again if that finds any. The panel is `as_filtered` by `fk`, or as it is stored.
pub fn read_around<T>(
    volume: &Volume,
    at: [usize; 3],
    as_filtered: bool,
    bytes: u64,
    read: impl Fn(&PanelView<'_>, &mut NullSearch) -> Result<T>,
) -> Result<T> {
    let mut content = Content::of(volume, &volume.runtime)?;
    let gathers = as_filtered && volume.is_prestack()?;
    if as_filtered {
        content.find_layout(volume, true, &volume.runtime)?;
    }
    volume.runtime.check_budget(DRAWING_BYTES + bytes + volume.memory_bytes() + content.memory_bytes())?;
    let result = content.find_nulls(volume.options.null, |content, search| {
        // This gives the distance to a panel's nearest trace along an axis, and that trace's place.
        let nearest = |panel: &Panel<'_>, c: usize| {
            let places = panel.indices[c].iter().enumerate();
            places
                .filter_map(|(n, index)| Some((index.as_ref()?.abs_diff(at[c]), n)))
                .min()
                .unwrap_or_default()
        };
        let distance = |panel: &Panel<'_>| {
            (nearest(panel, 0).0, panel.role != content.label([at[0], at[1]]).role, nearest(panel, 1).0)
        };
        let panel = Panels::new(content, &volume.dims, gathers).iter().min_by_key(distance);
        let panel = panel.ok_or_else(|| {
            Error::Geometry("the file has no seismic trace to draw; check byte 29 of its headers".into())
        })?;
        let at = [nearest(&panel, 0).1, nearest(&panel, 1).1, at[2]];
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
    /// Returns the axis along which the panel's lines run: the second, unless it has one trace.
    pub fn line_axis(&self) -> usize {
        usize::from(self.panel.shape()[1] > 1)
    }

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
        let along = |c: usize, value: &dyn Fn(usize) -> f64| {
            continued(self.panel.indices[c].iter().map(|index| index.map(value)).collect())
        };
        let lines = |c: usize| match &info.axes[c] {
            Some((name, values)) => Scale::of(name, along(c, &|index| values[index] as f64)),
            None => {
                let name = if c == 1 && shape[0] == 1 {
                    "trace"
                } else if c == 0 && info.geometry.is_some() {
                    "gather"
                } else {
                    AXES[c]
                };
                Scale::of(name, along(c, &|index| index as f64))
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
        Ok([lines(0), lines(1), last])
    }

    /// Returns the offsets along the gather, if it is one and they differ.
    pub fn offsets(&self) -> Result<Option<Scale>> {
        let is_gather = self.volume.is_prestack()? || self.volume.shape()[0] == 1;
        let (Some(headers), Some(x), true) =
            (self.volume.headers()?, self.panel.indices[0][self.at[0]], is_gather)
        else {
            return Ok(None);
        };
        let mut all = vec![None; self.volume.shape()[1]];
        self.volume.visit_headers([&(x..x + 1), &(0..all.len())], &mut |[_, y], header| {
            all[y] = Some(Place::of(header, headers).offset())
        })?;
        let offsets: Vec<Option<f64>> = self.panel.indices[1].iter().map(|&y| all[y?]).collect();
        let mut known = offsets.iter().flatten();
        let first = known.next();
        let name = if self.volume.is_in_feet()? { "offset (ft)" } else { "offset (m)" };
        Ok(known.any(|offset| Some(offset) != first).then(|| Scale::of(name, continued(offsets))))
    }
}

/// Returns the `values` along an axis. One that is not known lies on the line through the nearest two that are.
fn continued(values: Vec<Option<f64>>) -> Vec<f64> {
    let known: Vec<(f64, f64)> =
        values.iter().zip(0..).filter_map(|(value, n)| Some((f64::from(n), (*value)?))).collect();
    let value_at = |(value, n): (&Option<f64>, u32)| {
        let n = f64::from(n);
        value.unwrap_or_else(|| {
            let next = known.partition_point(|(index, _)| *index < n).clamp(1, known.len() - 1);
            let [a, b] = [known[next - 1], known[next]];
            a.1 + (b.1 - a.1) * (n - a.0) / (b.0 - a.0)
        })
    };
    values.iter().zip(0..).map(value_at).collect()
}
