//! Reads the positions in a volume's headers to find its [`Layout`], and gives the spacing of its panels.

use super::layout::Layout;
use super::spread::{Line, LineKind, Place, Spread};
use super::{Content, Panel, Panels, Volume};
use crate::array::pieces;
use crate::array::track::Joint;
use crate::formats::geometry::Meaning;
use crate::formats::header::{SU_D2, UNITS};
use crate::formats::label::Role;
use crate::formats::{Headers, Source};
use crate::parallel::InParallel;
use crate::runtime::passes::MIN_ITEMS;
use crate::runtime::{Monitor, Results};
use crate::{Result, Runtime};
use ndarray::Array2;
use std::collections::BTreeMap;
use std::ops::Range;

/// The metres in an international foot.
const FOOT: f64 = 0.3048;
/// The code of the binary header for feet.
const IN_FEET: i64 = 2;
/// An item of the pass has up to this many traces, or one line. Of a line, only the second number is looked at.
const ITEM_TRACES: usize = 1 << 13;
const MAX_LINE_TRACES: usize = 1 << 17;
/// The bytes that looking at a trace takes.
const TRACE_BYTES: u64 = 400;
/// A line of fewer traces than this may have no spread, and does not count against the others.
const SHORT_LINE: usize = 4;
/// The lines of a stack that are tried in turn for its spacing, as fractions of the way across it.
const STACK_LINES: [f64; 7] = [0.5, 0.25, 0.75, 0.125, 0.875, 0.0, 1.0];
/// Gathers of one receiver are preferred to shots if they are as long and this many times as dense, as those of nodes are.
const DENSER: f64 = 2.5;

/// The spreads of some lines, each with its line and its role, and the number of lines that are not short.
type Spreads = (Vec<((usize, u8), Spread)>, usize);

struct LineReader<'a> {
    volume: &'a Volume,
    headers: &'a Headers,
    content: &'a Content,
}

impl LineReader<'_> {
    /// Reads the places of the traces of some `lines` that run along `axis`.
    fn places(&self, axis: usize, lines: &Range<usize>) -> Result<Array2<Option<Place>>> {
        let along = 0..self.volume.shape()[axis].min(MAX_LINE_TRACES);
        let mut places = Array2::from_elem([lines.len(), along.len()], None);
        let block = if axis == 0 { [&along, lines] } else { [lines, &along] };
        self.volume.visit_headers(block, &mut |cell, header| {
            places[[cell[1 - axis] - lines.start, cell[axis]]] = Some(Place::of(header, self.headers));
        })?;
        Ok(places)
    }

    /// Returns the spreads of the `lines` whose `places` these are.
    fn spreads(
        &self,
        axis: usize,
        lines: Range<usize>,
        places: &Array2<Option<Place>>,
        kind: LineKind,
    ) -> Spreads {
        let of_panel = |(line, panel): (usize, Panel<'_>)| {
            let indices: Vec<usize> = panel.indices[axis].iter().flatten().copied().collect();
            let known = |(n, &index): (usize, &usize)| {
                let place = places.get([line - lines.start, index])?.as_ref()?;
                let role = self.content.label(if axis == 0 { [index, line] } else { [line, index] }).role;
                (role == panel.role || role == Role::Dead && !place.is_blank()).then_some((n, *place))
            };
            let known: Vec<(usize, Place)> = indices.iter().enumerate().filter_map(known).collect();
            let mut spread = Line(&known).spread(kind);
            for joint in spread.iter_mut().flat_map(|spread| &mut spread.joints) {
                *joint = Joint { from: indices[joint.from], to: indices[joint.to], ..*joint };
            }
            (spread.map(|spread| ((line, panel.role.to_byte()), spread)), known.len() >= SHORT_LINE)
        };
        let panels = lines
            .clone()
            .flat_map(|line| Panel::of_line(self.content, axis, line).map(move |panel| (line, panel)));
        let found = panels.collect::<Vec<_>>().into_iter().in_parallel().map(of_panel);
        let long_lines = found.iter().filter(|(_, is_long)| *is_long).count();
        (found.into_iter().filter_map(|(spread, _)| spread).collect(), long_lines)
    }

    /// Returns the spread of the first of a few lines along `axis` that has one.
    fn sample(&self, axis: usize, kind: LineKind) -> Result<Option<Spread>> {
        for fraction in STACK_LINES {
            let line = (fraction * (self.volume.shape()[1 - axis] - 1) as f64) as usize;
            let lines = line..line + 1;
            if let Some((_, spread)) =
                self.spreads(axis, lines.clone(), &self.places(axis, &lines)?, kind).0.pop()
            {
                return Ok(Some(spread));
            }
        }
        Ok(None)
    }

    /// Returns whether a file of records is better taken channel by channel: as gathers of one receiver, or as a section.
    fn is_turned(&self) -> Result<bool> {
        let [nx, ny, _] = self.volume.shape();
        let has_one_trace = |line| Panel::of_line(self.content, 1, line).all(|panel| panel.shape()[1] == 1);
        if ny <= 2 * self.content.components.len() && (0..nx).all(has_one_trace) {
            return Ok(nx > 1);
        }
        if nx < SHORT_LINE
            || !matches!(&self.headers.geometry.keys[..], [.., first, _] if first.meaning == Meaning::Record)
        {
            return Ok(false);
        }
        let is_sure = |spread: &Spread| spread.doubt.is_none() && spread.has_fixed_end();
        let Some(across) = self.sample(0, LineKind::Unknown)?.filter(is_sure) else { return Ok(false) };
        let has_few_channels = ny < SHORT_LINE * self.content.components.len();
        Ok(self
            .sample(1, LineKind::Gather)?
            .map_or(nx > ny, |along| has_few_channels || nx >= ny && along.step > DENSER * across.step))
    }

    /// Makes a pass over all lines along `axis`.
    fn all(&self, axis: usize, kind: LineKind, runtime: &Runtime) -> Result<Spreads> {
        let shape = self.volume.shape();
        let per_item = (ITEM_TRACES / shape[axis]).clamp(1, shape[1 - axis].div_ceil(MIN_ITEMS));
        let items: Vec<Range<usize>> = pieces(shape[1 - axis], per_item).collect();
        let read = |item: usize| self.places(axis, &items[item]);
        let work =
            |item: usize, places, _: &Monitor| Ok(self.spreads(axis, items[item].clone(), &places, kind));
        runtime.pass(
            items.len(),
            &runtime.monitor.part(0.0, 0.0),
            read,
            work,
            |parts: Results<'_, Spreads>| {
                let mut all = Spreads::default();
                for part in parts {
                    let (spreads, lines) = part?;
                    all.0.extend(spreads);
                    all.1 += lines;
                }
                Ok(all)
            },
        )
    }
}

impl Content {
    /// Finds how the traces lie. A stacked cube lies as its line numbers say, and is looked at only if the job `needs_spacing`.
    pub fn find_layout(&mut self, volume: &Volume, needs_spacing: bool, runtime: &Runtime) -> Result<()> {
        let Some(headers) = volume.headers()? else { return Ok(()) };
        let [nx, ny, _] = volume.shape();
        let is_prestack = volume.is_prestack()?;
        let is_stack = !is_prestack && nx > 1 && ny > 1;
        if is_stack && !needs_spacing {
            return Ok(());
        }
        let longest = if is_stack || headers.geometry.keys.len() < 3 { nx.max(ny) } else { ny };
        runtime.check_budget(TRACE_BYTES * longest.min(MAX_LINE_TRACES) as u64)?;
        let unit = if volume.is_in_feet()? { FOOT } else { 1.0 };
        let reader = LineReader { volume, headers, content: self };
        if is_stack {
            let (across, along) = runtime
                .once(|| Ok((reader.sample(0, LineKind::Stack)?, reader.sample(1, LineKind::Stack)?)))?;
            let along = along.map(|spread| ((0, Role::PLAIN), Spread { joints: Vec::new(), ..spread }));
            self.layout = Layout::new(false, along.into_iter().collect(), 0, unit);
            self.layout.across = across;
            return Ok(());
        }
        let is_turned = runtime.once(|| reader.is_turned())?;
        let kind =
            if headers.geometry.is_prestack() && !is_turned { LineKind::Gather } else { LineKind::Unknown };
        let (spreads, lines) = reader.all(usize::from(!is_turned), kind, runtime)?;
        let spreads: BTreeMap<_, _> = spreads
            .into_iter()
            .map(|((line, role), spread)| ((line, Role::from_byte(role)), spread))
            .collect();
        self.layout = Layout::new(is_turned, spreads, lines, unit);
        let key = headers.geometry.keys.iter().rev().nth(usize::from(!is_turned)).filter(|_| is_prestack);
        volume.used_headers().gather_key = self.layout.shared().or(key.map(|key| key.name()));
        Ok(())
    }
}

impl Volume {
    pub(crate) fn is_in_feet(&self) -> Result<bool> {
        let is_in_feet = |headers: &Headers| {
            !headers.dialect().su && UNITS.get(&headers.prefix, headers.records.order) == IN_FEET
        };
        Ok(self.headers()?.is_some_and(is_in_feet))
    }

    /// Returns SU's own step from trace to trace, if it has one.
    fn su_spacing(&self) -> Result<Option<f64>> {
        let Some(headers) = self.headers()?.filter(|headers| headers.dialect().su) else { return Ok(None) };
        Ok(Some(SU_D2.float(&self.first_header()?, headers.records.order).abs())
            .filter(|step| (1e-6..1e6).contains(step)))
    }

    /// Returns the metres between a panel's traces along each axis. Where that has no meaning it is infinite. The layout
    /// of its content must have been found.
    pub(crate) fn spacing(&self, panel: &Panel<'_>) -> Result<[f64; 2]> {
        let layout = &panel.content.layout;
        let mut spacing = [f64::INFINITY; 2];
        for axis in (0..2).filter(|&axis| panel.shape()[axis] > 1) {
            let is_along = axis == layout.axis();
            let spread =
                if is_along { layout.spread(panel.line(), panel.role) } else { layout.across.as_ref() };
            spacing[axis] = match (self.options.spacing, spread) {
                (Some(given), _) => given[axis],
                _ if !is_along && self.is_prestack()? => continue,
                (_, None) if is_along && let Some(step) = self.su_spacing()? => step,
                _ => {
                    let (step, warning) = layout.metres(spread)?;
                    self.warn_of(warning);
                    step
                }
            };
        }
        Ok(spacing)
    }

    /// Returns the [`Volume::spacing`] of all `panels`, and notes their median for the job's summary.
    pub(crate) fn spacings(&self, panels: Panels<'_>) -> Result<Vec<[f64; 2]>> {
        let spacings: Vec<[f64; 2]> =
            panels.iter().map(|panel| self.spacing(&panel)).collect::<Result<_>>()?;
        self.used_headers().spacing = [0, 1].map(|axis| {
            let mut steps: Vec<f64> =
                spacings.iter().map(|steps| steps[axis]).filter(|step| step.is_finite()).collect();
            steps.sort_by(f64::total_cmp);
            steps.get(steps.len() / 2).copied()
        });
        Ok(spacings)
    }
}
