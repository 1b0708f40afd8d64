//! The tokens that a server accepts. Only their digests are kept.

use std::fmt;

use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::Role;

/// The SHA-256 of a token.
pub type Digest = [u8; 32];

/// Tokens, each with its role.
#[derive(Clone, Default)]
pub struct Tokens(Vec<(Digest, Role)>);

impl Tokens {
    /// What is kept of a token.
    pub fn digest(token: &[u8]) -> Digest {
        digest(&SHA256, token).as_ref().try_into().expect("a SHA-256 has 32 bytes")
    }

    /// Adds a token. If it is here already with another role, that role is the error.
    pub fn add(&mut self, digest: Digest, role: Role) -> Result<(), Role> {
        match self.0.iter().find(|(known, _)| *known == digest) {
            Some(&(_, other)) if other != role => return Err(other),
            Some(_) => {}
            None => self.0.push((digest, role)),
        }
        Ok(())
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each token's digest and role.
    pub fn iter(&self) -> impl Iterator<Item = (Digest, Role)> {
        self.0.iter().copied()
    }

    /// Every digest is compared in full, so the time taken tells nothing of a token or its length.
    pub(super) fn role_of(&self, token: &[u8]) -> Option<Role> {
        let given = Self::digest(token);
        self.iter().filter(|(known, _)| known.ct_eq(&given).into()).map(|(_, role)| role).max()
    }
}

impl fmt::Debug for Tokens {
    /// A weak token could be guessed from its digest.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|(_, role)| role)).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_has_one_role_and_is_never_shown() {
        let mut tokens = Tokens::default();
        let mut add = |role| tokens.add(Tokens::digest(b"secret"), role);
        assert_eq!([Role::Write, Role::Write].map(&mut add), [Ok(()); 2]);
        assert_eq!(add(Role::Admin), Err(Role::Write));
        assert_eq!(tokens.role_of(b"secret"), Some(Role::Write));
        assert_eq!(tokens.role_of(b"secre"), None);
        assert_eq!(format!("{tokens:?}"), "[Write]");
    }
}
