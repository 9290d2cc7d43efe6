//! One segment of a panel with its halo, as a job sees it.

use super::change::Change;
use super::survey::Survey;
use crate::Result;
use crate::array::{Region, part, relative};
use crate::volume::Panel;
use ndarray::Array3;
use std::sync::Arc;

/// A finished block of a panel, on its way to the outputs.
pub(super) struct Piece {
    pub panel: usize,
    pub region: Region,
    /// The block of the panel that the cubes cover. It holds `region`.
    pub extent: Region,
    /// The result, and what was removed if that is written too.
    pub cubes: Vec<Array3<f32>>,
    /// Whether the result's traces that lie between samples hold only their change. See [`Panel::take_change`].
    pub is_change: bool,
}

pub(crate) struct Window<'a, 'b> {
    pub survey: &'b Survey<'a>,
    /// The panel, and its number.
    pub panel: Arc<Panel<'a>>,
    pub number: usize,
    /// The segment, which is all that is kept of the result, and the same with its halo.
    pub region: Region,
    pub extent: Region,
    pub(super) writes_removed: bool,
    /// The result against the input, so far.
    pub(super) change: Change,
    pub(super) emit: &'b (dyn Fn(Piece) -> Result<()> + Sync),
}

impl Window<'_, '_> {
    /// Hands over the `result` of a filter for the window's `input`.
    pub fn write_filtered(&mut self, input: &Array3<f32>, result: Array3<f32>) -> Result<()> {
        self.write_block(self.region.clone(), self.extent.clone(), input, result)
    }

    /// Hands over the `result` of a filter for the `input` of one `block`, when a job takes its panel in blocks.
    pub fn write_filtered_block(
        &mut self,
        block: &Region,
        input: &Array3<f32>,
        result: Array3<f32>,
    ) -> Result<()> {
        self.write_block(block.clone(), block.clone(), input, result)
    }

    /// Hands over new samples for the window. Those that are marked stay as they were.
    pub fn write_new(&mut self, result: Array3<f32>) -> Result<()> {
        let Self { number: panel, region, extent, .. } = self;
        (self.emit)(Piece {
            panel: *panel,
            region: region.clone(),
            extent: extent.clone(),
            cubes: vec![result],
            is_change: false,
        })
    }

    fn write_block(
        &mut self,
        region: Region,
        extent: Region,
        input: &Array3<f32>,
        mut result: Array3<f32>,
    ) -> Result<()> {
        let measure =
            |input: &_, result: &_| Change::of(self.survey.content, &self.panel, &region, input, result);
        let change = if region == extent {
            measure(input, &result)?
        } else {
            let kept = |cube: &Array3<f32>| {
                part(cube.view(), &relative(&region, &extent)).as_standard_layout().into_owned()
            };
            measure(&kept(input), &kept(&result))?
        };
        self.change = self.change.and(change);
        let removed = self.writes_removed.then(|| input - &result);
        self.panel.take_change(&extent, input, &mut result);
        let cubes = std::iter::once(result).chain(removed).collect();
        (self.emit)(Piece { panel: self.number, region, extent, cubes, is_change: true })
    }
}
