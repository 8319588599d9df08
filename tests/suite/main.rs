//! Tests through the real binary, real sockets and real servers. They need `redis-server` and nothing else.

mod support;

mod configuration;
mod control;
mod cookies;
mod drain;
mod explain;
mod formats;
mod http2_apps;
mod http2_clients;
mod jwt;
mod key_ring;
mod key_sets;
mod limits;
mod links;
mod loose_readings;
mod promises;
mod proxy;
mod proxy_protocol;
mod redis_faults;
mod redis_topologies;
mod refresh;
mod refusals;
mod reload;
mod responses;
mod rewriting;
mod routes;
mod sessions;
mod sqlite;
mod store_contract;
mod streams;
mod telemetry;
mod tls;
mod uploads;
