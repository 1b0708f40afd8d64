//! The records that the WAL holds, and their encoding.

use bytes::{BufMut, Bytes};

use crate::codec::{Ballot, Position, Reader, put_nodes, put_optional, put_position};
use crate::{GroupId, NodeId};

const ENTRY: u8 = 1;
const TRUNCATE: u8 = 2;
const STATE: u8 = 3;
const FORGET: u8 = 4;

/// One change to one group's log.
#[derive(Debug, Clone, PartialEq)]
pub enum Record {
    Entry(Entry),
    /// Removes the entries from this index on.
    Truncate(u64),
    /// Replaces the group's state.
    State(State),
    /// Removes the group, with its state and its entries.
    Forget,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub position: Position,
    pub kind: EntryKind,
    pub data: Bytes,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EntryKind {
    Blank = 0,
    Command = 1,
    Membership = 2,
}

impl EntryKind {
    pub fn from_code(code: u32) -> Option<Self> {
        [Self::Blank, Self::Command, Self::Membership].into_iter().find(|&kind| kind as u32 == code)
    }
}

/// All that a group keeps in the WAL beside its entries. Each new segment restates it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct State {
    pub ballot: Option<Ballot>,
    /// Entries up to here are gone, and a checkpoint covers them.
    pub purged: Option<Position>,
    pub memory: Memory,
}

/// Whether a replica remembers everything that it ever promised.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Memory {
    #[default]
    Intact,
    /// It lost its disk or is being removed, holds no entries, and has yet to survey these members.
    Lost(Vec<NodeId>),
    /// It lost its disk, and may have acknowledged entries up to here.
    Fenced(Position),
}

impl Record {
    /// Encodes the record, except for the returned tail, which can be large and is not copied.
    pub fn encode(&self, group: GroupId, out: &mut Vec<u8>) -> &[u8] {
        out.put_u32_le(group);
        match self {
            Self::Entry(entry) => {
                out.put_u8(ENTRY);
                put_position(out, entry.position);
                out.put_u8(entry.kind as u8);
                return &entry.data;
            }
            Self::Truncate(from) => {
                out.put_u8(TRUNCATE);
                out.put_u64_le(*from);
            }
            Self::State(state) => {
                out.put_u8(STATE);
                state.encode(out);
            }
            Self::Forget => out.put_u8(FORGET),
        }
        &[]
    }

    pub fn decode(body: &Bytes) -> Option<(GroupId, Self)> {
        let mut reader = Reader(body);
        let group = reader.u32()?;
        let record = match reader.u8()? {
            ENTRY => {
                let position = reader.position()?;
                let kind = EntryKind::from_code(reader.u8()?.into())?;
                let data = body.slice_ref(std::mem::take(&mut reader.0));
                Self::Entry(Entry { position, kind, data })
            }
            TRUNCATE => Self::Truncate(reader.u64()?),
            STATE => Self::State(State::decode(&mut reader)?),
            FORGET => Self::Forget,
            _ => return None,
        };
        reader.finish((group, record))
    }
}

impl State {
    fn encode(&self, out: &mut Vec<u8>) {
        put_optional(out, self.ballot, |out, ballot| {
            out.put_u64_le(ballot.term);
            out.put_u64_le(ballot.node);
            out.put_u8(ballot.elected.into());
        });
        put_optional(out, self.purged, put_position);
        match &self.memory {
            Memory::Intact => out.put_u8(0),
            Memory::Lost(members) => {
                out.put_u8(1);
                put_nodes(out, members);
            }
            Memory::Fenced(fence) => {
                out.put_u8(2);
                put_position(out, *fence);
            }
        }
    }

    fn decode(reader: &mut Reader) -> Option<Self> {
        let ballot = reader.optional(|reader| {
            Some(Ballot { term: reader.counter()?, node: reader.u64()?, elected: reader.flag()? })
        })?;
        let purged = reader.optional(Reader::position)?;
        let memory = match reader.u8()? {
            0 => Memory::Intact,
            1 => Memory::Lost(reader.nodes()?),
            2 => Memory::Fenced(reader.position()?),
            _ => return None,
        };
        Some(Self { ballot, purged, memory })
    }
}
