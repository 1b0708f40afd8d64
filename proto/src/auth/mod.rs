//! Who may do what at a front door.
//!
//! A server's [`Tokens`] each give a [`Role`]. [`Access`] puts a `guard` before every route, which
//! looks only at a request's head: `routes` has the role that it needs, and `browser` tells whether
//! a web page of another origin sent it.

mod browser;
mod guard;
mod routes;
mod tokens;

use std::fmt;
use std::sync::Arc;

use tonic::Status;

pub use self::tokens::{Digest, Tokens};
use crate::throttle::Throttle;
use crate::trailers::Outcome;

/// What a caller may do. Each role includes those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Reads data, status and metrics.
    #[default]
    Read,
    /// Also changes data.
    Write,
    /// Also changes the registry, retention, settings and the cluster, and makes backups.
    Admin,
}

impl Role {
    /// Every role, from the weakest.
    pub const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Admin];

    /// The word for it in files and messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }

    /// The role with this [name](Self::name).
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.name() == name)
    }

    /// The role that the guard found for a request, or else the weakest.
    pub fn of(extensions: &http::Extensions) -> Self {
        extensions.get().copied().unwrap_or_default()
    }

    /// Fails with PERMISSION_DENIED, and says that nothing was written, unless this role is enough.
    pub fn require(self, needed: Self) -> Result<(), Status> {
        if self >= needed {
            return Ok(());
        }
        Err(Outcome::NotCommitted.mark(Status::permission_denied(format!(
            "this needs a token with the {needed} role, and the one given has the {self} role"
        ))))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A server's rules for callers. Clones are cheap. By default authentication is off.
#[derive(Debug, Clone, Default)]
pub struct Access(Arc<Rules>);

#[derive(Debug, Default)]
struct Rules {
    tokens: Tokens,
    hosts: Vec<String>,
    /// Of refused tokens.
    warnings: Throttle,
}

impl Access {
    /// Any token turns authentication on. `hosts` are the names, beside `localhost` and IP
    /// addresses, by which HTTP clients may call the server.
    pub fn new(tokens: Tokens, hosts: Vec<String>) -> Self {
        Self(Arc::new(Rules { tokens, hosts, warnings: Throttle::default() }))
    }

    /// Whether callers need a token.
    pub fn is_on(&self) -> bool {
        !self.0.tokens.is_empty()
    }

    /// The role of a caller. With authentication off, everyone is an admin.
    pub fn authenticate(&self, token: Option<&[u8]>) -> Result<Role, Status> {
        if !self.is_on() {
            return Ok(Role::Admin);
        }
        let cause = match token.map(|token| self.0.tokens.role_of(token)) {
            Some(Some(role)) => return Ok(role),
            Some(None) => "the token is not one of this server's",
            None => "this server needs a token",
        };
        Err(Outcome::NotCommitted.mark(Status::unauthenticated(format!(
            "{cause}: give a valid one with --token or TERCET_TOKEN, in the header \
             `Authorization: Bearer TOKEN`, or in a browser as the password"
        ))))
    }
}
