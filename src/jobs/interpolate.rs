//! Interpolation of files.

use super::driver::{self, Access, Needs, PanelJob, Survey, Totals, Window};
use crate::array::Region;
use crate::array::finer::Finer;
use crate::array::neighbours::{LiveRange, live_ranges, spread_mutes};
use crate::array::outline::{inside, inside_or_margin};
use crate::backend::AnyEngine;
use crate::error::require;
use crate::formats::Source;
use crate::formats::label::Role;
use crate::runtime::Monitor;
use crate::sparse::{Expectation, NOTHING_RECORDED, Wanted};
use crate::volume::{Census, Content, NewTraceHeaders, Panels, Sink};
use crate::{Error, Interpolation, Interpolator, Output, Remedy, Result, Volume};
use ndarray::{Array2, Array3, ArrayView2, s};

/// The bytes for each trace: its flags, its mutes, and its place in the output.
const TRACE_BYTES: u64 = 40;

/// The traces of a volume that are filled.
#[derive(Default)]
struct Gaps {
    /// The role that each is given.
    filled: Array2<Option<Role>>,
    /// The number of empty traces that stay empty, since they lie outside the outline.
    outside: u64,
}

impl Gaps {
    fn find(
        volume: &Volume,
        content: &Content,
        census: &Census,
        missing: Option<ArrayView2<'_, bool>>,
    ) -> Result<Self> {
        let is_masked = |cell: [usize; 2]| missing.is_some_and(|missing| missing[cell]);
        let has_headers = volume.headers()?.is_some();
        let mut gaps = Self { filled: Array2::default(census.live.dim()), outside: 0 };
        let mut has_recorded = false;
        for panel in Panels::new(content, &volume.dims, volume.options.gathers).iter() {
            let mut known = panel.flags(|cell| {
                census.live[cell] && !is_masked(cell) && content.label(cell).role == panel.role
            });
            let is_live = known.iter().any(|&known| known);
            has_recorded |= is_live;
            if !is_live {
                // Its gaps lie between its traces of nulls, and get nulls too.
                known = panel.flags(|cell| census.has_nulls(cell) && !is_masked(cell));
            }
            if !known.iter().any(|&known| known) {
                continue;
            }
            let within =
                if has_headers || !is_live { inside(known.view()) } else { inside_or_margin(known.view()) };
            for ((cell, &known), &within) in panel.cells().zip(&known).zip(&within) {
                let Some(cell) = cell else { continue };
                let is_gap = !known && panel.may_hold(cell) && (is_masked(cell) || !census.has_nulls(cell));
                if is_gap && (within || is_masked(cell)) {
                    gaps.filled[cell] = Some(panel.role);
                } else if is_gap && is_live {
                    gaps.outside += 1;
                }
            }
        }
        require(has_recorded, NOTHING_RECORDED).map(|()| gaps)
    }

    fn count(&self) -> u64 {
        self.filled.iter().flatten().count() as u64
    }

    /// Says why nothing was filled, or why an array's empty traces were not.
    fn explain(&self, volume: &Volume) -> Result<()> {
        let filled = self.count();
        let geometry = volume.headers()?.map(|headers| &headers.geometry);
        let outside = self.outside;
        if outside > 0 && (filled == 0 || geometry.is_none()) {
            volume.warn_with_remedies(format!("empty traces that lie outside the outline of the recorded ones ({outside} here) are not filled; to fill them,"), &[Remedy::Mask]);
        } else if filled == 0 && geometry.is_some_and(|geometry| geometry.keys.is_empty()) {
            volume.warn_with_remedies("nothing was filled: no trace is dead or all zero, and the headers have no numbers that would show absent ones;", &[Remedy::LineBytes, Remedy::Mask]);
        } else if filled == 0 {
            volume.warn_with_remedies(
                "nothing was filled: no seismic trace is absent, dead or all zero; to replace others,",
                &[Remedy::Mask],
            );
        }
        Ok(())
    }
}

impl Interpolator {
    /// Fills the traces of `volume` that are absent, all zero, marked dead or true in `missing`,
    /// and returns how many. They take their neighbours' mute. The area outside the survey is left
    /// empty, and auxiliary traces and nulls as they are. With a [factor](Interpolator::factor), `missing`
    /// is still on the volume's own grid.
    pub fn run_file(
        &self,
        volume: &Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
    ) -> Result<u64> {
        Ok(self.run_file_with_report(volume, missing, output)?.filled_traces)
    }

    /// Does what [`Interpolator::run_file`] does, and also says how good it expects the filled traces to be.
    pub fn run_file_with_report(
        &self,
        volume: &Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
    ) -> Result<Interpolation> {
        let [nx, ny, _] = volume.shape();
        if let Some(missing) = missing.filter(|missing| missing.dim() != (nx, ny)) {
            return Err(Error::WrongShape { expected: vec![nx, ny], found: missing.shape().to_vec() });
        }
        output.headers_of(volume)?;
        self.check()?;
        let finer =
            (self.finer != Finer::SAME).then(|| self.finer_volume(volume, missing, output)).transpose()?;
        let (volume, missing) = match &finer {
            Some((finer, wanted)) => (finer, Some(wanted.view())),
            None => (volume, missing.as_ref().map(|missing| missing.view())),
        };
        let mut job = Job { interpolator: self, missing, gaps: Gaps::default(), ranges: Vec::new() };
        let (_, expected) = driver::run(&mut job, volume, output, None)?.report;
        Ok(Interpolation { filled_traces: job.gaps.count(), expected_snr: expected.snr() })
    }

    /// Returns `volume` on the finer grid, and the traces of that which are to be filled.
    fn finer_volume(
        &self,
        volume: &Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
    ) -> Result<(Volume, Array2<bool>)> {
        let runtime = &self.runtime;
        let grid = volume.finer_grid(self.finer, runtime)?;
        let mut content = Content::of(volume, runtime)?;
        content.find_layout(volume, false, runtime)?;
        let source = volume.staged(output.folder(), runtime)?;
        let census = content.census(&source, self.null, runtime, &runtime.monitor.part(0.0, 0.0))?;
        let gaps = Gaps::find(volume, &content, &census, missing)?;
        // A new trace between traces of nulls gets nulls too.
        let recorded = Array2::from_shape_fn(census.live.dim(), |(x, y)| {
            census.live[[x, y]] || census.has_nulls([x, y])
        });
        let mut wanted = self.finer.to_fill(grid, recorded.view(), gaps.filled.map(Option::is_some).view());
        wanted
            .indexed_iter_mut()
            .for_each(|(cell, wanted)| *wanted &= content.joins(self.finer, cell.into()));
        Ok((source.into_finer(self.finer, &wanted, &content, runtime)?, wanted))
    }
}

/// Returns what a trace is filled with when nothing near it is known: zero, unless the data has one sign.
fn level_of(census: &Census) -> f32 {
    if census.low > 0.0 || census.high < 0.0 { census.low.midpoint(census.high) } else { 0.0 }
}

struct Job<'a> {
    interpolator: &'a Interpolator,
    missing: Option<ArrayView2<'a, bool>>,
    gaps: Gaps,
    /// The number of each panel that has several segments, with the live range of each of its traces.
    ranges: Vec<(usize, Array2<LiveRange>)>,
}

impl Job<'_> {
    /// Marks the traces that are to be filled in `cube`, which is `region` of a panel. Returns which those are.
    fn mark_wanted(
        &self,
        survey: &Survey<'_>,
        panel: usize,
        [xs, ys, _]: &Region,
        cube: &mut Array3<f32>,
    ) -> Array2<bool> {
        let panel = survey.panel(panel);
        let is_wanted = |(x, y)| {
            panel
                .cell([xs.start + x, ys.start + y])
                .is_some_and(|cell| self.gaps.filled[cell] == Some(panel.role))
        };
        let wanted = Array2::from_shape_fn([xs.len(), ys.len()], is_wanted);
        for (mut trace, _) in cube.rows_mut().into_iter().zip(&wanted).filter(|(_, wanted)| **wanted) {
            trace.fill(f32::NAN);
        }
        wanted
    }
}

impl PanelJob for Job<'_> {
    type Engine = AnyEngine;
    /// The number of windows that lie wholly in a gap, and what is expected of the others' traces.
    type Report = (u64, Expectation);

    fn needs(&self, volume: &Volume) -> Result<Needs> {
        Ok(Needs {
            runtime: self.interpolator.runtime.clone(),
            null: self.interpolator.null,
            by_gather: volume.options.gathers,
            needs_spacing: false,
            trace_bytes: TRACE_BYTES,
            access: Access::Windows {
                memory: Interpolator::memory,
                keeps_nulls: true,
                prefers_whole_traces: false,
            },
        })
    }

    /// Finds the gaps. A new trace takes its mutes from neighbours that a window may not hold, so those are found too.
    fn learn(&mut self, survey: &Survey<'_>, monitor: &Monitor) -> Result<()> {
        self.gaps = Gaps::find(survey.volume, survey.content, &survey.census, self.missing)?;
        let shape_of = |panel: usize| survey.plans[panel].segments.shape;
        let of_segment = |panel: usize, region: &Region, mut cube: Array3<f32>| {
            self.mark_wanted(survey, panel, region, &mut cube);
            live_ranges(&cube, region[2].start, shape_of(panel)[2], &survey.content.nulls)
        };
        self.ranges = survey.pass_over_cut_panels(monitor, of_segment, |segments| {
            let mut all: Vec<(usize, Array2<LiveRange>)> = Vec::new();
            for segment in segments {
                let (panel, [xs, ys, _], own) = segment?;
                let [nx, ny, _] = shape_of(panel);
                let mut ranges = all
                    .pop_if(|(last, _)| *last == panel)
                    .map_or_else(|| Array2::default([nx, ny]), |(_, ranges)| ranges);
                ranges.slice_mut(s![xs, ys]).zip_mut_with(&own, LiveRange::join);
                all.push((panel, ranges));
            }
            all.iter_mut().for_each(|(_, ranges)| spread_mutes(ranges));
            Ok(all)
        })?;
        Ok(())
    }

    fn engine(&self, sides: [usize; 3], _: u64) -> Result<AnyEngine> {
        self.interpolator.prepare(sides)
    }

    fn change(
        &self,
        engine: &AnyEngine,
        window: &mut Window<'_, '_>,
        mut samples: Array3<f32>,
        monitor: &Monitor,
    ) -> Result<Self::Report> {
        let Window { survey, number, region: [xs, ys, _], extent, .. } = &*window;
        let traces = self.mark_wanted(survey, *number, extent, &mut samples);
        let [x, y, first] = extent.clone().map(|range| range.start);
        if !traces
            .slice(s![xs.start - x..xs.end - x, ys.start - y..ys.end - y])
            .iter()
            .any(|&is_wanted| is_wanted)
        {
            samples.fill(f32::NAN);
            return window.write_new(samples).map(|()| Self::Report::default());
        }
        let known = self.ranges.binary_search_by_key(number, |(panel, _)| *panel).ok();
        let ranges = known.map(|place| self.ranges[place].1.slice(s![extent[0].clone(), extent[1].clone()]));
        let nulls = &survey.content.nulls;
        let is_in_gap = traces.iter().all(|&is_wanted| is_wanted);
        let wanted = Wanted { traces: traces.view(), nulls, ranges, first, level: level_of(&survey.census) };
        let (filled, expected) = self.interpolator.fill(engine, samples, wanted, monitor)?;
        window.write_new(filled).map(|()| (is_in_gap.into(), expected))
    }

    fn join(first: Self::Report, second: Self::Report) -> Self::Report {
        (first.0 + second.0, first.1.and(second.1))
    }

    fn start_output<'a>(&'a self, survey: &'a Survey<'_>, output: &Output) -> Result<Sink<'a>> {
        let Survey { volume, content, runtime, .. } = survey;
        let Some(headers) = output.headers_of(volume)? else { return survey.start_output(output, false) };
        NewTraceHeaders::new(volume, headers, content, &self.gaps.filled).start(output, runtime)
    }

    fn leaves_alone(&self, _: &Survey<'_>, cell: [usize; 2]) -> bool {
        self.gaps.filled[cell].is_none()
    }

    fn warn(&self, survey: &Survey<'_>, totals: &Totals<Self::Report>) -> Result<()> {
        let (empty_windows, _) = totals.report;
        if empty_windows > 0 {
            let level = level_of(&survey.census);
            survey.volume.warn(format!("a gap is wider than a segment, and the {empty_windows} segments within it are filled with {level}; more memory makes larger segments"));
        }
        self.gaps.explain(survey.volume)
    }
}
