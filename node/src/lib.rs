//! A Tercet storage node.
