//! Checks each client's PLAIN password, as libzmq's ZAP handler (ZeroMQ RFC 27).
//!
//! The check is libzmq's and not the relay's, so that it also covers the ports behind the relay.

use std::io;

use tercet_proto::auth::{Access, Role};
use tonic::{Code, Status};
use zmq::Message;

use super::ZeroMqSocket;
use super::socket::Socket;

/// Where libzmq sends its questions.
pub(super) const ENDPOINT: &str = "inproc://zeromq.zap.01";

impl ZeroMqSocket {
    /// The role that a client needs to connect. It is the socket's ZAP domain.
    pub(super) fn least_role(self) -> Role {
        if self == Self::Pull { Role::Write } else { Role::Read }
    }
}

/// The role of a frame's sender. libzmq gives each frame the user id that [`serve`] answered with,
/// in place of any that the client claims.
pub(super) fn role_of(frame: &mut Message) -> Role {
    frame.gets("User-Id").and_then(Role::named).unwrap_or_default()
}

pub(super) async fn serve(access: Access, mut socket: Socket) -> io::Result<()> {
    let mut refused = 0u64;
    loop {
        let frames = socket.receive().await?;
        let [version, id, domain, _address, _name, _mechanism, credentials @ ..] = &frames[..]
        else {
            return Err(io::Error::other("libzmq sent a short ZAP request"));
        };
        let needed = domain.as_str().and_then(Role::named).unwrap_or(Role::Admin);
        let password = credentials.get(1).map(|password| &password[..]);
        let role =
            access.authenticate(password).and_then(|role| role.require(needed).map(|()| role));
        let (code, user) = match role {
            Ok(role) => ("200", role.name()),
            Err(status) => {
                refused += 1;
                // Ever more rarely, so that a broken client cannot fill the log.
                if refused.is_power_of_two() {
                    tracing::warn!("refused a ZeroMQ client, {refused} so far: {}", cause(&status));
                }
                ("400", "")
            }
        };
        let reply = [&version[..], &id[..], code.as_bytes(), b"", user.as_bytes()];
        socket.send(&reply.map(<[u8]>::to_vec), b"")?;
    }
}

fn cause(status: &Status) -> &str {
    match status.code() {
        Code::Unauthenticated => "its PLAIN password is not one of this server's tokens",
        _ => status.message(),
    }
}
