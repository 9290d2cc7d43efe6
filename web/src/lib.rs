//! The library as the page's workers call it. Whatever may use a GPU is a JSPI export, which JavaScript awaits.
#![cfg(target_family = "wasm")]
#![allow(deprecated, reason = "wasm-bindgen marks all of its JSPI support so")]

mod host;
mod jobs;
mod model;
mod survey;
mod timing;
