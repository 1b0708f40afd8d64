//! `geo`.

use anyhow::Result;
use clap::{Args, Subcommand};
use tercet_client::{Client, Point};

use super::output::Target;

#[derive(Subcommand)]
pub enum Command {
    /// Print the points in a box, which crosses the antimeridian if WEST is greater than EAST
    #[command(allow_negative_numbers = true)]
    Box {
        #[command(flatten)]
        target: Target,
        /// The longitude of its western edge
        west: f64,
        /// The latitude of its southern edge
        south: f64,
        /// The longitude of its eastern edge
        east: f64,
        /// The latitude of its northern edge
        north: f64,
    },
    /// Print the points within a distance, with their distances in metres
    #[command(allow_negative_numbers = true)]
    Radius {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        centre: Centre,
        /// The distance along a great circle
        metres: f64,
    },
    /// Print the nearest points, with their distances in metres
    #[command(allow_negative_numbers = true)]
    Nearest {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        centre: Centre,
        /// How many, up to 10,000
        #[arg(default_value_t = 10, conflicts_with = "limit")]
        n: u64,
    },
}

#[derive(Args)]
pub struct Centre {
    /// Degrees east, from -180 to 180
    longitude: f64,
    /// Degrees north, from -90 to 90
    latitude: f64,
}

impl Centre {
    fn point(&self) -> Point {
        Point::new(self.longitude, self.latitude)
    }
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        match self {
            Self::Box { target, west, south, east, north } => {
                let (south_west, north_east) = (Point::new(west, south), Point::new(east, north));
                target.print(client, |p| p.within_box(south_west, north_east)).await
            }
            Self::Radius { target, centre, metres } => {
                target.print(client, |p| p.within_radius(centre.point(), metres)).await
            }
            Self::Nearest { target, centre, n } => {
                target.print(client, |p| p.nearest(centre.point(), n)).await
            }
        }
    }
}
