//! Interpolation of files, through overlapping segments.

use super::crew::{Brief, Briefing, Crew, Restored};
use super::panels::{HALO, LastEngine, check_all, trend_of, underlay};
use crate::array::finer::Finer;
use crate::array::outline::{LiveRange, inside, inside_or_margin, spread_mutes};
use crate::array::{Region, cells, flat, whole};
use crate::error::require;
use crate::formats::Source;
use crate::formats::label::Role;
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::sparse::{NOTHING_RECORDED, Removed, keep_filled};
use crate::streaming::Segments;
use crate::volume::{Census, Content, NewTraceHeaders, Panel, Panels, Staged};
use crate::{Error, Interpolator, Output, Remedy, Result, Volume};
use ndarray::{Array2, Array3, ArrayView2, s};

/// The share of the work that reading the volume once takes.
const READING: f64 = 0.005;
/// Bytes for each trace: its flags, its mutes, and its place in the output.
const TRACE_MEMORY: usize = 28;

/// The traces of a volume that are filled.
struct Gaps {
    /// The role of each.
    filled: Array2<Option<Role>>,
    /// The empty traces that are left so, as they lie outside the outline.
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
            let recorded = panel
                .map(|cell| census.live[cell] && !is_masked(cell) && content.label(cell).role == panel.role);
            if !recorded.iter().any(|&recorded| recorded) {
                continue;
            }
            has_recorded = true;
            let within =
                if has_headers { inside(recorded.view()) } else { inside_or_margin(recorded.view()) };
            for ((cell, &recorded), &within) in panel.cells().zip(&recorded).zip(&within) {
                let is_gap =
                    !recorded && panel.may_hold(cell) && (is_masked(cell) || !census.has_nulls(cell));
                if is_gap && (within || is_masked(cell)) {
                    gaps.filled[cell] = Some(panel.role);
                } else if is_gap {
                    gaps.outside += 1;
                }
            }
        }
        require(has_recorded, NOTHING_RECORDED).map(|()| gaps)
    }

    /// Says why nothing was filled, or why an array's empty traces were not.
    fn explain(&self, volume: &Volume, filled: u64) -> Result<()> {
        let geometry = volume.headers()?.map(|headers| &headers.geometry);
        let outside = self.outside;
        if outside > 0 && (filled == 0 || geometry.is_none()) {
            volume.warn_with_remedies(format!("{outside} empty traces lie outside the outline of the recorded ones, and are not filled; to fill them,"), &[Remedy::Mask]);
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

/// What a first reading of a volume finds.
struct Survey<'a> {
    content: Content,
    source: Staged<'a>,
    census: Census,
    gaps: Gaps,
    /// The memory that the job holds besides its segments.
    held: u64,
}

impl Survey<'_> {
    fn panels(&self) -> Panels<'_> {
        let volume = self.source.volume;
        Panels::new(&self.content, &volume.dims, volume.options.gathers)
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
        self.write_file(volume, missing, output, &mut Crew::Alone)
    }

    pub(super) fn write_file(
        &self,
        volume: &Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
        crew: &mut Crew<'_>,
    ) -> Result<u64> {
        self.with_survey(volume, missing, output, |survey| self.fill_file(&survey, output, crew))
    }

    /// Plans the job for workers, and writes nothing.
    pub(super) fn briefing(
        &self,
        volume: &Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
    ) -> Result<Briefing> {
        self.with_survey(volume, missing, output, |survey| {
            let brief = |panel| self.brief(&panel, &survey, &self.runtime.monitor);
            let briefs = survey.panels().iter().map(brief).collect::<Result<_>>()?;
            let dims = survey.source.volume.dims();
            Ok(Briefing { content: survey.content, dims, energy: survey.census.energy, briefs })
        })
    }

    /// Checks the job, and gives `go_on` the survey of `volume` on the grid that is asked for.
    fn with_survey<T>(
        &self,
        volume: &Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
        go_on: impl FnOnce(Survey<'_>) -> Result<T>,
    ) -> Result<T> {
        let [nx, ny, _] = volume.shape();
        if let Some(missing) = missing.filter(|missing| missing.dim() != (nx, ny)) {
            return Err(Error::WrongShape { expected: vec![nx, ny], found: missing.shape().to_vec() });
        }
        output.headers_of(volume)?;
        self.check()?;
        if self.finer == Finer::SAME {
            return go_on(self.survey(volume, missing, output)?);
        }
        let (finer, wanted) = self.finer_volume(volume, missing, output)?;
        let result = self.survey(&finer, Some(wanted.view()), output).and_then(go_on);
        finer.typed_warnings().into_iter().for_each(|warning| volume.add_warning(warning));
        result
    }

    /// `volume` on the finer grid, and the traces of that which are to be filled.
    fn finer_volume(
        &self,
        volume: &Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
    ) -> Result<(Volume, Array2<bool>)> {
        let runtime = &self.runtime;
        let grid = volume.finer_grid(self.finer, runtime)?;
        let mut content = Content::of(volume, runtime)?;
        let source = volume.staged(output.folder(), runtime)?;
        let census = content.census(&source, self.null, runtime, &runtime.monitor.part(0.0, 0.0))?;
        let gaps = Gaps::find(volume, &content, &census, missing)?;
        let wanted = self.finer.to_fill(grid, census.live.view(), gaps.filled.map(Option::is_some).view());
        drop(source);
        Ok((volume.finer(self.finer, &wanted, output.folder(), runtime)?, wanted))
    }

    fn cut(&self, shape: [usize; 3], held: u64) -> Result<Segments> {
        Segments::within(shape, HALO, None, self.runtime.engine_budget()?, |sides| held + Self::memory(sides))
    }

    fn survey<'a>(
        &self,
        volume: &'a Volume,
        missing: Option<ArrayView2<'_, bool>>,
        output: &Output,
    ) -> Result<Survey<'a>> {
        let runtime = &self.runtime;
        let [nx, ny, _] = volume.shape();
        let mut content = Content::of(volume, runtime)?;
        let held = volume.memory_bytes() + content.memory_bytes() + cells([nx, ny, TRACE_MEMORY]);
        check_all(Panels::new(&content, &volume.dims, volume.options.gathers), |shape| {
            self.cut(shape, held)
        })?;
        let source = volume.staged(output.folder(), runtime)?;
        let census = content.census(&source, self.null, runtime, &runtime.monitor.part(0.0, READING))?;
        let gaps = Gaps::find(volume, &content, &census, missing)?;
        Ok(Survey { content, source, census, gaps, held })
    }

    fn brief(&self, panel: &Panel<'_>, survey: &Survey<'_>, monitor: &Monitor) -> Result<Brief> {
        let mut brief = Brief::new(panel, self.cut(panel.shape(), survey.held)?);
        brief.wanted = panel.map(|cell| survey.gaps.filled[cell] == Some(panel.role));
        let read = |region: &Region| known(panel, &brief, &survey.source, region);
        let mutes = mutes_of(&brief.segments, read, &monitor.part(0.0, 0.5))?;
        let trend = trend_of(&brief.segments, read, &monitor.part(0.5, 1.0))?;
        Ok(Brief { mutes, trend, ..brief })
    }

    fn fill_file(&self, survey: &Survey<'_>, output: &Output, crew: &mut Crew<'_>) -> Result<u64> {
        let Survey { content, source, census, gaps, .. } = survey;
        let volume = source.volume;
        let monitor = self.runtime.monitor.part(READING, 1.0);
        crew.check(census)?;
        let quiet = monitor.part(0.0, 0.0);
        let sink = match output.headers_of(volume)? {
            Some(headers) => NewTraceHeaders::new(volume, headers, content, &census.live, &gaps.filled)?
                .start(output, &quiet)?,
            None => output.start_like(volume, &whole(volume.shape()), false, &quiet)?,
        };
        let under = underlay(survey.panels(), source, &sink, &self.runtime)?;
        let mut engines = LastEngine::default();
        for (number, (panel, [from, to])) in survey.panels().with_progress_ranges().enumerate() {
            let monitor = monitor.part(from, to);
            let brief =
                crew.brief(number, &panel, || self.brief(&panel, survey, &monitor.part(0.0, 2.0 * READING)))?;
            let segments = brief.segments;
            let read = |region: &Region| known(&panel, &brief, source, &segments.window(region));
            let restore = |region: &Region, cube, monitor: &Monitor| {
                crew.next_segment(|| self.restore(&brief, region, cube, &mut engines, monitor))
            };
            let write = |region: &Region, filled: Restored| {
                panel.write(&sink.file, under, [region, &segments.window(region)], filled.cube, None)
            };
            pipeline(segments.regions(), &monitor.part(2.0 * READING, 1.0), read, restore, write)?;
        }
        let filled = gaps.filled.iter().flatten().count() as u64;
        gaps.explain(volume, filled)?;
        sink.copy_unchanged_traces(volume, &|cell| gaps.filled[cell].is_none())?;
        sink.commit(volume).map(|()| filled)
    }

    /// Fills the wanted traces of `cube`, which is what is [`known`] of the window of `region`. The others are marked.
    pub(super) fn restore(
        &self,
        brief: &Brief,
        region: &Region,
        mut cube: Array3<f32>,
        engines: &mut LastEngine,
        monitor: &Monitor,
    ) -> Result<Restored> {
        let Brief { segments, trend, wanted, mutes, .. } = brief;
        if !traces_of(wanted, region).iter().any(|&wanted| wanted) {
            cube.fill(f32::NAN);
            return Ok(Restored { cube, removed: Removed::default() });
        }
        let window = segments.window(region);
        if let Some(trend) = trend {
            trend.add_to(&window, &mut cube, -1.0);
        }
        let engine = engines.get(segments.window_sides(), |shape| self.prepare(shape))?;
        let mut cube = self.apply(engine, cube, monitor)?;
        if let Some(trend) = trend {
            trend.add_to(&window, &mut cube, 1.0);
        }
        keep_filled(&mut cube, traces_of(wanted, &window), traces_of(mutes, &window), window[2].start);
        Ok(Restored { cube, removed: Removed::default() })
    }
}

fn traces_of<'a, T>(all: &'a Array2<T>, [xs, ys, _]: &Region) -> ArrayView2<'a, T> {
    all.slice(s![xs.clone(), ys.clone()])
}

/// A region of `panel`, with the traces that are to be replaced marked too.
pub(super) fn known(
    panel: &Panel<'_>,
    brief: &Brief,
    source: &dyn Source,
    region: &Region,
) -> Result<Array3<f32>> {
    let mut cube = panel.read(source, region)?;
    for (mut trace, &wanted) in cube.rows_mut().into_iter().zip(traces_of(&brief.wanted, region)) {
        if wanted {
            trace.fill(f32::NAN);
        }
    }
    Ok(cube)
}

/// The mutes of the recorded traces, spread to the others.
fn mutes_of(
    segments: &Segments,
    read: impl Fn(&Region) -> Result<Array3<f32>> + Send,
    monitor: &Monitor,
) -> Result<Array2<LiveRange>> {
    let [nx, ny, _] = segments.shape;
    let mut mutes = Array2::<LiveRange>::default([nx, ny]);
    let add = |[xs, ys, times]: &Region, cube: Array3<f32>, _: &Monitor| {
        for (mutes, trace) in
            mutes.slice_mut(s![xs.clone(), ys.clone()]).iter_mut().zip(flat(&cube).chunks(times.len()))
        {
            mutes.add(times.start, trace);
        }
        Ok(())
    };
    pipeline(segments.regions(), monitor, read, add, |_, ()| Ok(()))?;
    spread_mutes(&mut mutes);
    Ok(mutes)
}
