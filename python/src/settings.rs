//! Keyword arguments, as the library's builders.

use crate::errors::exception;
use crate::monitor::CallMonitor;
use crate::process::{check_gpu, is_forked};
use numpy::PyReadonlyArray2;
use pyo3::conversion::FromPyObjectOwned;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::path::PathBuf;
use std::str::FromStr;
use wavepackets::bindings::Work;
use wavepackets::{
    Adapter, Backend, Compressor, Denoiser, DipFilter, Error, Interpolator, Mute, Norm, Null, Output,
    ReadOptions, Regularizer, Runtime, Target,
};

/// Where SEG-Y revision 1 keeps the line numbers.
const LINE_BYTES: [usize; 2] = [189, 193];

/// A mute's frequencies, dips, azimuths and velocities.
type MuteRanges = [Option<[f64; 2]>; 4];

/// The keyword arguments of one call. An argument that is absent or `None` has its default.
pub struct Settings<'py> {
    given: Bound<'py, PyDict>,
    pub monitor: CallMonitor,
    pub runtime: Runtime,
}

impl<'py> Settings<'py> {
    pub fn new(given: Bound<'py, PyDict>) -> PyResult<Self> {
        let mut settings = Self { given, monitor: CallMonitor::default(), runtime: Runtime::new() };
        let mut backend = settings.parse("backend")?.unwrap_or(Backend::Auto);
        let adapter = settings.get::<Bound<'_, PyAny>>("adapter")?;
        if adapter.is_some() || ![Backend::Auto, Backend::Cpu].contains(&backend) {
            check_gpu()?;
        } else if is_forked() {
            backend = Backend::Cpu;
        }
        let mut runtime = Runtime::new().backend(backend).progress(settings.monitor.callback());
        if let Some(wanted) = adapter {
            runtime = runtime.adapter(&Adapter::find(wanted.str()?.to_str()?, backend).map_err(exception)?);
        }
        if let Some(bytes) = settings.get::<f64>("memory")? {
            runtime = runtime.memory(bytes as u64);
        }
        settings.runtime = runtime;
        Ok(settings)
    }

    pub fn get<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<Option<T>> {
        let Some(value) = self.given.get_item(name)?.filter(|value| !value.is_none()) else {
            return Ok(None);
        };
        value.extract::<T>().map(Some).map_err(|error| {
            let py = value.py();
            let error: PyErr = error.into();
            let message = format!("{name} cannot be {value:?}: {}", error.value(py));
            if error.is_instance_of::<PyTypeError>(py) {
                PyTypeError::new_err(message)
            } else {
                PyValueError::new_err(message)
            }
        })
    }

    pub fn parse<T: FromStr<Err = Error>>(&self, name: &str) -> PyResult<Option<T>> {
        self.get::<String>(name)?.map(|text| text.parse().map_err(exception)).transpose()
    }

    fn flag(&self, name: &str) -> PyResult<bool> {
        Ok(self.get(name)?.unwrap_or(false))
    }

    /// Applies `set` to `builder`, if the argument `name` is given.
    pub fn apply<B, T: FromPyObjectOwned<'py>>(
        &self,
        builder: B,
        name: &str,
        set: fn(B, T) -> B,
    ) -> PyResult<B> {
        Ok(match self.get(name)? {
            Some(value) => set(builder, value),
            None => builder,
        })
    }

    /// Runs `call` through [`CallMonitor::run`], with the `progress` argument and the runtime's warnings.
    pub fn run<T: Send>(&self, call: impl FnOnce() -> wavepackets::Result<T> + Send) -> PyResult<T> {
        let Self { monitor, runtime, .. } = self;
        let is_quiet = self.flag("quiet")?;
        monitor.run(self.given.py(), self.get("progress")?.as_ref(), || {
            let result = call();
            monitor.warn(runtime.warnings());
            if is_quiet {
                monitor.take_warnings();
            }
            result
        })
    }

    /// Returns the `null` argument. For this one, `None` means that there are no nulls, and is not the default.
    fn null(&self) -> PyResult<Null> {
        match self.given.get_item("null")? {
            None => Ok(Null::Auto),
            Some(value) => value.str()?.to_str()?.to_lowercase().parse().map_err(exception),
        }
    }

    /// Returns the options that say what a file's axes are, which hold for a second file too.
    pub fn axis_options(&self) -> PyResult<ReadOptions> {
        let mut options = ReadOptions::new().runtime(self.runtime.clone()).depth(self.flag("depth")?);
        let inline = self.get("inline_byte")?;
        let crossline = self.get("crossline_byte")?;
        if inline.or(crossline).is_some() {
            options = options.line_bytes(inline.unwrap_or(LINE_BYTES[0]), crossline.unwrap_or(LINE_BYTES[1]));
        }
        self.apply(options, "sample_interval", ReadOptions::sample_interval)
    }

    pub fn read_options(&self) -> PyResult<ReadOptions> {
        let mut options = self
            .axis_options()?
            .null(self.null()?)
            .gathers(self.flag("gathers")?)
            .allow_truncated(self.flag("allow_truncated")?)
            .zero_non_finite(self.flag("zero_nan")?)
            .trust_headers(self.flag("trust_headers")?)
            .skip_damaged(self.flag("skip_damaged")?);
        options = self.apply(options, "shape", |options, shape: Vec<usize>| options.shape(&shape))?;
        options = self.apply(options, "trace_spacing", ReadOptions::trace_spacing)?;
        if let Some(format) = self.parse("sample_format")? {
            options = options.sample_format(format);
        }
        if let Some(order) = self.parse("byte_order")? {
            options = options.byte_order(order);
        }
        Ok(options)
    }

    pub fn output(&self, path: PathBuf) -> PyResult<Output> {
        let output = Output::new(path).overwrite(self.flag("overwrite")?);
        Ok(match self.parse("output_format")? {
            Some(format) => output.sample_format(format),
            None => output,
        })
    }

    pub fn compressor(&self) -> PyResult<Compressor> {
        let targets = [
            self.get("snr")?.map(Target::Snr),
            self.get("bits")?.map(Target::Bits),
            self.get("max_error")?.map(Target::MaxError),
            self.get("keep")?.map(Target::Keep),
        ];
        let [target] = targets.into_iter().flatten().collect::<Vec<_>>()[..] else {
            return Err(PyValueError::new_err("give exactly one of snr, bits, max_error and keep"));
        };
        let job = Compressor::new(target)
            .effort(self.parse("effort")?.unwrap_or_default())
            .balance(self.flag("balance")?)
            .null(self.null()?)
            .runtime(self.runtime.clone());
        self.apply(job, "segment", Compressor::segment)
    }

    pub fn denoiser(&self) -> PyResult<Denoiser> {
        let mut job = Denoiser::new().null(self.null()?).runtime(self.runtime.clone());
        for ranges in self.get::<Vec<MuteRanges>>("mutes")?.unwrap_or_default() {
            let mut mute = Mute::new();
            for (range, narrow) in
                ranges.into_iter().zip([Mute::frequency, Mute::dip, Mute::azimuth, Mute::velocity])
            {
                if let Some([low, high]) = range {
                    mute = narrow(mute, low..=high);
                }
            }
            job = job.mute(mute);
        }
        self.apply(job, "strength", Denoiser::strength)
    }

    pub fn interpolator(&self) -> PyResult<Interpolator> {
        let job = Interpolator::new().null(self.null()?).runtime(self.runtime.clone());
        let job = self.apply(job, "rounds", Interpolator::rounds)?;
        self.apply(job, "factor", Interpolator::factor)
    }

    fn dip_filter(&self) -> PyResult<DipFilter> {
        let filter = match (self.get("max_dip")?, self.get("min_velocity")?) {
            (Some(dip), None) => DipFilter::new(dip),
            (None, Some(velocity)) => DipFilter::min_velocity(velocity),
            _ => return Err(PyValueError::new_err("give exactly one of max_dip and min_velocity")),
        };
        self.apply(filter.runtime(self.runtime.clone()), "taper", DipFilter::taper)
    }

    pub fn missing(&self) -> PyResult<Option<numpy::ndarray::Array2<bool>>> {
        Ok(self.get::<PyReadonlyArray2<'_, bool>>("missing")?.map(|missing| missing.as_array().to_owned()))
    }

    fn norm(&self, name: &str) -> PyResult<Option<Norm>> {
        match self.get::<String>(name)?.map(|text| text.to_lowercase()).as_deref() {
            None => Ok(None),
            Some("l1") => Ok(Some(Norm::L1)),
            Some("l2") => Ok(Some(Norm::L2)),
            _ => Err(PyValueError::new_err(format!("{name} must be \"l1\" or \"l2\""))),
        }
    }

    pub fn regularizer(&self) -> PyResult<Regularizer> {
        let mut job = Regularizer::new().null(self.null()?).runtime(self.runtime.clone());
        if let Some(norm) = self.norm("model_norm")? {
            job = job.model_norm(norm);
        }
        if let Some(norm) = self.norm("data_norm")? {
            job = job.data_norm(norm);
        }
        job = self.apply(job, "reweightings", Regularizer::reweightings)?;
        job = self.apply(job, "iterations", Regularizer::iterations)?;
        job = self.apply(job, "spacing", Regularizer::spacing)?;
        self.apply(job, "azimuth", Regularizer::azimuth)
    }

    /// Returns the job on files that has this `name`.
    pub fn work(&self, name: &str) -> PyResult<Work> {
        match name {
            "compress" => self.compressor().map(Work::Compress),
            "decompress" => Ok(Work::Decompress),
            "denoise" => self.denoiser().map(Work::Denoise),
            "fk" => self.dip_filter().map(Work::FilterDips),
            "interpolate" => Ok(Work::Interpolate(self.interpolator()?, self.missing()?)),
            _ => Err(PyValueError::new_err(format!("there is no job called {name:?}"))),
        }
    }
}
