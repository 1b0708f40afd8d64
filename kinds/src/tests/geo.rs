//! `geo`.

use std::collections::HashMap;

use tercet_proto::v1::search::Query;

use super::*;

type Place = (f64, f64);

pub fn within_box(west: f64, south: f64, east: f64, north: f64) -> Query {
    Query::WithinBox(v1::BoxSearch { west, south, east, north })
}

pub fn within_radius((longitude, latitude): Place, metres: f64) -> Query {
    Query::WithinRadius(v1::RadiusSearch {
        centre: Some(v1::Point { longitude, latitude }),
        metres,
    })
}

pub fn nearest((longitude, latitude): Place) -> Query {
    Query::Nearest(v1::Point { longitude, latitude })
}

fn wkt((longitude, latitude): Place) -> Term {
    term(&format!("\"POINT({longitude} {latitude})\""))
}

/// Mostly on or near the antimeridian, the poles and the lines that split the quadtree.
fn place(random: &mut StdRng) -> Place {
    let mut degrees = |limit: f64| {
        let (anchor, spread) =
            (pick(random, &[-limit, 0.0, limit]), pick(random, &[0.0, 1e-8, 0.01, 5.0, limit]));
        (anchor + spread * random.random_range(-1.0..1.0)).clamp(-limit, limit)
    };
    (degrees(180.0), degrees(90.0))
}

/// By the angle between vectors, which shares nothing with the haversine formula.
fn distance(a: Place, b: Place) -> f64 {
    let vector = |(longitude, latitude): Place| {
        let (longitude, latitude) = (longitude.to_radians(), latitude.to_radians());
        [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
    };
    let (a, b) = (vector(a), vector(b));
    let length = |sign: f64| (0..3).map(|n| (a[n] + sign * b[n]).powi(2)).sum::<f64>().sqrt();
    2.0 * length(-1.0).atan2(length(1.0)) * 6_371_008.8
}

#[test]
fn searches_agree_with_a_scan_at_the_poles_and_the_antimeridian() {
    for mut random in seeds(6) {
        let places: Vec<_> = (0..400).map(|_| place(&mut random)).collect();
        let by_term: HashMap<_, _> = places.iter().map(|&place| (wkt(place), place)).collect();
        let mut cluster = Cluster::new("geo", 2);
        let model = cluster.churn((0..).map(|n| subject(n / 2)).zip(places.into_iter().map(wkt)));
        let scan = |test: &dyn Fn(Place) -> bool| {
            sorted(model.iter().filter(|(_, value)| test(by_term[value])).cloned())
        };
        for _ in 0..30 {
            let ((west, a), (east, b)) = (place(&mut random), place(&mut random));
            let (south, north) = (a.min(b), a.max(b));
            let spans =
                |x| if west <= east { west <= x && x <= east } else { west <= x || x <= east };
            let expected = scan(&|(x, y)| {
                (south..=north).contains(&y)
                    && (y.abs() == 90.0 || spans(x) || x.abs() == 180.0 && spans(-x))
            });
            let query = within_box(west, south, east, north);
            assert_eq!(triples(&cluster.search(&query)), expected, "{query:?}");

            let centre = place(&mut random);
            let metres = pick(&mut random, &[0.002, 900.0, 4e5, 9e6, 1.5e7, f64::INFINITY]);
            let expected = scan(&|place| distance(centre, place) <= metres);
            let query = within_radius(centre, metres);
            assert_eq!(triples(&cluster.search(&query)), expected, "{query:?}");

            let mut distances: Vec<_> =
                model.iter().map(|(_, value)| distance(centre, by_term[value])).collect();
            distances.sort_by(f64::total_cmp);
            let limit = pick(&mut random, &[1, 7, 40]);
            let found = cluster.first(&nearest(centre), limit, pick(&mut random, &[3, limit]));
            assert_eq!(found.len(), limit);
            assert!(triples(&found).is_sorted_by(|a, b| a < b));
            for (found, expected) in found.iter().zip(distances) {
                assert!((found.hit.score.unwrap() - expected).abs() < 1e-6, "{centre:?}");
            }
        }
    }
}

#[test]
fn a_place_with_many_spellings_is_at_no_distance_from_itself() {
    let mut cluster = Cluster::new("geo", 1);
    let places = [(180.0, 10.0), (-180.0, 10.0), (45.0, 90.0), (-120.0, 90.0)];
    cluster.add(&places.map(|place| (subject(0), wkt(place))));
    for centre in places {
        assert_eq!(cluster.search(&within_radius(centre, 0.0)).len(), 2);
    }
}

#[test]
fn only_wkt_points_on_the_globe_fit() {
    let fits = |text: &str| kind("geo").check(term(text).as_ref()).is_ok();
    assert!(fits("\" point ( -1e1\\t+2. ) \""));
    assert!(fits(
        "\"<http://www.opengis.net/def/crs/OGC/1.3/CRS84> Point(1 2)\"\
         ^^<http://www.opengis.net/ont/geosparql#wktLiteral>"
    ));
    for text in ["(1)", "(1 2 3)", "(1,2)", "(NaN 0)", "(inf 0)", "(0 90.1)", " EMPTY", " Z(1 2)"] {
        assert!(!fits(&format!("\"POINT{text}\"")), "{text}");
    }
    assert!(!fits("\"<http://www.opengis.net/def/crs/EPSG/0/4326> POINT(1 2)\""));
    assert!(!fits("\"POINT(1 2)\"@en"));
}

#[test]
fn a_selective_search_reads_little_more_than_it_returns() {
    let mut random = StdRng::seed_from_u64(1);
    let mut place = || (random.random_range(-1.0..1.0), random.random_range(-1.0..1.0));
    let mut cluster = Cluster::new("geo", 1);
    cluster.add(&(0..50_000).map(|n| (subject(n), wkt(place()))).collect::<Vec<_>>());
    for (query, most_entries) in [
        (within_box(-0.04, -0.04, 0.04, 0.04), 400),
        (within_radius((0.3, -0.2), 5000.0), 400),
        (nearest((0.5, 0.0)), 1500),
        (nearest((140.0, -35.0)), 1500),
    ] {
        let hits = cluster.first(&query, 100, 100).len();
        let (entries, terms) = cluster.reads();
        println!("{query:?}: {hits} hits from {entries} entries and {terms} terms");
        assert!(hits > 50 && entries < most_entries && terms < 2 * hits);
    }
}
