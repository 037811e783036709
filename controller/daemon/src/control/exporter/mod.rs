//! The endpoint that Prometheus scrapes.

mod page;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};

use anyhow::{Context, Result};

use super::{TIMEOUT, read_request, spawn_server};
pub use page::Page;

/// A default address that is taken is no reason not to start. One that was asked for is.
pub fn listen(asked: Option<SocketAddr>, default_port: u16) -> Result<Option<TcpListener>> {
    let address = asked.unwrap_or((Ipv4Addr::LOCALHOST, default_port).into());
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot serve metrics at {address} (--metrics sets the address)"));
    match asked {
        Some(_) => listener.map(Some),
        None => Ok(listener.inspect_err(|error| tracing::warn!("{error:#}")).ok()),
    }
}

/// Answers each scrape with what `render` gives, which is `None` while the process is stopping.
pub fn serve(
    listener: TcpListener,
    render: impl Fn() -> Option<String> + Clone + Send + 'static,
) -> Result<SocketAddr> {
    let address = listener.local_addr()?;
    let accept = move || listener.accept().map(|(connection, from)| (connection, from.ip()));
    spawn_server(accept, move |connection| answer(connection, &render))?;
    Ok(address)
}

/// The method, and the path without its query. `Ok(None)` means that more is to come.
fn parse(bytes: &[u8]) -> Result<Option<(&str, &str)>, httparse::Error> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let complete = request.parse(bytes)?.is_complete();
    let path = request.path.and_then(|path| path.split('?').next());
    Ok(request.method.zip(path).filter(|_| complete))
}

fn answer(mut caller: TcpStream, render: impl Fn() -> Option<String>) -> io::Result<()> {
    caller.set_read_timeout(Some(TIMEOUT))?;
    caller.set_write_timeout(Some(TIMEOUT))?;
    let request = read_request(&caller, |bytes| parse(bytes) != Ok(None))?;
    // The caller is told of a bad request.
    let request = parse(&request).ok().flatten();
    let (code, body) = match request {
        Some(("GET" | "HEAD", "/metrics")) => match render() {
            Some(page) => ("200 OK", page),
            None => ("503 Service Unavailable", "The daemon is stopping.\n".into()),
        },
        Some(_) => ("404 Not Found", "Ask for GET /metrics.\n".into()),
        None => ("400 Bad Request", "Ask for GET /metrics.\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        prometheus::TEXT_FORMAT,
        body.len(),
    );
    let body = if matches!(request, Some(("HEAD", _))) { "" } else { &body };
    caller.write_all((head + body).as_bytes())
}
