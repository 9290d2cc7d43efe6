//! Turns the compiled module into what the page loads, and serves the page to this machine.
//!
//!     site MODULE.wasm FOLDER [serve [PORT]]

use std::error::Error;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};

const TYPES: [(&str, &str); 5] = [
    (".html", "text/html; charset=utf-8"),
    (".css", "text/css"),
    (".js", "text/javascript"),
    (".svg", "image/svg+xml"),
    (".wasm", "application/wasm"),
];
/// No browser's request for one of the page's files is longer.
const MAX_REQUEST_LEN: u64 = 1 << 16;

/// Returns the type and the bytes of the page's file at a request's `path`.
fn file_at(folder: &Path, path: &str) -> Option<(&'static str, Vec<u8>)> {
    let name = Some(path.strip_prefix('/')?).filter(|name| !name.is_empty()).unwrap_or("index.html");
    let is_plain = |part: &str| {
        part.starts_with(char::is_alphabetic) && part.chars().all(|c| c.is_alphanumeric() || "._".contains(c))
    };
    let (_, kind) = TYPES
        .into_iter()
        .find(|(extension, _)| name.ends_with(extension) && name.split('/').all(is_plain))?;
    Some((kind, std::fs::read(folder.join(name)).ok()?))
}

fn answer(folder: &Path, mut stream: &TcpStream) -> io::Result<()> {
    let lines = BufReader::new(stream.take(MAX_REQUEST_LEN)).lines();
    let request: Vec<String> = lines.map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let file = request.first().and_then(|line| file_at(folder, line.split([' ', '?']).nth(1)?));
    let status = if file.is_some() { "200 OK" } else { "404 Not Found" };
    let (kind, body) = file.unwrap_or(("text/plain", Vec::new()));
    write!(
        stream,
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    )?;
    stream.write_all(&body)
}

fn serve(folder: &Path, port: u16) -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    println!("Open http://{}/ in a browser. Ctrl-C stops the server.", listener.local_addr()?);
    for stream in listener.incoming() {
        let stream = stream?;
        let folder = PathBuf::from(folder);
        // A browser opens connections ahead of need, and may close one at any time.
        std::thread::spawn(move || answer(&folder, &stream));
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (module, folder, port) = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [module, folder] => (module, folder, None),
        [module, folder, "serve"] => (module, folder, Some(8080)),
        [module, folder, "serve", port] => (module, folder, Some(port.parse()?)),
        _ => return Err("give the module, the page's folder, and then perhaps \"serve\" and a port".into()),
    };
    let mut bindings = wasm_bindgen_cli_support::Bindgen::new();
    bindings.input_path(module).web(true)?.typescript(true).omit_default_module_path(false);
    bindings.generate(Path::new(folder).join("pkg"))?;
    Ok(port.map_or(Ok(()), |port| serve(folder.as_ref(), port))?)
}
