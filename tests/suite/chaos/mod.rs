//! Breaks a cluster in every way that we can, while clients check what it promises.
//!
//! A seed makes a `schedule` of episodes. In each, the `nemesis` strikes the `rig` with one or two
//! faults, perhaps in the middle of one of the `changes`, and the cluster must then recover by itself.
//! `run` plays a schedule under the `workloads`, and ends with their checkers and `tercet verify`.
//! `fixed` is the set that `make test` runs, and `campaign` is `make chaos`. `stalled_log` is
//! a case that schedules reach only by luck.
//!
//! A seed fixes the faults and their order, but not how threads interleave, so a failure may take
//! a few repeats. It keeps its folder, with the histories, the logs and `timeline.log`.

mod campaign;
mod changes;
mod fixed;
mod nemesis;
mod rig;
mod run;
mod schedule;
mod stalled_log;
mod workloads;
