//! A loopback address for the store to be told of, which it must never call.

use std::io::ErrorKind;
use std::net::TcpListener;

pub struct Decoy(TcpListener);

impl Decoy {
    pub fn listen() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// It ends with a slash.
    pub fn url(&self) -> String {
        format!("http://{}/", self.0.local_addr().unwrap())
    }

    /// The kernel queues a connection until it is accepted, even one that has been closed.
    #[track_caller]
    pub fn assert_never_called(&self) {
        let caller = self.0.accept().map(|(_, from)| from).map_err(|error| error.kind());
        assert_eq!(caller, Err(ErrorKind::WouldBlock), "the store made a connection");
    }
}
