//! What any thread rings to get the attention of an event loop.
//!
//! It is a pair of sockets, since those are all that every loop can wait for on every system.

use std::io::{self, Read, Write};
#[cfg(windows)]
use std::net::TcpStream as Socket;
#[cfg(unix)]
use std::os::unix::net::UnixStream as Socket;

/// It has both ends, so ringing never fails, even once the loop is closed.
pub(super) struct Bell {
    reader: Socket,
    writer: Socket,
}

impl Bell {
    pub(super) fn new() -> io::Result<Self> {
        let (reader, writer) = pair()?;
        reader.set_nonblocking(true)?;
        Ok(Self { reader, writer })
    }

    /// Makes the handle readable. The caller silences the bell between rings, so this never blocks.
    pub(super) fn ring(&self) -> io::Result<()> {
        (&self.writer).write_all(&[0])
    }

    /// There may be nothing to read, since some loops can only wait by reading.
    pub(super) fn silence(&self) {
        _ = (&self.reader).read(&mut [0; 16]);
    }

    #[cfg(unix)]
    pub(super) fn handle(&self) -> i64 {
        std::os::fd::AsRawFd::as_raw_fd(&self.reader).into()
    }

    #[cfg(windows)]
    pub(super) fn handle(&self) -> i64 {
        std::os::windows::io::AsRawSocket::as_raw_socket(&self.reader) as i64
    }
}

#[cfg(unix)]
fn pair() -> io::Result<(Socket, Socket)> {
    Socket::pair()
}

#[cfg(windows)]
fn pair() -> io::Result<(Socket, Socket)> {
    let listener = std::net::TcpListener::bind((std::net::Ipv4Addr::LOCALHOST, 0))?;
    let writer = Socket::connect(listener.local_addr()?)?;
    writer.set_nodelay(true)?;
    loop {
        // Another program may have connected first.
        let (reader, peer) = listener.accept()?;
        if peer == writer.local_addr()? {
            return Ok((reader, writer));
        }
    }
}
