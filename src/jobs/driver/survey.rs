//! What the driver knows of a volume before it changes it: its panels, their segments, and the census.

use super::LEARNING_END;
use super::needs::{Access, Needs};
use crate::array::{Region, cells, hull, overlap, whole};
use crate::formats::Source;
use crate::formats::label::Role;
use crate::parallel::{lock, thread_count};
use crate::runtime::Monitor;
use crate::streaming::Segments;
use crate::volume::{Census, Content, Panel, Panels, Sink, Staged};
use crate::wire::Wire;
use crate::{Backend, Error, Output, Result, Runtime, Volume};
use ndarray::Array3;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

/// Samples around a segment that are processed with it and then dropped, so that no seam shows.
const HALO: usize = 16;
/// The census keeps two flags for each trace.
const CENSUS_BYTES: u64 = 2;
/// A window of up to this many samples, as most gathers are, has too little work in each loop to share among threads.
const SMALL_WINDOW: u64 = 1 << 19;
/// A batch has so many small windows for each thread, which evens out their times.
const WINDOWS_PER_THREAD: usize = 4;
/// A batch takes this many bytes a sample while it is read and written: its input and two outputs, each twice over.
const BATCH_BYTES: u64 = 24;

/// How one panel is cut.
pub(crate) struct PanelPlan {
    /// The volume's lines from the panel's first to its last.
    lines: Range<usize>,
    corner: [usize; 2],
    role: Role,
    pub segments: Segments,
    /// The number of its first segment among those of all panels.
    first: usize,
}

/// How the budget is used.
pub(super) struct Cutting {
    plans: Vec<PanelPlan>,
    /// The bytes that are taken besides those of a window, and those of them that reading a .wpk file takes.
    held: u64,
    pub reading_bytes: u64,
}

/// Cuts every panel. A budget that is too small is refused with one that does for all of them. A job that takes whole
/// panels says whether one of some shape `fits` beside so many bytes.
pub(super) fn cut(
    needs: &Needs,
    volume: &Volume,
    content: &Content,
    fits: &dyn Fn([usize; 3], u64) -> Result<()>,
) -> Result<Cutting> {
    let panels = Panels::new(content, &volume.dims, needs.by_gather);
    let mut plans = Vec::new();
    for panel in panels.iter() {
        let segments = Segments { shape: panel.shape(), counts: [1; 3], halo: 0 };
        plans.push(PanelPlan {
            lines: hull(panel.indices[0].iter().flatten().map(|&x| x..x + 1)),
            corner: panel.corner(),
            role: panel.role,
            segments,
            first: 0,
        });
    }
    let [nx, ny, _] = volume.shape();
    let held = volume.memory_bytes()
        + content.memory_bytes()
        + (CENSUS_BYTES + needs.trace_bytes) * cells([nx, ny, 1])
        + 2 * size_of_val(&plans[..]) as u64;
    let shapes: BTreeSet<[usize; 3]> = plans.iter().map(|plan| plan.segments.shape).collect();
    // Workers may have different GPUs, and must all cut alike.
    let budget = match needs.access {
        Access::Windows { .. } => needs.runtime.once(|| needs.runtime.engine_budget())?,
        Access::WholePanels => needs.runtime.budget(),
    };
    let cut_one = |shape: [usize; 3], held: u64| match needs.access {
        Access::Windows { memory, prefers_whole_traces, .. } => {
            let cut =
                |axes: usize| Segments::within(shape, HALO, None, axes, budget, |sides| held + memory(sides));
            if prefers_whole_traces { cut(2).or_else(|_| cut(3)) } else { cut(3) }
        }
        Access::WholePanels => fits(shape, held).map(|()| Segments { shape, counts: [1; 3], halo: 0 }),
    };
    let (cuts, reading_bytes) = volume.plan_beside_reading(&needs.runtime, |reading| {
        let mut cuts = BTreeMap::new();
        let add = |&shape: &[usize; 3]| {
            cut_one(shape, held + reading).map(|segments| _ = cuts.insert(shape, segments))
        };
        largest_need(shapes.iter().map(add)).map(|()| cuts)
    })?;
    let mut first = 0;
    for plan in &mut plans {
        plan.segments = cuts[&plan.segments.shape];
        plan.first = first;
        first += plan.segments.len();
    }
    Ok(Cutting { plans, held: held + reading_bytes, reading_bytes })
}

/// Returns the failure that asks for the largest budget, or one that no budget mends.
fn largest_need(checks: impl Iterator<Item = Result<()>>) -> Result<()> {
    let need = |error: &Error| if let Error::OverBudget { needed, .. } = error { *needed } else { u64::MAX };
    checks.filter_map(Result::err).max_by_key(need).map_or(Ok(()), Err)
}

/// A volume that is ready to be worked on.
pub(crate) struct Survey<'a> {
    pub needs: &'a Needs,
    /// The job's runtime, for passes that may be cancelled and add nothing to the progress.
    pub runtime: Runtime,
    pub volume: &'a Volume,
    pub(super) source: &'a Staged,
    pub content: &'a Content,
    pub census: Census,
    pub plans: Vec<PanelPlan>,
    /// The bytes of the budget that are taken besides those of a window.
    pub(super) held: u64,
    /// Where scratch files go.
    pub folder: &'a Path,
    /// The panel that was asked for last, with its number. Finding a cube's takes a look at every trace.
    last_panel: Mutex<Option<(usize, Arc<Panel<'a>>)>>,
}

impl<'a> Survey<'a> {
    pub(super) fn new(
        needs: &'a Needs,
        source: &'a Staged,
        content: &'a Content,
        census: Census,
        Cutting { plans, held, .. }: Cutting,
        folder: &'a Path,
    ) -> Self {
        let mut runtime = needs.runtime.clone();
        runtime.monitor = runtime.monitor.part(LEARNING_END, LEARNING_END);
        Self {
            needs,
            runtime,
            volume: &source.volume,
            source,
            content,
            census,
            plans,
            held,
            folder,
            last_panel: Mutex::default(),
        }
    }

    pub fn panels(&self) -> Panels<'a> {
        Panels::new(self.content, &self.volume.dims, self.needs.by_gather)
    }

    pub fn panel(&self, number: usize) -> Arc<Panel<'a>> {
        let last = &mut *lock(&self.last_panel);
        if let Some((_, panel)) = last.as_ref().filter(|(known, _)| *known == number) {
            return panel.clone();
        }
        let PanelPlan { corner, role, .. } = &self.plans[number];
        let panel = self.panels().at(*corner, *role).expect("a plan is of a panel");
        last.insert((number, Arc::new(panel))).1.clone()
    }

    /// Rules out, without finding the panel, that it has any of these `lines` of the volume.
    pub(super) fn may_hold_lines(&self, panel: usize, lines: &Range<usize>) -> bool {
        !overlap(&self.plans[panel].lines, lines).is_empty()
    }

    /// Returns the number of segments in all panels.
    pub fn segment_count(&self) -> usize {
        self.plans.last().map_or(0, |plan| plan.first + plan.segments.len())
    }

    /// Returns how many segments are worked on at once. Small ones each get a thread, if the budget allows that.
    pub(super) fn batch_len(&self) -> Result<usize> {
        let Access::Windows { memory, .. } = self.needs.access else { return Ok(1) };
        let threads = thread_count();
        let len = threads * WINDOWS_PER_THREAD;
        let fits = |plan: &PanelPlan| {
            let shape = plan.segments.shape;
            let need = self.held + threads as u64 * memory(shape) + len as u64 * BATCH_BYTES * cells(shape);
            plan.segments.len() == 1 && cells(shape) <= SMALL_WINDOW && need <= self.runtime.budget()
        };
        let is_batched = self.plans.len() >= threads && self.plans.iter().all(fits);
        Ok(if is_batched && self.runtime.chosen_adapter()?.backend == Backend::Cpu { len } else { 1 })
    }

    /// Returns the number of the panel that segment `k` lies in, and the segment's region there.
    pub fn segment(&self, k: usize) -> (usize, Region) {
        let number = self.plans.partition_point(|plan| plan.first <= k) - 1;
        (number, self.plans[number].segments.region(k - self.plans[number].first))
    }

    /// Reads `region` of a panel, marked as the job needs it.
    pub fn read(&self, panel: usize, region: &Region) -> Result<Array3<f32>> {
        let keeps_nulls = matches!(self.needs.access, Access::Windows { keeps_nulls: true, .. });
        self.panel(panel).read_marked(self.source, region, keeps_nulls)
    }

    /// Runs a pass over the panels that have several segments. `summarise` gets each segment's panel, region and
    /// samples, and `merge` the results with those panels and regions.
    pub fn pass_over_cut_panels<R: Wire + Send, M: Wire + Send>(
        &self,
        monitor: &Monitor,
        summarise: impl Fn(usize, &Region, Array3<f32>) -> R,
        merge: impl FnOnce(&mut dyn Iterator<Item = Result<(usize, Region, R)>>) -> Result<M> + Send,
    ) -> Result<M> {
        let cut = self.plans.iter().filter(|plan| plan.segments.len() > 1);
        let segments: Vec<usize> =
            cut.flat_map(|plan| plan.first..plan.first + plan.segments.len()).collect();
        let read = |n: usize| {
            let (panel, region) = self.segment(segments[n]);
            self.read(panel, &region)
        };
        let work = |n: usize, cube, _: &Monitor| {
            let (panel, region) = self.segment(segments[n]);
            Ok(summarise(panel, &region, cube))
        };
        self.runtime.pass(segments.len(), monitor, read, work, |results| {
            let places = segments.iter().map(|&k| self.segment(k));
            merge(&mut places.zip(results).map(|((panel, region), result)| Ok((panel, region, result?))))
        })
    }

    /// Starts an output that has the volume's own traces. With `signed`, it can hold negative samples.
    pub fn start_output(&self, output: &Output, signed: bool) -> Result<Sink<'a>> {
        output.start_like(self.volume, &whole(self.source.shape()), signed, &self.runtime)
    }
}
