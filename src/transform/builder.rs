//! A plan's settings.

use super::recipe::Recipe;
use crate::array::check_shape;
use crate::error::require;
use crate::tiling::{Partition, Settings, Tiling, working_shape};
use crate::usfft::Kernel;
use crate::{Adapter, Backend, BoxInfo, Plan, Result, Runtime, Sampling};
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

type BoxFilter = dyn Fn(&BoxInfo) -> bool + Send + Sync;

/// The settings of a [`Plan`].
#[derive(Clone)]
#[must_use]
pub struct PlanBuilder {
    shape: [usize; 3],
    settings: Settings,
    tolerance: f64,
    box_filter: Option<Arc<BoxFilter>>,
    fixed_axis_order: bool,
    runtime: Runtime,
}

impl PlanBuilder {
    /// Reads the settings that [`Plan::to_bytes`] wrote. The [`Runtime`] is the default one.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let Recipe { shape, settings, tolerance, chosen } = Recipe::read(bytes)?;
        let builder = Self { settings, tolerance, ..Plan::builder(shape) };
        Ok(match chosen {
            Some(ids) => builder.boxes(move |info| ids.binary_search(&info.id()).is_ok()),
            None => builder,
        })
    }

    /// Sets where the boxes sample the spectrum. The default is [`Sampling::Rotated`].
    pub fn sampling(self, sampling: Sampling) -> Self {
        Self { settings: Settings { sampling, ..self.settings }, ..self }
    }

    /// Computes and stores only the boxes for which `keep` is true. They have the same coefficients as
    /// in a plan of all boxes, and the adjoint takes the others as zero. [`Plan::boxes_holding`] finds
    /// the boxes that matter for a cube.
    ///
    /// ```
    /// use wavepackets::Plan;
    ///
    /// let low = Plan::builder([40, 40, 64]).boxes(|info| info.band().start < 0.3).build()?;
    /// assert!(low.redundancy() < 0.6 * Plan::new([40, 40, 64])?.redundancy());
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn boxes(self, keep: impl Fn(&BoxInfo) -> bool + Send + Sync + 'static) -> Self {
        Self { box_filter: Some(Arc::new(keep)), ..self }
    }

    /// Sets the relative L2 error of the coefficients against exact Fourier sums, from 1e-5 up. The default is
    /// 1e-3. It does not limit the accuracy of [`Plan::inverse`], and on the grid, where the sums are exact to
    /// their rounding, it has no effect.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Sets the number of scales, the low-pass box included, from 1 to 18. Each is half an octave. By default the
    /// lowest has about eight wavelengths across the cube.
    pub fn scales(self, scales: usize) -> Self {
        Self { settings: Settings { scales: Some(scales), ..self.settings }, ..self }
    }

    /// Multiplies the number of dips, and of azimuths, at each scale. It may be from 0.25 to 4; the default is 1.
    pub fn angular_resolution(self, factor: f64) -> Self {
        Self { settings: Settings { angular_resolution: factor, ..self.settings }, ..self }
    }

    /// Transforms every box's axes in storage order. It serves the benchmark that measures the cost model.
    #[doc(hidden)]
    pub fn fixed_axis_order(self) -> Self {
        Self { fixed_axis_order: true, ..self }
    }

    /// Sets the back end, the budget and the progress callback at once.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// See [`Runtime::backend`].
    pub fn backend(self, backend: Backend) -> Self {
        Self { runtime: self.runtime.backend(backend), ..self }
    }

    /// See [`Runtime::device`].
    pub fn device(self, device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self { runtime: self.runtime.device(device, queue), ..self }
    }

    /// See [`Runtime::memory`]. Cubes and coefficients that the caller holds on the host are not counted.
    pub fn memory(self, bytes: u64) -> Self {
        Self { runtime: self.runtime.memory(bytes), ..self }
    }

    /// See [`Runtime::progress`].
    pub fn progress(self, callback: impl Fn(f64) -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Self { runtime: self.runtime.progress(callback), ..self }
    }

    /// Tiles the spectrum and prepares the back end.
    pub fn build(self) -> Result<Plan> {
        let Self { shape, settings, tolerance, runtime, .. } = self;
        check_shape(shape)?;
        require(
            settings.scales.is_none_or(|n| (1..=Partition::MAX_SCALES).contains(&n)),
            "scales must be from 1 to 18",
        )?;
        require(
            (0.25..=4.0).contains(&settings.angular_resolution),
            "the angular resolution must be from 0.25 to 4",
        )?;
        let kernel = Kernel::for_tolerance(tolerance)?;
        let adapters = [runtime.chosen_adapter()?, Adapter::cpu()];
        let mut tiling = Tiling::new(working_shape(shape), &settings);
        let all = BoxInfo::all(shape, &tiling);
        if let Some(keep) = &self.box_filter {
            tiling = tiling.subset(|n| keep(&all[n]));
            require(!tiling.boxes.is_empty(), "no box was chosen; keep at least one")?;
        }
        let mut ids: Vec<usize> = tiling.boxes.iter().map(|b| b.id).collect();
        ids.sort_unstable();
        let settings = Settings { scales: Some(tiling.partition.shells.len() + 1), ..settings };
        let recipe = Recipe { shape, settings, tolerance, chosen: (ids.len() < all.len()).then_some(ids) };
        let boxes = BoxInfo::all(shape, &tiling);
        let mut layout = runtime.layout(tiling, kernel)?;
        if self.fixed_axis_order {
            layout.fixed_order = true;
            for b in layout.boxes.iter_mut() {
                b.order = [0, 1, 2];
            }
        }
        Ok(Plan { recipe, boxes, engine: Arc::new(runtime.engine(layout)?), adapters, runtime })
    }
}

impl fmt::Debug for PlanBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PlanBuilder")
            .field("shape", &self.shape)
            .field("settings", &self.settings)
            .field("tolerance", &self.tolerance)
            .field("runtime", &self.runtime)
            .finish_non_exhaustive()
    }
}

impl Plan {
    /// Makes a plan with default settings, on a hardware GPU if there is one, else on the CPU.
    pub fn new(shape: [usize; 3]) -> Result<Self> {
        Self::builder(shape).build()
    }

    /// Starts a plan with other settings. An axis may have up to 2²⁰ samples, and a cube 2³¹.
    pub fn builder(shape: [usize; 3]) -> PlanBuilder {
        let settings = Settings::default();
        let runtime = Runtime::new();
        PlanBuilder { shape, settings, tolerance: 1e-3, box_filter: None, fixed_axis_order: false, runtime }
    }
}
