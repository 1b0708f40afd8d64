//! Reads a range of a tree by merging its layers.

use std::cmp::Ordering;
use std::iter::FusedIterator;
use std::sync::Arc;

use crate::demand::Demand;
use crate::filter::{LazyFilter, Mark};
use crate::layers::{TreeLayers, TreeRun};
use crate::rows::{Row, Span, compare, gallop, less, locate, same};
use crate::segment::{Fetch, SEARCH_EFFORT, Segments};
use crate::tree::Scan;
use crate::window::{Side, WINDOW_ROWS, Window};
use crate::{Error, Pair, Result, point};

/// A point read wants one pair, and a long scan wants many, so batches grow. From this size on they
/// are merged by windows, which cost more to set up and less for each row.
const WINDOW_BATCH: usize = 64;

/// The pairs of a range, in order, as of the snapshot that made it. It ends after an error.
pub struct Cursor<const K: usize, const V: usize> {
    merge: Merge,
}

impl<const K: usize, const V: usize> Cursor<K, V> {
    pub(crate) fn new(merge: Merge) -> Self {
        Self { merge }
    }

    /// Moves forward to the first pair that is not less than `target`. It never moves backward.
    /// If it fails, the next item is the error.
    pub fn seek(&mut self, target: &Pair<K, V>) {
        self.merge.seek(target.words());
    }
}

impl<const K: usize, const V: usize> Iterator for Cursor<K, V> {
    type Item = Result<Pair<K, V>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.merge.consumed == self.merge.rows.len() {
            match self.merge.refill() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
        let pair = Pair::from_words(&self.merge.rows[self.merge.consumed..]);
        self.merge.consumed += K + V;
        Some(Ok(pair))
    }
}

impl<const K: usize, const V: usize> FusedIterator for Cursor<K, V> {}

/// The inserts or the removes of one layer.
struct Source {
    removes: bool,
    place: Place,
}

enum Place {
    Buffer { run: Arc<TreeRun>, consumed: usize },
    Disk(Scan),
}

impl Source {
    #[inline]
    fn rows(&self) -> &[u64] {
        match &self.place {
            Place::Buffer { run, consumed } if self.removes => &run.removes[*consumed..],
            Place::Buffer { run, consumed } => &run.inserts[*consumed..],
            Place::Disk(scan) => scan.rows(),
        }
    }

    #[inline]
    fn consume(&mut self, fetch: &dyn Fetch, words: usize) -> Result<()> {
        match &mut self.place {
            Place::Buffer { consumed, .. } => *consumed += words,
            Place::Disk(scan) => scan.consume(fetch, words)?,
        }
        Ok(())
    }

    fn seek(&mut self, fetch: &dyn Fetch, target: &[u64]) -> Result<()> {
        match &mut self.place {
            Place::Disk(scan) => scan.seek(fetch, target),
            _ => self.consume(fetch, locate(self.rows(), target.len(), target) * target.len()),
        }
    }

    #[inline]
    fn is_within(&self, span: &Span) -> bool {
        !self.rows().is_empty() && span.ends_after(self.rows())
    }
}

enum Progress {
    /// Nothing is read until the first row is wanted.
    Unopened(Arc<TreeLayers>),
    /// The sources that have rows left in the span, oldest first.
    Open(Vec<Source>),
    Failed(Box<Error>),
}

/// A [`Cursor`] over rows.
pub(crate) struct Merge {
    segments: Arc<Segments>,
    span: Span,
    progress: Progress,
    rows: Vec<u64>,
    /// The words of `rows` that have been consumed.
    consumed: usize,
    batch: usize,
    window: Window,
    /// Where seeks and rows are counted, once the sources are open.
    demand: Option<Arc<Demand>>,
}

impl Merge {
    pub fn new(
        segments: Arc<Segments>,
        tree: Result<Option<&Arc<TreeLayers>>>,
        span: Span,
    ) -> Self {
        let progress = match tree {
            Ok(Some(tree)) => Progress::Unopened(tree.clone()),
            Ok(None) => Progress::Open(Vec::new()),
            Err(error) => Progress::Failed(Box::new(error)),
        };
        Self {
            segments,
            span,
            progress,
            rows: Vec::new(),
            consumed: 0,
            batch: 1,
            window: Window::default(),
            demand: None,
        }
    }

    /// The next rows, without moving past them. There is at least one until the span ends.
    pub fn peek(&mut self) -> Result<&[u64]> {
        if self.consumed == self.rows.len() {
            self.refill()?;
        }
        Ok(&self.rows[self.consumed..])
    }

    /// Appends rows to `out` until it has at least `words`, or the span ends.
    pub fn read(&mut self, words: usize, out: &mut Vec<u64>) -> Result<()> {
        while out.len() < words && !self.peek()?.is_empty() {
            out.extend_from_slice(&self.rows[self.consumed..]);
            self.consumed = self.rows.len();
        }
        Ok(())
    }

    pub fn seek(&mut self, target: &[u64]) {
        self.consumed += gallop(&self.rows[self.consumed..], target.len(), target) * target.len();
        if self.consumed < self.rows.len() {
            return;
        }
        self.batch = 1;
        match &mut self.progress {
            Progress::Unopened(_) if less(&self.span.start, target) => {
                self.span.start = Row::new(target);
            }
            Progress::Open(sources) => {
                self.demand.iter().for_each(|demand| demand.add_seek());
                match sources.iter_mut().try_for_each(|s| s.seek(&*self.segments, target)) {
                    Ok(()) => sources.retain(|source| source.is_within(&self.span)),
                    Err(error) => self.progress = Progress::Failed(Box::new(error)),
                }
            }
            _ => {}
        }
    }

    /// Replaces the consumed rows with the next batch, and tells whether it has any.
    fn refill(&mut self) -> Result<bool> {
        self.rows.clear();
        self.consumed = 0;
        let mut sources = match std::mem::replace(&mut self.progress, Progress::Open(Vec::new())) {
            Progress::Unopened(tree) => {
                self.segments.spend(SEARCH_EFFORT)?;
                let demand = tree.demand_for_merges().inspect(|demand| demand.add_search());
                let read = point::read(&self.segments, &tree, &self.span, &mut self.rows);
                if read.inspect_err(|_| self.rows.clear())? {
                    return Ok(!self.rows.is_empty());
                }
                self.rows.clear();
                self.demand = demand.cloned();
                self.open(&tree)?
            }
            Progress::Open(sources) if sources.is_empty() => return Ok(false),
            Progress::Open(sources) => sources,
            Progress::Failed(error) => return Err(*error),
        };
        let width = self.span.start.len();
        let wanted = self.batch * width;
        self.batch = WINDOW_ROWS.min(4 * self.batch);
        if !sources.is_empty() {
            self.rows.reserve(wanted.max(16 * width));
        }
        while self.rows.len() < wanted && !sources.is_empty() {
            let stepped = match sources.len() > 1 && wanted >= WINDOW_BATCH * width {
                true => self.merge_window(&mut sources, width, wanted),
                false => self.step(&mut sources, width, wanted),
            };
            stepped.inspect_err(|_| self.rows.clear())?;
        }
        self.demand.iter().for_each(|demand| demand.add_bulk(self.rows.len() / width));
        self.progress = Progress::Open(sources);
        Ok(!self.rows.is_empty())
    }

    fn open(&self, tree: &TreeLayers) -> Result<Vec<Source>> {
        let (start, width) = (&self.span.start, self.span.start.len());
        let (segments, mark) = (&*self.segments, self.span.first_word().map(Mark::of));
        let excludes = |filter: &LazyFilter| mark.is_some_and(|mark| filter.excludes(&mark));
        let mut sources = Vec::new();
        for (root, removes) in tree.stored.roots() {
            let (path, leaf) = Scan::path_to_leaf(root, segments, start)?;
            // From a branch's last leaf, the span may reach leaves that its filter does not cover.
            if path.last().is_none_or(|(up, child)| child + 1 == up.len || !excludes(&up.filter)) {
                let scan = Scan::before(path, leaf.page(segments)?, start);
                sources.push(Source { removes, place: Place::Disk(scan) });
            }
        }
        for run in tree.runs.iter().filter(|run| !excludes(&run.filter)) {
            for (rows, removes) in [(&run.removes, true), (&run.inserts, false)] {
                let consumed = locate(rows, width, start) * width;
                if consumed < rows.len() && self.span.ends_after(&rows[consumed..]) {
                    let place = Place::Buffer { run: run.clone(), consumed };
                    sources.push(Source { removes, place });
                }
            }
        }
        for source in &mut sources {
            let Place::Disk(scan) = &mut source.place else { break };
            scan.seek_in_leaf(segments, start)?;
        }
        sources.retain(|source| source.is_within(&self.span));
        Ok(sources)
    }

    /// Takes the rows of all sources, as far as each has some at hand.
    fn merge_window(
        &mut self,
        sources: &mut Vec<Source>,
        width: usize,
        wanted: usize,
    ) -> Result<()> {
        let sides = sources.iter().map(|source| {
            let mut rows = &source.rows()[..source.rows().len().min(wanted)];
            if !self.span.ends_after(&rows[rows.len() - width..]) {
                rows = &rows[..self.span.count_before_end(rows, width) * width];
            }
            Side { rows, removes: source.removes }
        });
        self.window.merge(sides, width, &mut self.rows, &mut Vec::new());
        self.segments.spend(self.window.taken.iter().sum::<usize>() / width)?;
        for (source, &words) in sources.iter_mut().zip(&self.window.taken) {
            source.consume(&*self.segments, words)?;
        }
        sources.retain(|source| source.is_within(&self.span));
        Ok(())
    }

    /// Takes rows from the source with the least one, as far as the next source's first row.
    fn step(&mut self, sources: &mut Vec<Source>, width: usize, wanted: usize) -> Result<()> {
        let (mut least, mut rows) = (0, sources[0].rows());
        let mut bound = self.span.end.as_deref();
        for (index, source) in sources.iter().enumerate().skip(1) {
            let mut other = source.rows();
            // Of equal rows the newest decides, and it comes last.
            if compare(&other[..width], rows) != Ordering::Greater {
                least = index;
                std::mem::swap(&mut rows, &mut other);
            }
            if bound.is_none_or(|bound| less(&other[..width], bound)) {
                bound = Some(&other[..width]);
            }
        }
        let removes = sources[least].removes;
        let rows = if removes { rows } else { &rows[..rows.len().min(wanted)] };
        let words = match bound {
            Some(bound) if !less(&rows[rows.len() - width..], bound) => {
                gallop(rows, width, bound) * width
            }
            _ => rows.len(),
        };
        self.segments.spend(sources.len() + words / width)?;
        if !removes {
            self.rows.extend_from_slice(&rows[..words.max(width)]);
        }

        if words > 0 {
            sources[least].consume(&*self.segments, words)?;
            if !sources[least].is_within(&self.span) {
                sources.remove(least);
            }
        } else {
            let tied = Row::new(&rows[..width]);
            for source in sources.iter_mut().filter(|source| same(source.rows(), &tied)) {
                source.consume(&*self.segments, width)?;
            }
            sources.retain(|source| source.is_within(&self.span));
        }
        Ok(())
    }
}
