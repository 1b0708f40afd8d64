//! `geo`: points on the globe.
//!
//! A point's key is `[code, 0, 0]`, with its code on the `curve`. Keys find the candidates, and
//! the coordinates as written decide among them, by the geometry in `sphere`.

mod curve;
mod sphere;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tercet_model::TermRef;
use tercet_proto::v1::search::Query;
use tercet_proto::v1::{self, BoxSearch};

use self::curve::Block;
use self::sphere::{Point, Rectangle};
use crate::best::Best;
use crate::scan::{self, Scan};
use crate::{
    Direction, Entry, Fact, Hit, IndexKey, IndexReader, Kind, KindError, Page, Plan, Refusal, Step,
};

const MAX_NEAREST: u64 = 10_000;
/// A cell with fewer points than this is read, not split.
const CELL_POINTS: usize = 16;

/// Holds WKT points.
pub struct Geo;

enum Search {
    Box(Vec<Rectangle>),
    Radius(Point, f64),
    Nearest(Point),
}

impl Search {
    fn new(query: &Query) -> Result<Self, Refusal> {
        let point = |longitude, latitude| {
            let cause = "longitudes are from -180 to 180, and latitudes from -90 to 90";
            Point::new(longitude, latitude).ok_or_else(|| Refusal::new(cause))
        };
        match *query {
            Query::WithinBox(BoxSearch { west, south, east, north }) => {
                point(west, south)?;
                point(east, north)?;
                if south > north {
                    return Err(Refusal::new("the box's south is north of its north"));
                }
                Ok(Self::Box(Rectangle::of_box(west, south, east, north)))
            }
            Query::WithinRadius(v1::RadiusSearch { centre, metres }) => {
                let centre = centre.ok_or_else(|| Refusal::new("the query needs a centre"))?;
                if metres.is_nan() || metres < 0.0 {
                    return Err(Refusal::new("the radius must be 0 metres or more"));
                }
                Ok(Self::Radius(point(centre.longitude, centre.latitude)?, metres))
            }
            Query::Nearest(to) => Ok(Self::Nearest(point(to.longitude, to.latitude)?)),
            _ => Err(Refusal::new("its queries are within_box, within_radius and nearest")),
        }
    }
}

impl Kind for Geo {
    fn check(&self, object: TermRef<'_>) -> Result<(), Refusal> {
        let cause = "it takes WKT points such as \"POINT(-0.13 51.5)\": \
                     a longitude from -180 to 180, then a latitude from -90 to 90";
        Point::of(object).map(drop).ok_or_else(|| Refusal::new(cause))
    }

    fn keys(&self, fact: &Fact<'_>, keys: &mut Vec<IndexKey>) {
        keys.extend(Point::of(fact.object_term).map(|point| [curve::code(point), 0, 0]));
    }

    fn plan(&self, query: &Query, limit: Option<u64>) -> Result<Plan, Refusal> {
        match Search::new(query)? {
            Search::Nearest(_) if limit.is_none_or(|limit| limit > MAX_NEAREST) => {
                Err(Refusal::new("nearest needs a limit of at most 10,000"))
            }
            _ => Ok(Plan::default()),
        }
    }

    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
        match Search::new(step.query)? {
            Search::Box(parts) => within(step, index, &parts, |point| {
                parts.iter().any(|part| part.contains(point)).then_some(None)
            }),
            Search::Radius(centre, metres) => {
                within(step, index, &Rectangle::around(centre, metres), |point| {
                    let distance = centre.distance(point);
                    (distance <= metres).then_some(Some(distance))
                })
            }
            Search::Nearest(centre) => nearest(step, index, centre),
        }
    }
}

fn read(object: TermRef<'_>) -> Result<Point, KindError> {
    Point::of(object).ok_or_else(|| scan::misfit(object))
}

/// The points in an area that `test` accepts, each with the score that it gives them, if any.
fn within(
    step: &Step<'_>,
    index: &dyn IndexReader,
    area: &[Rectangle],
    test: impl Fn(Point) -> Option<Option<f64>>,
) -> Result<Page, KindError> {
    let blocks: Vec<Block> = area.iter().map(Block::covering).collect();
    let seek = |[from, ..]: IndexKey| {
        blocks.iter().filter_map(|block| block.seek(from)).min().map(|code| [code, 0, 0])
    };
    Scan::seeking(index, &seek).page(step, |entries| {
        let found = scan::refine(index, entries, |object| Ok(test(read(object)?)))?;
        Ok(found.into_iter().map(|(entry, score)| Hit { score, ..scan::hit(&entry) }).collect())
    })
}

/// Opens the quadtree's cells from the nearest, until the rest are too far to matter.
fn nearest(step: &Step<'_>, index: &dyn IndexReader, centre: Point) -> Result<Page, KindError> {
    let mut best = Best::new(step)?;
    // Floats that are not negative sort as their bits do.
    let mut cells = BinaryHeap::from([Reverse((0, Block::WORLD))]);
    while let Some(Reverse((least, cell))) = cells.pop() {
        if best.cutoff().is_some_and(|[farthest, ..]: [u64; 3]| farthest < least) {
            break;
        }
        let mut offer = |entries: &[Entry]| {
            let measure = |object: TermRef<'_>| Ok(Some(centre.distance(read(object)?)));
            for (entry, distance) in scan::refine(index, entries, measure)? {
                best.offer_scored(&entry, distance.to_bits(), distance);
            }
            Ok(())
        };
        let keys = [cell.first, 0, 0]..=[cell.last, 0, 0];
        let range = Entry::with_keys(keys.clone());
        let entries = index.entries(range, Direction::Ascending, CELL_POINTS)?;
        if entries.len() < CELL_POINTS {
            offer(&entries)?;
        } else if let Some(quarters) = cell.quarters() {
            let least = |cell: Block| cell.area().least_distance(centre).to_bits();
            cells.extend(quarters.map(|cell| Reverse((least(cell), cell))));
        } else {
            Scan::new(index, [keys]).each(offer)?;
        }
    }
    Ok(best.page())
}
