//! Has a job change every segment, and writes the results.

use super::PanelJob;
use super::change::Change;
use super::needs::{Access, Totals};
use super::survey::Survey;
use super::window::{Piece, Window};
use crate::Result;
use crate::array::shift::REACH;
use crate::array::{Region, common, cropped, flat, pieces, relative, sides};
use crate::formats::Source;
use crate::formats::disk::Disk;
use crate::formats::traces::{RecordLayout, TraceFile};
use crate::parallel::{InParallel, lock, on_one_thread};
use crate::runtime::cluster::{Cluster, StoredBytes};
use crate::runtime::{Monitor, pipeline};
use crate::volume::{PartSizes, Sink, SinkPart, write_sinks};
use crate::wire::wire_struct;
use ndarray::Array3;
use std::ops::Range;
use std::sync::Mutex;

/// On a cluster, the fraction of the progress at which the work ends and the writing starts.
const WORK_END: f64 = 0.9;

/// Runs a job on one segment after another.
struct Worker<'a, 'b, J: PanelJob> {
    job: &'b J,
    survey: &'b Survey<'a>,
    writes_removed: bool,
    /// The engine of the last window, with its sides. Gathers of one shape share it.
    engine: Option<([usize; 3], J::Engine)>,
}

/// Reads the window of segment `k`, unless the job does that itself.
fn read_window(survey: &Survey<'_>, k: usize) -> Result<Array3<f32>> {
    let (number, region) = survey.segment(k);
    match survey.needs.access {
        Access::Windows { .. } => survey.read(number, &survey.plans[number].segments.window(&region)),
        Access::WholePanels => Ok(Array3::default([0; 3])),
    }
}

impl<'a, 'b, J: PanelJob> Worker<'a, 'b, J> {
    fn new(job: &'b J, survey: &'b Survey<'a>, output_count: usize) -> Self {
        Self { job, survey, writes_removed: output_count > 1, engine: None }
    }

    /// Changes the `samples` of the window of segment `k`, and gives `emit` the pieces of the result.
    fn change(
        &mut self,
        k: usize,
        samples: Array3<f32>,
        emit: &(dyn Fn(Piece) -> Result<()> + Sync),
        monitor: &Monitor,
    ) -> Result<(Change, J::Report)> {
        let Self { job, survey, writes_removed, .. } = *self;
        let (number, region) = survey.segment(k);
        let extent = survey.plans[number].segments.window(&region);
        // The old engine is dropped first, as the budget holds only one.
        let engine = match self.engine.take().filter(|(known, _)| *known == sides(&extent)) {
            Some((_, engine)) => engine,
            None => job.engine(sides(&extent), survey.held)?,
        };
        let (_, engine) = self.engine.insert((sides(&extent), engine));
        let panel = survey.panel(number);
        let mut window =
            Window { survey, panel, number, region, extent, writes_removed, change: Change::default(), emit };
        let report = job.change(engine, &mut window, samples, monitor)?;
        Ok((window.change, report))
    }
}

fn add<J: PanelJob>(totals: Totals<J::Report>, (change, report): (Change, J::Report)) -> Totals<J::Report> {
    Totals { change: totals.change.and(change), report: J::join(totals.report, report) }
}

/// Fills the `sinks`: that of the result, and that of what is removed if there is one.
pub(super) fn work_and_write<J: PanelJob>(
    job: &J,
    survey: &Survey<'_>,
    sinks: &[&Sink<'_>],
    monitor: &Monitor,
) -> Result<Totals<J::Report>> {
    let runtime = &survey.runtime;
    // This looks at every trace, so it is not asked again for each part.
    let is_copy = !survey.panels().cover_all();
    let write_outputs = |fill: &mut dyn FnMut(&Outputs<'_, '_>, &Monitor) -> Result<()>,
                         monitor: &Monitor| {
        // Half of what a window may take is ample for the pieces that are on their way.
        let sizes = PartSizes { held: survey.held.midpoint(runtime.budget()), min_lines: 0 };
        write_sinks(sinks, sizes, runtime, monitor, |parts, monitor| {
            fill(&Outputs::start(survey, parts, is_copy)?, monitor)?;
            parts[0].copy_unchanged_traces(&|cell| job.leaves_alone(survey, cell))
        })
    };
    let Some(cluster) = runtime.cluster() else {
        let mut totals = Totals::default();
        write_outputs(
            &mut |outputs, monitor| work_into(job, survey, outputs, monitor).map(|all| totals = all),
            monitor,
        )?;
        return Ok(totals);
    };

    // A part of the output needs many segments, and a segment lies in many parts. So the results wait in scratch space.
    let mut worker = Worker::new(job, survey, sinks.len());
    let work = |k, samples, monitor: &Monitor| {
        let stored = Mutex::new(Vec::new());
        let emit = |piece| StoredPiece::store(piece, cluster).map(|piece| lock(&stored).push(piece));
        let done = worker.change(k, samples, &emit, monitor)?;
        Ok((done, std::mem::take(&mut *lock(&stored))))
    };
    let read = |k| read_window(survey, k);
    let ((change, report), pieces) =
        runtime.pass(survey.segment_count(), &monitor.part(0.0, WORK_END), read, work, |results| {
            let mut totals = Totals::default();
            let mut pieces = Vec::new();
            for result in results {
                let (done, stored) = result?;
                totals = add::<J>(totals, done);
                pieces.extend(stored);
            }
            Ok(((totals.change, totals.report), pieces))
        })?;
    drop(worker);
    write_outputs(
        &mut |outputs, _| pieces.iter().try_for_each(|piece| piece.write(outputs, cluster)),
        &monitor.part(WORK_END, 1.0),
    )?;
    Ok(Totals { change, report })
}

/// Changes every segment on this machine, and writes each batch of them while the next is worked on.
fn work_into<J: PanelJob>(
    job: &J,
    survey: &Survey<'_>,
    outputs: &Outputs<'_, '_>,
    monitor: &Monitor,
) -> Result<Totals<J::Report>> {
    let batch_len = survey.batch_len()?;
    let idle = Mutex::new(Vec::new());
    let change = |k: usize, samples, monitor: &Monitor| {
        let finished = Mutex::new(Vec::new());
        // The blocks of a whole panel would not all fit in memory.
        let emit = |piece| match survey.needs.access {
            Access::Windows { .. } => {
                lock(&finished).push(piece);
                Ok(())
            }
            Access::WholePanels => outputs.write(piece),
        };
        let mut worker = lock(&idle).pop().unwrap_or_else(|| Worker::new(job, survey, outputs.parts.len()));
        let done = worker.change(k, samples, &emit, monitor)?;
        lock(&idle).push(worker);
        Ok((done, std::mem::take(&mut *lock(&finished))))
    };
    let read = |batch: &Range<usize>| batch.clone().map(|k| read_window(survey, k)).collect();
    let work = |batch: &Range<usize>, windows: Vec<Array3<f32>>, monitor: &Monitor| {
        let windows = batch.clone().zip(windows);
        if batch.len() == 1 {
            return windows.map(|(k, samples)| change(k, samples, monitor)).collect();
        }
        let alone = |(k, samples)| on_one_thread(|| change(k, samples, &Monitor::default()));
        windows.in_parallel().one_at_a_time().try_map(alone)
    };
    let mut totals = Totals::default();
    let write = |_: &Range<usize>, results: Vec<(_, Vec<Piece>)>| {
        results.into_iter().try_for_each(|(done, pieces)| {
            totals = add::<J>(std::mem::take(&mut totals), done);
            pieces.into_iter().try_for_each(|piece| outputs.write(piece))
        })
    };
    let batches: Vec<_> = pieces(survey.segment_count(), batch_len).collect();
    pipeline(batches.into_iter(), monitor, read, work, write)?;
    Ok(totals)
}

/// A part of each output, ready for the results.
struct Outputs<'a, 'b> {
    survey: &'b Survey<'a>,
    parts: &'b [SinkPart<'b>],
    /// The block of the volume that each part lies in.
    regions: Vec<Region>,
    /// Whether the result starts as a copy of the input, since the panels do not cover all of it.
    is_copy: bool,
}

impl<'a, 'b> Outputs<'a, 'b> {
    fn start(survey: &'b Survey<'a>, parts: &'b [SinkPart<'b>], is_copy: bool) -> Result<Self> {
        let regions: Vec<Region> = parts.iter().map(SinkPart::region).collect();
        if is_copy && !sides(&regions[0]).contains(&0) {
            survey.source.copy_to(&regions[0], &parts[0].file, &survey.runtime)?;
        }
        Ok(Self { survey, parts, regions, is_copy })
    }

    fn write(&self, Piece { panel, region, extent, cubes, is_change }: Piece) -> Result<()> {
        let write = |(output, cube)| self.write_to(output, panel, [&region, &extent], cube, is_change);
        cubes.into_iter().enumerate().try_for_each(write)
    }

    /// Writes `region` of a cube that covers `extent` of a panel. Marked samples of the result keep their input.
    fn write_to(
        &self,
        output: usize,
        panel: usize,
        blocks: [&Region; 2],
        cube: Array3<f32>,
        is_change: bool,
    ) -> Result<()> {
        let file = &self.parts[output].file;
        let is_result = output == 0;
        let under: &dyn Source = if is_result && !self.is_copy { self.survey.source } else { file };
        self.survey.panel(panel).write(file, under, blocks, cube, is_change && is_result)
    }
}

/// A [`Piece`] whose cubes lie in a cluster's folder.
struct StoredPiece {
    panel: usize,
    region: Region,
    extent: Region,
    cubes: Vec<StoredBytes>,
    is_change: bool,
}
wire_struct!(StoredPiece { panel, region, extent, cubes, is_change });

impl StoredPiece {
    /// Stores `piece` without its halo, but for the samples that shifting a trace in time reaches.
    fn store(Piece { panel, region, extent, cubes, is_change }: Piece, cluster: &Cluster) -> Result<Self> {
        let [xs, ys, times] = region.clone();
        let kept = common(&[xs, ys, times.start.saturating_sub(REACH)..times.end + REACH], &extent);
        let store = |cube| {
            let samples = flat(&cropped(cube, &relative(&kept, &extent)))
                .iter()
                .flat_map(|sample| sample.to_le_bytes())
                .collect::<Vec<u8>>();
            cluster.store(&samples)
        };
        let cubes = cubes.into_iter().map(store).collect::<Result<_>>()?;
        Ok(Self { panel, region, extent: kept, cubes, is_change })
    }

    /// Writes those of its traces that `outputs` may hold, and reads no others.
    fn write(&self, outputs: &Outputs<'_, '_>, cluster: &Cluster) -> Result<()> {
        for (output, (stored, wanted)) in self.cubes.iter().zip(&outputs.regions).enumerate() {
            if !outputs.survey.may_hold_lines(self.panel, &wanted[0]) {
                continue;
            }
            let region = common(&self.region, &outputs.survey.panel(self.panel).within(wanted));
            if sides(&region).contains(&0) {
                continue;
            }
            let extent = [region[0].clone(), region[1].clone(), self.extent[2].clone()];
            let shape = sides(&self.extent);
            let disk = Disk::open(&cluster.path_of(stored), false)?;
            let cube = TraceFile::dense(disk, stored.start, RecordLayout::plain(shape[2]), shape)
                .read(&relative(&extent, &self.extent))?;
            outputs.write_to(output, self.panel, [&region, &extent], cube, self.is_change)?;
        }
        Ok(())
    }
}
