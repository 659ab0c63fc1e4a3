mod generator;
mod plans;
mod random;
mod results;
mod world;
