//! Drives the real server over HTTP. These are one binary, since each further one would be linked anew.

mod apps;
mod authoring;
mod backups;
mod bodies;
#[cfg(all(feature = "kafka", feature = "nats"))]
mod broker_losses;
mod broker_servers;
#[cfg(all(feature = "kafka", feature = "nats"))]
mod brokers;
#[cfg(all(feature = "kafka", feature = "nats"))]
mod brokers_ledger;
mod changes;
mod client;
#[cfg(feature = "sql")]
mod client_sql;
mod cluster;
mod cluster_faults;
mod cluster_outages;
mod compatibility;
#[cfg(feature = "sql")]
mod compatibility_sql;
mod connector_columns;
mod connector_databases;
mod connector_files;
mod connector_listings;
mod connector_rejections;
mod connector_servers;
mod connector_sinks;
mod connector_webhook;
mod console;
mod consumers;
mod damage;
mod database_clients;
mod database_copies;
mod database_refusals;
mod database_restores;
mod database_sources;
mod database_types;
mod databases;
mod dataset_api;
mod datasets;
#[cfg(feature = "sql")]
mod declared_sql;
mod deploy_plans;
mod disk;
mod disk_faults;
mod examples;
mod failures;
mod flows;
mod guarantees;
mod harness;
mod health;
mod hot_state;
mod idempotency;
mod javascript;
mod javascript_values;
mod jobs;
mod keys;
mod kiji;
mod kiji_layouts;
mod layout;
mod ledger;
mod limits;
mod limits_apps;
mod limits_calls;
mod limits_connections;
mod limits_data;
mod lineage;
mod lineage_fields;
mod logs;
mod manual;
mod metadata;
mod metadata_client;
mod metadata_search;
mod metrics;
mod monitor;
mod namespaces;
mod nodes;
mod ohara;
mod ohara_client;
mod open_lineage;
mod openapi;
mod overload;
mod packaging;
mod partitions;
mod peers;
mod pgbouncer;
mod pipelines;
mod power_loss;
mod process;
mod programs;
mod promote;
mod reactor_client;
mod registry;
mod registry_feed;
mod replay;
mod retries;
mod rust_apps;
mod schema;
mod security;
mod services;
mod shell;
mod sink_restores;
mod site;
#[cfg(feature = "sql")]
mod sql;
#[cfg(feature = "sql")]
mod sql_answers;
#[cfg(feature = "sql")]
mod sql_ddl;
#[cfg(feature = "sql")]
mod sql_dml;
#[cfg(feature = "sql")]
mod sql_insert;
#[cfg(feature = "sql")]
mod sql_limits;
#[cfg(feature = "sql")]
mod sql_open_queries;
#[cfg(feature = "sql")]
mod sql_oracle;
#[cfg(feature = "sql")]
mod sql_spill;
#[cfg(feature = "sql")]
mod sql_tables;
#[cfg(feature = "sql")]
mod sql_types;
mod streams;
mod tables;
mod timers;
mod topics;
mod tutorial;
mod typed_tables;
mod upgrades;
mod users;
#[cfg(feature = "sql")]
mod view_lifecycle;
#[cfg(feature = "sql")]
mod view_model;
#[cfg(feature = "sql")]
mod view_transactions;
#[cfg(feature = "sql")]
mod views;
mod window_cache;
mod window_model;
mod windows;
mod workflows;
