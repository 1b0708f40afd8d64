//! Merges sorted answers from many shards, each read a page at a time from any of its replicas.

use std::cmp::Ordering;
use std::collections::VecDeque;

use futures::{StreamExt, TryStreamExt, stream};
use tercet_proto::internal::Vantage;
use tercet_proto::link::Client;
use tercet_proto::topology::Group;
use tonic::{Response, Status};

use crate::cluster::Cluster;
use crate::deadline::Deadline;

const MAX_CALLS: usize = 16;

/// A request for one page of one shard's answer.
pub(crate) trait Paged: Clone + Send + Sync {
    type Reply: Send;
    type Item: Send;

    /// What it reads, and the position that it starts after.
    fn place(&mut self) -> (&mut Option<Vantage>, &mut Vec<u64>);
    fn send(
        self,
        node: Client,
    ) -> impl Future<Output = Result<Response<Self::Reply>, Status>> + Send;
    /// A page's items, and the position that the next starts after, or none after the last.
    fn unpack(reply: Self::Reply) -> Result<(Vec<Self::Item>, Vec<u64>), Status>;
    fn order(one: &Self::Item, other: &Self::Item) -> Ordering;
}

struct Lane<P: Paged> {
    /// The request for the next page, if there is one.
    request: Option<P>,
    items: VecDeque<P::Item>,
}

impl<P: Paged> Lane<P> {
    fn needs_page(&self) -> bool {
        self.items.is_empty() && self.request.is_some()
    }

    /// Reads until it has an item or has reached the end.
    async fn fill(&mut self, cluster: &Cluster, deadline: Deadline) -> Result<(), Status> {
        while self.items.is_empty()
            && let Some(mut request) = self.request.take()
        {
            deadline.check()?;
            let group = Group::Shard(request.place().0.unwrap_or_default().shard);
            let reply = cluster.call(group, deadline, |node| request.clone().send(node)).await?;
            let (items, next) = P::unpack(reply)?;
            self.items = items.into();
            if !next.is_empty() {
                let (vantage, after) = request.place();
                (vantage.get_or_insert_default().resumed, *after) = (true, next);
                self.request = Some(request);
            }
        }
        Ok(())
    }
}

/// Equal items come in the order of their requests, so a merge is the same on every router.
pub(crate) struct Merge<'a, P: Paged> {
    cluster: &'a Cluster,
    lanes: Vec<Lane<P>>,
    /// The lane with the least item, once it has been found.
    front: Option<usize>,
    deadline: Deadline,
}

impl<'a, P: Paged> Merge<'a, P> {
    pub fn new(cluster: &'a Cluster, requests: Vec<P>, deadline: Deadline) -> Self {
        let lanes = requests
            .into_iter()
            .map(|request| Lane { request: Some(request), items: VecDeque::new() });
        Self { cluster, lanes: lanes.collect(), front: None, deadline }
    }

    /// The least item, which [`Merge::pop`] then takes.
    pub async fn peek(&mut self) -> Result<Option<&P::Item>, Status> {
        if self.front.is_none() {
            if self.lanes.iter().any(Lane::needs_page) {
                let (cluster, deadline) = (self.cluster, self.deadline);
                let fills: Vec<_> =
                    self.lanes.iter_mut().map(|lane| lane.fill(cluster, deadline)).collect();
                stream::iter(fills).buffer_unordered(MAX_CALLS).try_collect::<()>().await?;
            }
            let fronts = self
                .lanes
                .iter()
                .enumerate()
                .filter_map(|(at, lane)| Some((at, lane.items.front()?)));
            self.front = fronts.min_by(|one, other| P::order(one.1, other.1)).map(|(at, _)| at);
        }
        Ok(self.front.and_then(|at| self.lanes[at].items.front()))
    }

    pub fn pop(&mut self) -> Option<P::Item> {
        self.lanes[self.front.take()?].items.pop_front()
    }

    pub async fn next(&mut self) -> Result<Option<P::Item>, Status> {
        self.peek().await?;
        Ok(self.pop())
    }
}
