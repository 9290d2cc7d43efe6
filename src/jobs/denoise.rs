//! Denoising of files, through overlapping segments.

use super::crew::{Brief, Briefing, Crew, Restored};
use super::panels::{HALO, LastEngine, Reason, change_within, check_all, explain, trend_of, underlay};
use crate::array::{Comparison, Region, cells, whole};
use crate::error::require;
use crate::formats::Source;
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::sparse::Removed;
use crate::streaming::Segments;
use crate::volume::{Content, Panel, Panels, Positions, Sink};
use crate::{Denoiser, Denoising, Mute, Output, Remedy, Result, Volume};
use ndarray::Array3;
use std::borrow::Cow;

/// The share of the work that reading the volume once takes.
const READING: f64 = 0.01;

/// What a panel is read from and written to.
struct Files<'a> {
    source: &'a dyn Source,
    under: &'a dyn Source,
    result: &'a Sink,
    removed: Option<&'a Sink>,
}

/// What is known of a volume before its samples are read.
struct Outline {
    /// The memory that the job holds besides its segments.
    held: u64,
    /// The seconds between samples and the traces' positions, for a mute by velocity.
    units: Option<(f64, Positions)>,
}

impl Denoiser {
    /// Denoises `volume` into `output`, and writes what was taken out to `removed`. Returns the
    /// result against the input, on the samples that are data. The others stay as they are.
    pub fn run_file(&self, volume: &Volume, output: &Output, removed: Option<&Output>) -> Result<Comparison> {
        Ok(self.run_file_with_report(volume, output, removed)?.change)
    }

    /// [`Denoiser::run_file`], with the noise that was found and a measure of leakage.
    pub fn run_file_with_report(
        &self,
        volume: &Volume,
        output: &Output,
        removed: Option<&Output>,
    ) -> Result<Denoising> {
        self.write_file(volume, output, removed, &mut Crew::Alone)
    }

    /// Checks the job, and reads the headers.
    fn outline(
        &self,
        volume: &Volume,
        output: &Output,
        removed: Option<&Output>,
    ) -> Result<(Content, Outline)> {
        let shape @ [nx, ny, _] = volume.shape();
        require(
            !removed.is_some_and(|removed| removed.is_same_file(output)),
            "the result and the removed part need different files",
        )?;
        self.check()?;
        let content = Content::of(volume, &self.runtime)?;
        let has_velocity = self.mutes.iter().any(Mute::has_velocity);
        let held = volume.memory_bytes()
            + content.memory_bytes()
            + cells([nx, ny, 2])
            + u64::from(has_velocity) * Positions::memory(shape);
        check_all(Panels::new(&content, &volume.dims, volume.options.gathers), |shape| {
            self.cut(shape, held)
        })?;
        let units = if has_velocity {
            Some((volume.seconds("a velocity")?, Positions::of(volume, &self.runtime)?))
        } else {
            None
        };
        Ok((content, Outline { held, units }))
    }

    fn cut(&self, shape: [usize; 3], held: u64) -> Result<Segments> {
        Segments::within(shape, HALO, None, self.runtime.engine_budget()?, |sides| held + Self::memory(sides))
    }

    fn brief(
        &self,
        panel: &Panel<'_>,
        outline: &Outline,
        source: &dyn Source,
        monitor: &Monitor,
    ) -> Result<Brief> {
        let mut brief = Brief::new(panel, self.cut(panel.shape(), outline.held)?);
        if let Some((seconds, positions)) = &outline.units {
            let [dx, dy] = positions.spacing(panel)?;
            brief.steps = Some([dx, dy, *seconds]);
        }
        brief.trend = trend_of(&brief.segments, |region| panel.read(source, region), monitor)?;
        Ok(brief)
    }

    /// Plans the job for workers, and writes nothing.
    pub(super) fn briefing(
        &self,
        volume: &Volume,
        output: &Output,
        removed: Option<&Output>,
    ) -> Result<Briefing> {
        removed.map(|removed| removed.kind(&[volume], false)).transpose()?;
        let runtime = &self.runtime;
        let (mut content, outline) = self.outline(volume, output, removed)?;
        let source = volume.staged(output.folder(), runtime)?;
        let energy = content.census(&source, self.null, runtime, &runtime.monitor)?.energy;
        let panels = Panels::new(&content, &volume.dims, volume.options.gathers);
        let brief = |panel| self.brief(&panel, &outline, &source, &runtime.monitor);
        let briefs = panels.iter().map(brief).collect::<Result<_>>()?;
        Ok(Briefing { content, dims: volume.dims(), energy, briefs })
    }

    pub(super) fn write_file(
        &self,
        volume: &Volume,
        output: &Output,
        removed: Option<&Output>,
        crew: &mut Crew<'_>,
    ) -> Result<Denoising> {
        let runtime = &self.runtime;
        let monitor = &runtime.monitor;
        let (mut content, outline) = self.outline(volume, output, removed)?;
        let start = |output: &Output, signed: bool| {
            output.start_like(volume, &whole(volume.shape()), signed, &monitor.part(0.0, 0.0))
        };
        let sink = start(output, false)?;
        let removed = removed.map(|removed| start(removed, true)).transpose()?;
        let source = volume.staged(output.folder(), runtime)?;
        let census = content.census(&source, self.null, runtime, &monitor.part(0.0, READING))?;
        crew.check(&census)?;
        let panels = Panels::new(&content, &volume.dims, volume.options.gathers);
        let files = Files {
            source: &source,
            under: underlay(panels, &source, &sink, runtime)?,
            result: &sink,
            removed: removed.as_ref(),
        };

        let mut change = Comparison::default();
        let mut taken = Removed::default();
        let mut engines = LastEngine::default();
        let mut has_muted = false;
        for (number, (panel, [from, to])) in panels.with_progress_ranges().enumerate() {
            let monitor = monitor.part(READING, 1.0).part(from, to);
            let brief = crew.brief(number, &panel, || {
                self.brief(&panel, &outline, &source, &monitor.part(0.0, READING))
            })?;
            if !self.mutes.is_empty() {
                let sides = brief.segments.window_sides();
                let engine = engines.get(sides, |shape| self.prepare(shape))?;
                has_muted |= self.muted(engine, sides, brief.steps).contains(&true);
            }
            let restore = |region: &Region, input: &Array3<f32>, monitor: &Monitor| {
                crew.next_segment(|| self.restore(&brief, region, input, &mut engines, monitor))
            };
            let (own_change, own_taken) =
                files.run_panel(&panel, &brief.segments, restore, &monitor.part(READING, 1.0))?;
            change = change.and(own_change);
            taken = taken.and(own_taken);
        }
        if !self.mutes.is_empty() && !has_muted {
            volume.warn(
                "no box has its centre within the ranges of a mute, so nothing was muted; widen the ranges"
                    .into(),
            );
        }
        explain(
            volume,
            &census,
            &change,
            [most_reason(volume)?, ("the data shows no random noise, or the strength is 0", &[])],
        )?;
        sink.copy_unchanged_traces(volume, &|cell| !census.live[cell])?;
        if let Some(removed) = removed {
            removed.commit(volume)?;
        }
        sink.commit(volume).map(|()| Denoising::new(change, &taken))
    }

    /// Denoises `input`, which is the window of `region`.
    pub(super) fn restore(
        &self,
        brief: &Brief,
        region: &Region,
        input: &Array3<f32>,
        engines: &mut LastEngine,
        monitor: &Monitor,
    ) -> Result<Restored> {
        let Brief { segments, trend, steps, .. } = brief;
        let engine = engines.get(segments.window_sides(), |shape| self.prepare(shape))?;
        let window = segments.window(region);
        let mut rest = Cow::Borrowed(input);
        if let Some(trend) = trend {
            trend.add_to(&window, rest.to_mut(), -1.0);
        }
        let (mut cube, removed) = self.apply(engine, &rest, *steps, monitor)?;
        // The trend lies beneath the low-pass box, and goes with it.
        if let Some(trend) =
            trend.as_ref().filter(|_| !self.muted(engine, segments.window_sides(), *steps)[0])
        {
            trend.add_to(&window, &mut cube, 1.0);
        }
        Ok(Restored { cube, removed })
    }
}

impl Files<'_> {
    fn run_panel(
        &self,
        panel: &Panel<'_>,
        segments: &Segments,
        mut restore: impl FnMut(&Region, &Array3<f32>, &Monitor) -> Result<Restored>,
        monitor: &Monitor,
    ) -> Result<(Comparison, Removed)> {
        let mut taken = Removed::default();
        let denoise = |region: &Region, input: Array3<f32>, monitor: &Monitor| {
            let Restored { cube, removed } = restore(region, &input, monitor)?;
            taken = taken.and(removed);
            Ok([cube, input])
        };
        let mut change = Comparison::default();
        let write = |region: &Region, [result, input]: [Array3<f32>; 2]| {
            let window = segments.window(region);
            change = change.and(change_within([&input, &result], region, &window));
            if let Some(removed) = self.removed {
                let difference = &input - &result;
                panel.write(&removed.file, &removed.file, [region, &window], difference, None)?;
            }
            panel.write(&self.result.file, self.under, [region, &window], result, Some(&input))
        };
        let read = |region: &Region| panel.read(self.source, &segments.window(region));
        pipeline(segments.regions(), monitor, read, denoise, write)?;
        Ok((change, taken))
    }
}

/// The likeliest reason why most of a volume would be taken for noise.
fn most_reason(volume: &Volume) -> Result<Reason> {
    Ok(match volume.headers()?.map(|headers| &headers.geometry) {
        Some(geometry) if geometry.keys.len() < 2 => (
            "the traces were read as one line, and events may not continue along it; if they make a cube,",
            &[Remedy::Shape, Remedy::LineBytes],
        ),
        Some(geometry)
            if geometry.is_prestack() && !geometry.grid().contains(&1) && !volume.options.gathers =>
        {
            (
                "the gathers were taken as one cube, and events may not continue from one to the next;",
                &[Remedy::Gathers],
            )
        }
        _ => (
            "that much does not continue from trace to trace, or lies in a mute;",
            &[Remedy::ViewRemoved, Remedy::LowerStrength],
        ),
    })
}
