//! A live monitor of TLB misses.
//!
//! Data goes one way. An [`engine`] yields cumulative counts, which become a [`sample::Sample`].
//! A pure function of two samples gives the model that the screen and every report read.

mod app;
pub mod cli;
mod config;
pub mod container;
pub mod cost;
mod doctor;
pub mod engine;
mod host;
mod lab;
pub mod machine;
mod manual;
pub mod model;
pub mod monitor;
pub mod proc;
pub mod recording;
pub mod report;
pub mod sample;
pub mod settings;
mod setup;
mod study;
mod symbols;
pub mod text;
pub mod trace;
mod ui;
pub mod workload;
