//! Who works on the segments of a job on panels, and what they need to know besides the samples.

use crate::array::outline::LiveRange;
use crate::array::{cells, flat};
use crate::codec::bytes::{Reader, Writer};
use crate::error::require;
use crate::formats::label::Role;
use crate::sparse::{Removed, SampleSpacing};
use crate::streaming::Segments;
use crate::streaming::trend::Trend;
use crate::volume::{Census, Content, Panel};
use crate::{Error, Result};
use ndarray::{Array2, Array3};
use std::ops::RangeInclusive;

/// Sums in another order differ by far less than this share.
const ROUNDING: f64 = 1e-9;
const ANY: RangeInclusive<usize> = 0..=u32::MAX as usize;

pub(super) const OTHER_VOLUME: &str =
    "the input is not the one that the job was planned for; run the job again";

/// What the segments of one panel share.
#[derive(Clone)]
pub(super) struct Brief {
    /// The panel's first line in the volume, and its role.
    pub panel: (usize, Role),
    pub segments: Segments,
    pub trend: Option<Trend>,
    /// For a mute by velocity.
    pub steps: Option<SampleSpacing>,
    /// The traces that interpolation fills, and the mutes that they take. Both are empty for denoising.
    pub wanted: Array2<bool>,
    pub mutes: Array2<LiveRange>,
}

/// All that a worker needs of the passes over the whole volume.
pub(super) struct Briefing {
    pub content: Content,
    /// Of the volume that is worked on, which may be on a finer grid than the input.
    pub dims: Vec<usize>,
    /// Of its live samples. It tells whether the input has changed.
    pub energy: f64,
    pub briefs: Vec<Brief>,
}

/// A segment's window when its work is done.
pub(super) struct Restored {
    pub cube: Array3<f32>,
    pub removed: Removed,
}

/// Where a job that writes its output gets the briefs and the segments from.
pub(super) enum Crew<'a> {
    /// It makes them itself.
    Alone,
    /// They are made already, and come in the order that it would make them in.
    Workers { briefing: &'a Briefing, segments: &'a mut dyn Iterator<Item = Result<Restored>> },
}

impl Crew<'_> {
    /// Fails if workers have seen other samples than this `census`.
    pub fn check(&self, census: &Census) -> Result<()> {
        let Self::Workers { briefing, .. } = self else { return Ok(()) };
        require((briefing.energy - census.energy).abs() <= ROUNDING * census.energy, OTHER_VOLUME)
    }

    /// The brief of `panel`, which has this `number`.
    pub fn brief(
        &self,
        number: usize,
        panel: &Panel<'_>,
        make: impl FnOnce() -> Result<Brief>,
    ) -> Result<Brief> {
        let Self::Workers { briefing, .. } = self else { return make() };
        let brief = briefing.briefs.get(number).filter(|brief| brief.segments.shape == panel.shape());
        brief.cloned().ok_or_else(other_volume)
    }

    pub fn next_segment(&mut self, make: impl FnOnce() -> Result<Restored>) -> Result<Restored> {
        match self {
            Self::Alone => make(),
            Self::Workers { segments, .. } => segments.next().unwrap_or_else(|| Err(other_volume())),
        }
    }
}

fn other_volume() -> Error {
    Error::InvalidArgument(OTHER_VOLUME.into())
}

fn write_cube(writer: &mut Writer, cube: &Array3<f32>) {
    writer.numbers(cube.shape()).raw(bytemuck::cast_slice(flat(cube)));
}

fn read_cube(reader: &mut Reader<'_>) -> Result<Array3<f32>> {
    let shape = reader.numbers(ANY)?;
    let bytes = reader.raw(cells(shape).saturating_mul(4) as usize)?;
    Array3::from_shape_vec(shape, bytemuck::pod_collect_to_vec(bytes)).map_err(|_| other_volume())
}

impl Restored {
    pub fn write(&self, writer: &mut Writer) {
        write_cube(writer.doubles(&self.removed.to_numbers()), &self.cube);
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { removed: Removed::from_numbers(&reader.doubles()?), cube: read_cube(reader)? })
    }
}

impl Brief {
    /// With no trend and nothing to fill.
    pub fn new(panel: &Panel<'_>, segments: Segments) -> Self {
        Self {
            panel: (panel.rows[0], panel.role),
            segments,
            trend: None,
            steps: None,
            wanted: Array2::default([0; 2]),
            mutes: Array2::default([0; 2]),
        }
    }

    fn write(&self, writer: &mut Writer) {
        let Segments { shape, counts, halo } = self.segments;
        writer.number(self.panel.0).raw(&[self.panel.1.to_byte()]);
        writer.numbers(&shape).numbers(&counts).number(halo);
        writer.number(self.trend.is_some().into());
        if let Some(trend) = &self.trend {
            write_cube(writer.numbers(&trend.spacing), &trend.values);
        }
        writer.blob(bytemuck::cast_slice(self.steps.as_slice()));
        writer.numbers(self.wanted.shape());
        for (&wanted, mutes) in self.wanted.iter().zip(&self.mutes) {
            writer.numbers(&[wanted.into(), mutes.start as usize, mutes.end as usize]);
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let panel = (reader.number(ANY)?, Role::from_byte(reader.byte()?));
        let segments =
            Segments { shape: reader.numbers(ANY)?, counts: reader.numbers(ANY)?, halo: reader.number(ANY)? };
        let trend = match reader.number(0..=1)? {
            0 => None,
            _ => Some(Trend { spacing: reader.numbers(ANY)?, values: read_cube(reader)? }),
        };
        let steps = bytemuck::try_pod_read_unaligned(reader.blob()?).ok();
        let grid = [reader.number(ANY)?, reader.number(ANY)?];
        let mut wanted = Array2::default(grid);
        let mut mutes = Array2::default(grid);
        for (wanted, mutes) in wanted.iter_mut().zip(&mut mutes) {
            let [is_wanted, start, end] = reader.numbers(ANY)?;
            *wanted = is_wanted == 1;
            *mutes = LiveRange { start: start as u32, end: end as u32 };
        }
        Ok(Self { panel, segments, trend, steps, wanted, mutes })
    }
}

impl Briefing {
    pub fn segments(&self) -> usize {
        self.briefs.iter().map(|brief| brief.segments.len()).sum()
    }

    /// The brief of segment `k` of the whole job, and that segment's number in its panel.
    pub fn find(&self, mut k: usize) -> Result<(&Brief, usize)> {
        for brief in &self.briefs {
            if k < brief.segments.len() {
                return Ok((brief, k));
            }
            k -= brief.segments.len();
        }
        Err(other_volume())
    }

    pub fn write(&self, writer: &mut Writer) {
        self.content.write(writer);
        writer.number(self.dims.len()).numbers(&self.dims).double(self.energy).number(self.briefs.len());
        for brief in &self.briefs {
            brief.write(writer);
        }
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            content: Content::read(reader)?,
            dims: (0..reader.count()?).map(|_| reader.number(ANY)).collect::<Result<_>>()?,
            energy: reader.double()?,
            briefs: (0..reader.count()?).map(|_| Brief::read(reader)).collect::<Result<_>>()?,
        })
    }
}
