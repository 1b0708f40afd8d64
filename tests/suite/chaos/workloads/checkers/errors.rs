//! A fault may make a call wait or fail, but only with an error that says to try again.

use tercet_client::ErrorKind;

use crate::chaos::workloads::history::{Call, Operation, Reply};

pub fn check(history: &[Operation]) -> Vec<String> {
    let judge = |Operation { id, call, reply, .. }: &Operation| {
        let Reply::Failed(failure) = reply else { return None };
        let expected = match (failure.kind, call) {
            (ErrorKind::Aborted, Call::Write(write)) => write.guard.is_some(),
            (ErrorKind::FailedPrecondition, Call::Read(read)) => read.by_index,
            (ErrorKind::Moved, Call::Read(_) | Call::Watch) => true,
            _ => failure.is_transient(),
        };
        let (kind, message) = (failure.kind, &failure.message);
        (!expected).then(|| format!("{id} failed with an unexpected {kind:?}: {message}"))
    };
    history.iter().filter_map(judge).collect()
}

#[cfg(test)]
mod tests {
    use super::super::story::*;
    use super::*;
    use crate::chaos::workloads::history::{Read, Write};

    #[test]
    fn only_the_errors_that_a_call_can_earn_are_accepted() {
        let story = |call, kind| Story::default().then(call, failed(kind, false));
        let write = |guard| Call::Write(Write { guard, ..Write::default() });
        let read = |by_index| Call::Read(Read { by_index, ..Read::default() });
        story(write(None), ErrorKind::Unavailable).passes(check);
        story(write(Some(1)), ErrorKind::Aborted).passes(check);
        story(read(true), ErrorKind::FailedPrecondition).passes(check);
        story(write(None), ErrorKind::Aborted).fails(check, "Aborted");
        story(Call::Resend(0), ErrorKind::RequestIdReused).fails(check, "RequestIdReused");
        story(read(false), ErrorKind::FailedPrecondition).fails(check, "FailedPrecondition");
        story(read(false), ErrorKind::OutOfRange).fails(check, "OutOfRange");
        story(Call::Watch, ErrorKind::Internal).fails(check, "Internal");
    }
}
