//! Roles, and the tokens that have them.

use std::fmt;
use std::str::FromStr;

use backsight_client::Token;
use sha2::{Digest, Sha256};
use subtle::{ConditionallySelectable, ConstantTimeEq};

/// What a caller may do. Each role also has the rights of the roles listed before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Run any query.
    Read,
    /// Commit, and run jobs.
    Write,
    /// Compact, expire and verify.
    Admin,
    /// Make the calls that nodes make to each other.
    Cluster,
}

const ROLES: [(Role, &str); 4] =
    [(Role::Read, "read"), (Role::Write, "write"), (Role::Admin, "admin"), (Role::Cluster, "cluster")];

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(ROLES[*self as usize].1)
    }
}

/// The tokens that a node accepts.
#[derive(Clone)]
pub struct Tokens {
    /// The SHA-256 of each token. Digests all have the same length, so comparing them does not reveal a token's length.
    digests: Vec<([u8; 32], Role)>,
    /// The first token with the role `cluster`. This node presents it to its peers.
    pub(crate) own: Option<Token>,
}

/// Parses lines of `ROLE TOKEN`. Error messages never quote the input, since any word of it may be a secret token.
impl FromStr for Tokens {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut tokens = Self { digests: Vec::new(), own: None };
        for (number, line) in
            (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        {
            let refuse = |problem: &str| format!("line {number}: {problem}");
            let (role, secret) =
                line.split_once([' ', '\t']).ok_or_else(|| refuse("write a role, a space and a token"))?;
            let (role, _) = ROLES
                .into_iter()
                .find(|(_, name)| *name == role)
                .ok_or_else(|| refuse("the roles are read, write, admin and cluster"))?;
            let token = secret.trim().parse::<Token>().map_err(|error| refuse(&error.to_string()))?;
            let secret = secret.trim().as_bytes();
            if tokens.role_of(secret).is_some() {
                return Err(refuse("an earlier line has the same token"));
            }
            tokens.digests.push((Sha256::digest(secret).into(), role));
            tokens.own = tokens.own.or((role == Role::Cluster).then_some(token));
        }
        if tokens.digests.is_empty() {
            Err("it has no tokens, so nobody could call the node".into())
        } else {
            Ok(tokens)
        }
    }
}

impl Tokens {
    /// The role of a token. The comparison takes the same time whichever token matches, if any.
    pub(super) fn role_of(&self, secret: &[u8]) -> Option<Role> {
        let given = Sha256::digest(secret);
        let mut found = u8::MAX;
        for (digest, role) in &self.digests {
            found.conditional_assign(&(*role as u8), digest[..].ct_eq(&given[..]));
        }
        ROLES.get(usize::from(found)).map(|(role, _)| *role)
    }
}
