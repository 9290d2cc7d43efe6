//! The public transform.

use super::coefficients::finite_peak;
use super::recipe::Recipe;
use crate::array::Samples;
use crate::backend::{AnyEngine, BackendEngine, Engine, Layout, with_engine};
use crate::error::require;
use crate::{Adapter, BoxInfo, Coefficients, Complex32, Error, Result, Runtime, Sampling};
use ndarray::{Array3, ArrayView3, ArrayViewMut3, Axis};
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

/// The wave-packet transform of cubes of one shape, with time as the last axis.
///
/// The packets form a frame that is tight on the grid, and nearly so for rotated boxes: the squared
/// magnitudes of the coefficients sum to the cube's energy. A plan is immutable, and threads can
/// share it. On the CPU it keeps its spectrum's memory from one call to the next, until [`Plan::release`].
///
/// The transform is linear over the real numbers only. It takes real cubes to complex coefficients, and
/// its adjoint keeps the real part of the packets' sum, so multiplying the coefficients by `i` shifts
/// the phase of the cube's events. The inner product of coefficients is the real part of the complex
/// one. A solver should treat each coefficient as two real unknowns.
///
/// ```
/// use wavepackets::{Plan, ndarray::Array3};
///
/// let cube = Array3::from_shape_fn([20, 30, 40], |(x, y, t)| (0.2 * x as f32 - 0.3 * y as f32 + t as f32).sin());
/// let plan = Plan::new([20, 30, 40])?;
/// let mut coefficients = plan.forward(cube.view())?;
///
/// let exact = plan.inverse(&coefficients)?;
/// assert!((&exact - &cube).iter().all(|error| error.abs() < 1e-4));
///
/// coefficients.keep_largest(cube.len() / 10);
/// let approximate = plan.adjoint(&coefficients)?;
/// assert!((&approximate - &cube).pow2().sum() < 0.1 * cube.pow2().sum());
/// # Ok::<(), wavepackets::Error>(())
/// ```
pub struct Plan {
    pub(super) recipe: Recipe,
    pub(crate) boxes: Arc<[BoxInfo]>,
    pub(crate) engine: Arc<AnyEngine>,
    pub(crate) runtime: Runtime,
    /// The adapter that was chosen, and the CPU, which may have taken over from it.
    pub(super) adapters: [Adapter; 2],
}

impl Plan {
    /// Returns the shape of the cubes.
    pub fn shape(&self) -> [usize; 3] {
        self.recipe.shape
    }

    /// See [`PlanBuilder::sampling`](crate::PlanBuilder::sampling).
    pub fn sampling(&self) -> Sampling {
        self.recipe.settings.sampling
    }

    /// See [`PlanBuilder::tolerance`](crate::PlanBuilder::tolerance).
    pub fn tolerance(&self) -> f64 {
        self.recipe.tolerance
    }

    /// Returns the number of scales in the tiling, whether it was asked for or followed from the shape.
    pub fn scales(&self) -> usize {
        self.layout().tiling.partition.shells.len() + 1
    }

    /// See [`PlanBuilder::angular_resolution`](crate::PlanBuilder::angular_resolution).
    pub fn angular_resolution(&self) -> f64 {
        self.recipe.settings.angular_resolution
    }

    /// Serialises the shape, the settings and the chosen boxes, but not where the plan runs. From them
    /// [`PlanBuilder::from_bytes`](crate::PlanBuilder::from_bytes) makes an equal plan on any machine.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.recipe.write()
    }

    /// Returns this plan with its own [progress callback](Runtime::progress), for one call or for one thread. The
    /// two share all else, so it costs next to nothing.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use wavepackets::{Error, Plan, ndarray::Array3};
    ///
    /// let plan = Plan::new([20, 30, 40])?;
    /// let cube = Array3::ones([20, 30, 40]);
    /// assert!(matches!(plan.with_progress(|_| ControlFlow::Break(())).forward(cube.view()), Err(Error::Cancelled)));
    /// assert!(plan.forward(cube.view()).is_ok());
    /// # Ok::<(), Error>(())
    /// ```
    #[must_use]
    pub fn with_progress(&self, callback: impl Fn(f64) -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Self {
            recipe: self.recipe.clone(),
            boxes: self.boxes.clone(),
            engine: self.engine.clone(),
            runtime: self.runtime.clone().progress(callback),
            adapters: self.adapters.clone(),
        }
    }

    /// Frees the working memory that is kept between calls. The next call makes it again.
    pub fn release(&self) {
        self.engine.release();
    }

    /// Returns the adapter that the plan runs on.
    pub fn adapter(&self) -> &Adapter {
        &self.adapters[usize::from(matches!(self.engine.current(), BackendEngine::Cpu(_)))]
    }

    /// Returns the boxes, by scale and then by dip.
    pub fn boxes(&self) -> &[BoxInfo] {
        &self.boxes
    }

    /// Returns the number of complex coefficients.
    pub fn coefficient_count(&self) -> usize {
        self.layout().len()
    }

    /// Returns how many real numbers the coefficients have for each sample.
    pub fn redundancy(&self) -> f64 {
        2.0 * self.layout().len() as f64 / self.layout().samples() as f64
    }

    /// Makes coefficients that are all zero.
    pub fn zeros(&self) -> Result<Coefficients> {
        Coefficients::zeros(self.boxes.clone())
    }

    /// Decomposes `cube`, which may have any strides, into wave packets.
    pub fn forward(&self, cube: ArrayView3<'_, f32>) -> Result<Coefficients> {
        let samples = self.check_cube(cube)?;
        let mut coefficients = self.zeros()?;
        self.analyse(&samples, coefficients.as_mut_slice())?;
        Ok(coefficients)
    }

    /// Runs [`Plan::forward`] into the caller's memory, which has [`Plan::coefficient_count`] values. Using the
    /// same memory again saves the time that the system takes to provide it. If the call is cancelled or its device
    /// fails, `values` may be partly written.
    ///
    /// ```
    /// use wavepackets::{Complex32, Plan, Sampling, ndarray::Array3};
    ///
    /// let plan = Plan::builder([17, 19, 23]).sampling(Sampling::Grid).build()?;
    /// let cube = Array3::from_shape_fn([17, 19, 23], |(x, y, t)| (x * y + t) as f32);
    /// let mut values = vec![Complex32::ZERO; plan.coefficient_count()];
    /// let mut back = Array3::zeros(plan.shape());
    /// plan.forward_into(cube.view(), &mut values)?;
    /// plan.adjoint_into(&values, back.view_mut())?;
    /// assert!((&back - &cube).iter().all(|error| error.abs() < 1e-2));
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn forward_into(&self, cube: ArrayView3<'_, f32>, values: &mut [Complex32]) -> Result<()> {
        self.check_count(values)?;
        self.analyse(&self.check_cube(cube)?, values)
    }

    fn analyse(&self, samples: &Samples<'_>, values: &mut [Complex32]) -> Result<()> {
        let monitor = &self.runtime.monitor;
        monitor.report(0.0)?;
        with_engine!(&self.engine, engine => engine.forward(&samples.values, values, monitor))?;
        monitor.report(1.0)
    }

    /// Sums the packets: the adjoint of [`Plan::forward`]. On the grid it is the inverse. For rotated
    /// boxes it is that to about 0.5%, or a few percent on thin cubes.
    pub fn adjoint(&self, coefficients: &Coefficients) -> Result<Array3<f32>> {
        self.check_owner(coefficients)?;
        let mut cube = Array3::zeros(self.shape());
        self.adjoint_into(coefficients.as_slice(), cube.view_mut())?;
        Ok(cube)
    }

    /// Runs [`Plan::adjoint`] from and into the caller's memory. `cube` is overwritten, and may have any strides;
    /// in C order it needs no copy. If the call is cancelled or its device fails, it may be partly written.
    pub fn adjoint_into(&self, values: &[Complex32], cube: ArrayViewMut3<'_, f32>) -> Result<()> {
        self.adjoint_batch(values, cube.insert_axis(Axis(0)))
    }

    /// Returns the packet of coefficient `index` of box `box_index`: the adjoint of a 1 there.
    pub fn packet(&self, box_index: usize, index: [usize; 3]) -> Result<Array3<f32>> {
        let dims = self.boxes.get(box_index).map_or([0; 3], BoxInfo::dims);
        require(
            (0..3).all(|a| index[a] < dims[a]),
            "there is no such coefficient; see Plan::boxes for their dimensions",
        )?;
        let at = self.boxes[box_index].range().start + (index[0] * dims[1] + index[1]) * dims[2] + index[2];
        self.adjoint_of_entries(&[(at, Complex32::ONE)])
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.engine.layout()
    }

    pub(super) fn check_shape(&self, found: &[usize]) -> Result<()> {
        if found == self.shape() {
            return Ok(());
        }
        Err(Error::WrongShape { expected: self.shape().to_vec(), found: found.to_vec() })
    }

    pub(super) fn check_count(&self, values: &[Complex32]) -> Result<()> {
        if values.len() == self.coefficient_count() {
            return Ok(());
        }
        Err(Error::WrongShape { expected: vec![self.coefficient_count()], found: vec![values.len()] })
    }

    pub(crate) fn check_cube<'a>(&self, cube: ArrayView3<'a, f32>) -> Result<Samples<'a>> {
        self.check_shape(cube.shape())?;
        let samples = Samples::new(cube)?;
        self.check_peak(samples.peak)?;
        Ok(samples)
    }

    pub(super) fn check_owner(&self, coefficients: &Coefficients) -> Result<()> {
        if coefficients.boxes == self.boxes { Ok(()) } else { Err(Error::ForeignCoefficients) }
    }

    /// Fails if any of `values` is not finite or could overflow. Returns their peak.
    pub(super) fn check_coefficients(&self, values: &[Complex32]) -> Result<f32> {
        self.check_coefficients_from(values, 0)
    }

    /// Does [`Plan::check_coefficients`] for `values` that start at coefficient `first`.
    pub(super) fn check_coefficients_from(&self, values: &[Complex32], first: usize) -> Result<f32> {
        let peak = finite_peak(&self.boxes, values, first)?;
        self.check_coefficient_peak(peak).map(|()| peak)
    }

    pub(super) fn check_coefficient_peak(&self, coefficient: f32) -> Result<()> {
        self.check_peak(coefficient / (self.layout().samples() as f32).sqrt())
    }

    /// Fails if samples with this `peak` could overflow `f32`.
    pub(super) fn check_peak(&self, peak: f32) -> Result<()> {
        // A Fourier sum can reach the peak times the number of samples. This allows for the USFFT's weights.
        const HEADROOM: f64 = 16.0;
        let bound = f64::from(peak) * self.layout().samples() as f64 * HEADROOM;
        if bound < f64::from(f32::MAX) { Ok(()) } else { Err(Error::Overflow { peak }) }
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Plan");
        fields
            .field("shape", &self.shape())
            .field("sampling", &self.sampling())
            .field("boxes", &self.boxes.len())
            .field("adapter", &self.adapter().name)
            .finish()
    }
}
