//! The library's errors as Python's exceptions.

use crate::wording::in_keywords;
use pyo3::exceptions::{
    PyFileExistsError, PyKeyboardInterrupt, PyMemoryError, PyOSError, PyOverflowError, PyRuntimeError,
    PyValueError,
};
use pyo3::import_exception;
use pyo3::prelude::*;
use wavepackets::Error;

import_exception!(wavepackets._errors, DamagedFileError);
import_exception!(wavepackets._errors, DeviceError);

/// `ENOSPC`, which has this number on every system that Python runs on.
const NO_SPACE: i32 = 28;

pub fn exception(error: Error) -> PyErr {
    let message = error.worded(in_keywords);
    match error {
        // Given the error's number, Python chooses the subclass of `OSError` itself.
        Error::Io { path, source, .. } => match source.raw_os_error() {
            Some(code) if cfg!(windows) => {
                PyOSError::new_err((0, source.to_string(), path.into_os_string(), code))
            }
            Some(code) => PyOSError::new_err((code, source.kind().to_string(), path.into_os_string())),
            None => PyOSError::new_err(message),
        },
        Error::DiskFull { .. } => PyOSError::new_err((NO_SPACE, message)),
        Error::OutputExists(_) => PyFileExistsError::new_err(message),
        Error::OverBudget { .. } | Error::OutOfMemory => PyMemoryError::new_err(message),
        Error::Overflow { .. } => PyOverflowError::new_err(message),
        Error::Truncated(_) | Error::Damaged(_) | Error::DamagedSegment { .. } => {
            DamagedFileError::new_err(message)
        }
        Error::BackendUnavailable { .. } | Error::Device(_) => DeviceError::new_err(message),
        Error::Cancelled => PyKeyboardInterrupt::new_err(()),
        _ => PyValueError::new_err(message),
    }
}

pub fn runtime_error(cause: impl ToString) -> PyErr {
    PyRuntimeError::new_err(cause.to_string())
}
