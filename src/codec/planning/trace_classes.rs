//! What the encoder knows of a volume's traces: their null values, and which of them are coded together.

use crate::Result;
use crate::array::live::{live_energy, live_span};
use crate::array::{Region, flat, sides};
use crate::codec::Target;
use crate::codec::bytes::{Reader, Writer, validate};
use crate::codec::format::group::{Group, GroupMember, MAX_EXPONENT, MAX_GROWTH};
use ndarray::{Array2, Array3, s};

#[derive(Clone, Copy, Default)]
pub(crate) struct TraceTag {
    /// The trace's component, from 0. The class after the last component holds the non-seismic traces.
    pub class: u8,
    /// Two to this power turns the trace's samples into amplitudes.
    pub exponent: i8,
    /// The sample of the common time axis at which the trace starts.
    pub shift: u32,
}

/// The bytes of a [`TraceTag`].
const TAG_LEN: usize = 6;

#[derive(Clone, Default)]
pub(crate) struct TraceClasses {
    pub nulls: Vec<f32>,
    /// The number of components, and each cell's tag. It is `None` if all traces can be coded as one cube.
    pub tags: Option<(u8, Array2<TraceTag>)>,
}

impl TraceClasses {
    /// Returns the number of classes. Each has a goal of its own in every segment.
    pub(super) fn class_count(&self) -> usize {
        self.tags.as_ref().map_or(1, |(components, _)| usize::from(*components) + 1)
    }

    pub(super) fn is_non_seismic(&self, class: usize) -> bool {
        self.tags.as_ref().is_some_and(|(components, _)| class == usize::from(*components))
    }

    pub(super) fn class_of(&self, cell: [usize; 2]) -> usize {
        self.tags.as_ref().map_or(0, |(_, tags)| tags[cell].class.into())
    }

    /// Returns the factor on the trace at `cell` when its error is measured, or `None` for a non-seismic trace.
    pub(super) fn gain(&self, cell: [usize; 2], target: Target) -> Option<f64> {
        let tag = self.tags.as_ref().map_or_else(TraceTag::default, |(_, tags)| tags[cell]);
        let exponent = if matches!(target, Target::MaxError(_)) { 0 } else { tag.exponent };
        (!self.is_non_seismic(tag.class.into())).then(|| f64::from(exponent).exp2())
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.tags.as_ref().map_or(0, |(_, tags)| (tags.len() * size_of::<TraceTag>()) as u64)
    }

    /// Returns the groups of the marked `cube` at `region`, each with its class. With `scaled`, seismic traces are
    /// turned into amplitudes, and each non-seismic one gets an energy of about 1.
    pub(super) fn groups(&self, region: &Region, cube: &Array3<f32>, scaled: bool) -> Vec<(usize, Group)> {
        let Some((_, tags)) = &self.tags else { return Vec::new() };
        let nt = region[2].len();
        let mut classes = vec![Vec::new(); self.class_count()];
        let tags_in_region = tags.slice(s![region[0].clone(), region[1].clone()]);
        for (trace, (tag, samples)) in tags_in_region.iter().zip(flat(cube).chunks(nt)).enumerate() {
            if live_span(samples).is_empty() {
                continue;
            }
            let class = usize::from(tag.class);
            let exponent = if self.is_non_seismic(class) {
                -0.5 * live_energy(samples).log2()
            } else {
                tag.exponent.into()
            };
            let exponent =
                if scaled { (exponent.round() as i32).clamp(-MAX_EXPONENT, MAX_EXPONENT) } else { 0 };
            classes[class].push(GroupMember { trace, shift: tag.shift as usize, exponent });
        }
        let group = |(class, mut members): (usize, Vec<GroupMember>)| {
            let earliest = members.iter().map(|member| member.shift).min()?;
            for member in &mut members {
                // Traces that are further apart than this share no time anyway.
                member.shift = (member.shift - earliest).min((MAX_GROWTH - 1) * nt);
            }
            Some((class, Group::new(sides(region), members, self.is_non_seismic(class))))
        };
        classes.into_iter().enumerate().filter_map(group).collect()
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        writer.number(self.nulls.len());
        for &null in &self.nulls {
            writer.float(null);
        }
        writer.number(self.class_count() - 1);
        if let Some((_, tags)) = &self.tags {
            let bytes =
                |tag: &TraceTag| [tag.class, tag.exponent as u8].into_iter().chain(tag.shift.to_le_bytes());
            writer.deflated(&tags.iter().flat_map(bytes).collect::<Vec<u8>>());
        }
    }

    pub(super) fn read(reader: &mut Reader<'_>, [nx, ny, _]: [usize; 3]) -> Result<Self> {
        let nulls = (0..reader.count()?).map(|_| reader.float(f32::MIN..=f32::MAX)).collect::<Result<_>>()?;
        let components = reader.number(0..=u8::MAX.into())? as u8;
        if components == 0 {
            return Ok(Self { nulls, tags: None });
        }
        let bytes =
            reader.deflated(TAG_LEN.saturating_mul(nx).saturating_mul(ny).min(isize::MAX as usize))?;
        let tags = Array2::from_shape_fn([nx, ny], |(x, y)| {
            let [class, exponent, shift @ ..] = bytes.as_chunks::<TAG_LEN>().0[x * ny + y];
            TraceTag { class, exponent: exponent as i8, shift: u32::from_le_bytes(shift) }
        });
        validate(tags.iter().all(|tag| tag.class <= components), "a trace has no class")?;
        Ok(Self { nulls, tags: Some((components, tags)) })
    }
}
