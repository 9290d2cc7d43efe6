//! One pass over a volume's samples: it finds the nulls, and sums up the data.

use super::{Content, Staged, Volume};
use crate::array::extremes;
use crate::array::live::{has_marks, live_energy, mark};
use crate::array::nulls::{MISSING, NullSearch};
use crate::array::{Null, Region, flat, is_live, pieces, sides, whole};
use crate::formats::Source;
use crate::formats::label::Role;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use crate::wire::wire_struct;
use crate::{Remedy, Result, Runtime};
use ndarray::{Array2, Array3, s};
use std::ops::Range;

/// With more dead and auxiliary traces than one in this many, the codes may be wrong.
const TRACES_PER_NON_SEISMIC: u64 = 4;

/// The live samples of a volume, summed up.
pub(crate) struct Census {
    /// The cell at which the flags start. It is the volume's first, unless this is the census of a block.
    corner: [usize; 2],
    /// For each cell, whether it has a live sample. It is empty in a census of parts.
    pub live: Array2<bool>,
    /// For each cell, whether it has a null. It is empty if the volume has none.
    with_nulls: Array2<bool>,
    pub live_samples: u64,
    pub null_samples: u64,
    /// The zeros that are mutes or dead traces, in seismic traces.
    pub muted_samples: u64,
    /// The lowest and the highest live sample.
    pub low: f32,
    pub high: f32,
    pub energy: f64,
    /// Whether a dead or auxiliary trace holds anything but zeros.
    pub non_seismic_has_samples: bool,
}
wire_struct!(Census {
    corner,
    live,
    with_nulls,
    live_samples,
    null_samples,
    muted_samples,
    low,
    high,
    energy,
    non_seismic_has_samples
});

impl Census {
    /// Returns an empty census that keeps flags for the cells of `region`.
    fn new(content: &Content, region: &Region) -> Self {
        let [nx, ny, _] = sides(region);
        Self {
            corner: [region[0].start, region[1].start],
            with_nulls: Array2::default(if content.nulls.is_empty() { [0; 2] } else { [nx, ny] }),
            live: Array2::default([nx, ny]),
            ..Self::empty()
        }
    }

    /// Returns an empty census of parts, which keeps nothing for each cell.
    pub fn empty() -> Self {
        Self {
            corner: [0; 2],
            with_nulls: Array2::default([0; 2]),
            live: Array2::default([0; 2]),
            live_samples: 0,
            null_samples: 0,
            muted_samples: 0,
            low: f32::MAX,
            high: f32::MIN,
            energy: 0.0,
            non_seismic_has_samples: false,
        }
    }

    /// Adds these `rows` of `cube`, which is `region`.
    fn add(
        &mut self,
        content: &Content,
        nulls: &[f32],
        search: &mut NullSearch,
        (region, cube): (&Region, &Array3<f32>),
        rows: Range<usize>,
    ) {
        let [xs, ys, times] = region;
        let mut trace = vec![0.0; times.len()];
        let trace = &mut trace[..];
        for row in rows {
            let cell = [xs.start + row / ys.len(), ys.start + row % ys.len()];
            trace.copy_from_slice(&flat(cube)[row * times.len()..][..times.len()]);
            let role = content.label(cell).role;
            if !role.is_seismic() {
                self.non_seismic_has_samples |= role.is_dead_or_auxiliary() && is_live(trace);
                continue;
            }
            let mut extent = extremes(trace);
            search.add(trace, extent);
            let count = |&null: &f32| trace.iter().filter(|&&sample| sample == null).count();
            let null_samples: usize = nulls.iter().map(count).sum();
            mark(trace, nulls);
            let mut live = trace.len();
            if has_marks(trace) {
                live = trace.iter().filter(|sample| !sample.is_nan()).count();
                extent = extremes(trace);
            }
            for (cells, holds) in [(&mut self.live, live > 0), (&mut self.with_nulls, null_samples > 0)] {
                if let Some(flag) = cells.get_mut([0, 1].map(|c| cell[c] - self.corner[c])) {
                    *flag |= holds;
                }
            }
            self.live_samples += live as u64;
            self.null_samples += null_samples as u64;
            self.muted_samples += (trace.len() - live - null_samples) as u64;
            let [low, high] = extent;
            self.low = self.low.min(low);
            self.high = self.high.max(high);
            self.energy += live_energy(trace);
        }
    }

    /// Adds the census of another part.
    pub fn merge(&mut self, other: Self) {
        let [x, y] = other.corner;
        for (flags, more) in [(&mut self.live, &other.live), (&mut self.with_nulls, &other.with_nulls)] {
            if !more.is_empty() {
                let (nx, ny) = more.dim();
                flags.slice_mut(s![x..x + nx, y..y + ny]).zip_mut_with(more, |flag, &more| *flag |= more);
            }
        }
        self.live_samples += other.live_samples;
        self.null_samples += other.null_samples;
        self.muted_samples += other.muted_samples;
        self.low = self.low.min(other.low);
        self.high = self.high.max(other.high);
        self.energy += other.energy;
        self.non_seismic_has_samples |= other.non_seismic_has_samples;
    }

    pub fn has_nulls(&self, cell: [usize; 2]) -> bool {
        self.with_nulls.get(cell) == Some(&true)
    }

    pub fn live_traces(&self) -> u64 {
        self.live.iter().filter(|&&live| live).count() as u64
    }
}

impl Content {
    /// Runs `pass`, which gives its search every seismic trace. Most volumes have no nulls, so it
    /// first runs without any, and again only if the search finds some.
    pub fn find_nulls<T>(
        &mut self,
        null: Null,
        mut pass: impl FnMut(&Self, &mut NullSearch) -> Result<T>,
    ) -> Result<T> {
        let mut search = NullSearch::new(null)?;
        let result = pass(self, &mut search)?;
        self.nulls = search.found();
        if self.nulls.is_empty() {
            return Ok(result);
        }
        drop(result);
        pass(self, &mut NullSearch::new(Null::None)?)
    }

    /// Warns if `nulls` were detected, or if the value that the user gave as `null` was not found.
    pub fn warn_of_nulls(volume: &Volume, nulls: &[f32], null: Null) {
        let format_value =
            |value: &f32| if value.abs() < 1e9 { value.to_string() } else { format!("{value:e}") };
        let nulls: Vec<&f32> = nulls.iter().filter(|&&null| null != MISSING).collect();
        let values = nulls.iter().copied().map(format_value).collect::<Vec<_>>().join(" and ");
        match null {
            Null::Auto if !nulls.is_empty() => volume.warn_with_remedies(
                format!("samples of {values} are taken as nulls: they enter no estimate, and stay as they are; if they are data,"),
                &[Remedy::NoNull],
            ),
            Null::Value(value) if nulls.is_empty() => volume.warn(format!("no sample has the null value {}", format_value(&value))),
            _ => {}
        }
    }

    /// Reads all of `source`, and learns its nulls. A job's own `null` comes before the volume's.
    pub fn census(
        &mut self,
        source: &Staged,
        null: Null,
        runtime: &Runtime,
        monitor: &Monitor,
    ) -> Result<Census> {
        let volume = &source.volume;
        let blocks = source.items(runtime)?;
        let null = if null == Null::Auto { volume.options.null } else { null };
        let mut monitor = monitor.clone();
        let census = self.find_nulls(null, |content, search| {
            let fresh_search = search.clone();
            let count = |item: usize, cube: Array3<f32>, _: &Monitor| {
                let block = &blocks[item];
                let mut census = Census::new(content, block);
                let mut search = fresh_search.clone();
                census.add(
                    content,
                    &content.nulls,
                    &mut search,
                    (block, &cube),
                    0..block[0].len() * block[1].len(),
                );
                Ok((census, search))
            };
            let census;
            (census, *search) = runtime.pass(
                blocks.len(),
                &monitor,
                |item| source.read(&blocks[item]),
                count,
                |parts| {
                    let mut census = Census::new(content, &whole(content.shape()));
                    let mut search = fresh_search.clone();
                    for part in parts {
                        let (part, part_search) = part?;
                        census.merge(part);
                        search.merge(&part_search);
                    }
                    Ok((census, search))
                },
            )?;
            // A second pass reports no further progress.
            monitor = monitor.part(1.0, 1.0);
            Ok(census)
        })?;
        self.warn_of_census(volume, &census, &self.nulls, null);
        Ok(census)
    }

    /// Takes the census of `cube`, which is `region` and has these `nulls`, and searches it for `null`, on all threads.
    pub fn census_of_block(
        &self,
        region: &Region,
        cube: &Array3<f32>,
        nulls: &[f32],
        null: Null,
    ) -> Result<(Census, NullSearch)> {
        // A task is long enough that the extremes of its search seldom change.
        const TASK_SAMPLES: usize = 1 << 20;
        let mut search = NullSearch::new(null)?;
        let tasks: Vec<_> =
            pieces(region[0].len() * region[1].len(), TASK_SAMPLES.div_ceil(region[2].len())).collect();
        let count = |rows| {
            let mut part = Census::empty();
            let mut part_search = search.clone();
            part.add(self, nulls, &mut part_search, (region, cube), rows);
            (part, part_search)
        };
        let mut census = Census::empty();
        for (part, part_search) in tasks.into_iter().in_parallel().map(count) {
            census.merge(part);
            search.merge(&part_search);
        }
        Ok((census, search))
    }

    /// Warns of what is odd in the `census` of `volume`, in which a search for `null` has found `nulls`.
    pub fn warn_of_census(&self, volume: &Volume, census: &Census, nulls: &[f32], null: Null) {
        Self::warn_of_nulls(volume, nulls, null);
        let non_seismic = self.count(Role::is_dead_or_auxiliary);
        if census.non_seismic_has_samples
            && TRACES_PER_NON_SEISMIC * non_seismic > self.count(|role| role != Role::Absent)
        {
            volume.warn(format!(
                "byte 29 marks as many as {non_seismic} traces as dead or auxiliary, and they are not taken as data"
            ));
        }
    }
}
