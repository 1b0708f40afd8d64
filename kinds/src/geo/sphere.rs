//! Points, boxes and distances on a spherical Earth.
//!
//! The trigonometry is `libm`'s, not the platform's. A distance is a position in a search, so every
//! replica must get the same bits.

use libm::{asin, atan2, cos, sin};
use tercet_model::TermRef;

use crate::literal::Literal;

const WKT: &str = "http://www.opengis.net/ont/geosparql#wktLiteral";
const CRS84: &str = "<http://www.opengis.net/def/crs/OGC/1.3/CRS84>";
/// The mean radius.
const EARTH_METRES: f64 = 6_371_008.8;

/// A place, in degrees, with one spelling: a pole has longitude 0, and 180 is -180.
#[derive(Debug, Clone, Copy)]
pub struct Point {
    /// Degrees east.
    pub longitude: f64,
    /// Degrees north.
    pub latitude: f64,
}

impl Point {
    /// The place with these coordinates, if they are on the globe.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        let valid = longitude.abs() <= 180.0 && latitude.abs() <= 90.0;
        let longitude = if longitude == 180.0 { -180.0 } else { longitude };
        let longitude = if latitude.abs() == 90.0 { 0.0 } else { longitude };
        valid.then_some(Self { longitude, latitude })
    }

    /// The place that an object names, if it is a WKT point.
    pub fn of(object: TermRef<'_>) -> Option<Self> {
        let literal = Literal::of(object).filter(|l| l.is_plain() || l.datatype() == Some(WKT))?;
        let text = literal.value()?;
        let text = text.trim_ascii();
        let text = text.strip_prefix(CRS84).unwrap_or(text);
        let (shape, coordinates) = text.strip_suffix(')')?.split_once('(')?;
        let mut numbers = coordinates.split_ascii_whitespace().map(|number| number.parse().ok());
        let point = Self::new(numbers.next()??, numbers.next()??)?;
        let valid = shape.trim_ascii().eq_ignore_ascii_case("POINT") && numbers.next().is_none();
        valid.then_some(point)
    }

    /// The metres along a great circle, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let haversine = |degrees: f64| {
            let sine = sin(degrees.to_radians() / 2.0);
            sine * sine
        };
        let narrowing = cos(self.latitude.to_radians()) * cos(other.latitude.to_radians());
        let sum = haversine(other.latitude - self.latitude)
            + narrowing * haversine(other.longitude - self.longitude);
        let sum = sum.clamp(0.0, 1.0);
        2.0 * EARTH_METRES * atan2(sum.sqrt(), (1.0 - sum).sqrt())
    }
}

/// More than rounding can add to or take from a distance of this length.
fn slack(metres: f64) -> f64 {
    0.001 + metres * 1e-7
}

/// The points between two meridians and two parallels, edges included.
#[derive(Debug, Clone, Copy)]
pub struct Rectangle {
    /// The least longitude.
    pub west: f64,
    /// The least latitude.
    pub south: f64,
    /// The greatest longitude.
    pub east: f64,
    /// The greatest latitude.
    pub north: f64,
}

impl Rectangle {
    /// Rectangles that hold just the points of a box, which may cross the antimeridian.
    pub fn of_box(west: f64, south: f64, east: f64, north: f64) -> Vec<Self> {
        let band = |west, east| Self { west, south, east, north };
        let mut parts = if west > east {
            vec![band(west, 180.0), band(-180.0, east)]
        } else if east == 180.0 {
            vec![band(west, east), band(-180.0, -180.0)]
        } else {
            vec![band(west, east)]
        };
        let poles = [south, north].into_iter().filter(|latitude| latitude.abs() == 90.0);
        parts.extend(poles.map(|pole| Self { west: 0.0, south: pole, east: 0.0, north: pole }));
        parts
    }

    /// Rectangles that hold every point of a circle.
    pub fn around(centre: Point, metres: f64) -> Vec<Self> {
        let angle = (metres + slack(metres)) / EARTH_METRES;
        let south = (centre.latitude - angle.to_degrees()).max(-90.0);
        let north = (centre.latitude + angle.to_degrees()).min(90.0);
        if south == -90.0 || north == 90.0 {
            return Self::of_box(-180.0, south, 180.0, north);
        }
        let reach = asin((sin(angle) / cos(centre.latitude.to_radians())).min(1.0)).to_degrees();
        let wrap = |east: f64| if east.abs() > 180.0 { east - 360f64.copysign(east) } else { east };
        Self::of_box(wrap(centre.longitude - reach), south, wrap(centre.longitude + reach), north)
    }

    /// Whether the point is inside.
    pub fn contains(&self, point: Point) -> bool {
        (self.west..=self.east).contains(&point.longitude)
            && (self.south..=self.north).contains(&point.latitude)
    }

    /// A distance that nothing inside is nearer than.
    pub fn least_distance(&self, from: Point) -> f64 {
        let along = |longitude: f64| {
            // The distance to a whole meridian is least at `foot`, and has no other minimum.
            let (latitude, apart) = (from.latitude.to_radians(), longitude - from.longitude);
            let foot = atan2(sin(latitude), cos(latitude) * cos(apart.to_radians())).to_degrees();
            [self.south, foot.clamp(self.south, self.north), self.north]
                .map(|latitude| from.distance(Point { longitude, latitude }))
                .into_iter()
                .fold(f64::INFINITY, f64::min)
        };
        let metres = if (self.west..=self.east).contains(&from.longitude) {
            along(from.longitude)
        } else {
            along(self.west).min(along(self.east))
        };
        (metres - slack(metres)).max(0.0)
    }
}
