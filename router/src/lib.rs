//! Tercet's commit path, scatter and merge, and front doors.
