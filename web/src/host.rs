//! What the worker gives the library: the bytes of a file, and a place for progress and panics.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use wasm_bindgen::prelude::*;
use wavepackets::{Backend, ReadOptions, Runtime, Volume};

/// The memory of a job in bytes. A tab can address four times as much, and its result needs a part of that.
const BUDGET: u64 = 1 << 30;

#[wasm_bindgen(raw_module = "../host.js")]
extern "C" {
    #[wasm_bindgen(typescript_type = "globalThis.File")]
    pub type File;

    #[wasm_bindgen(method, getter)]
    pub fn name(this: &File) -> String;

    #[wasm_bindgen(method, getter)]
    fn size(this: &File) -> f64;

    #[wasm_bindgen(catch, js_name = readInto)]
    fn read_into(file: &File, at: f64, bytes: &mut [u8]) -> Result<usize, JsValue>;

    #[wasm_bindgen(js_name = reportProgress)]
    fn report_progress(fraction: f64);

    #[wasm_bindgen(js_name = reportPanic)]
    fn report_panic(message: &str);
}

#[wasm_bindgen(start)]
fn start() {
    std::panic::set_hook(Box::new(|info| report_panic(&info.to_string())));
}

/// A file of the user's, which is read in pieces as they are needed.
struct FileReader {
    file: File,
    at: u64,
}

impl Read for FileReader {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let unreadable = |_| io::Error::other("the browser can no longer read it; open it again");
        let len = read_into(&self.file, self.at as f64, bytes).map_err(unreadable)?;
        self.at += len as u64;
        Ok(len)
    }
}

impl Seek for FileReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let at = match to {
            SeekFrom::Start(at) => Some(at),
            SeekFrom::End(by) => (self.file.size() as u64).checked_add_signed(by),
            SeekFrom::Current(by) => self.at.checked_add_signed(by),
        };
        self.at = at.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.at)
    }
}

pub fn runtime(on_gpu: bool) -> Runtime {
    let runtime = Runtime::new().backend(if on_gpu { Backend::WebGpu } else { Backend::Cpu }).memory(BUDGET);
    runtime.progress(|fraction| {
        report_progress(fraction);
        ControlFlow::Continue(())
    })
}

pub fn open(file: File, runtime: &Runtime) -> wavepackets::Result<Volume> {
    ReadOptions::new().runtime(runtime.clone()).open_source(file.name(), FileReader { file, at: 0 })
}
