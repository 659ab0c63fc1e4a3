-- Money moves between two tables, and each move is also an event. All of the last view's columns are 0 after any number
-- of whole transactions, however each sum has reached it: directly, through one view, or through two.
CREATE TABLE checking (account INT PRIMARY KEY, balance BIGINT NOT NULL);
CREATE TABLE savings (account INT PRIMARY KEY, balance BIGINT NOT NULL);
CREATE STREAM moves (account INT, amount BIGINT);
CREATE MATERIALIZED VIEW all_checking AS SELECT coalesce(sum(balance), 0) AS total FROM checking;
CREATE MATERIALIZED VIEW all_savings AS SELECT coalesce(sum(balance), 0) AS total FROM savings;
CREATE MATERIALIZED VIEW moved AS SELECT account, sum(amount) AS amount, count(*) AS moves FROM moves GROUP BY account;
CREATE MATERIALIZED VIEW all_moved AS SELECT coalesce(sum(amount), 0) AS total, coalesce(sum(moves), 0) AS moves FROM moved;
CREATE MATERIALIZED VIEW of_tables AS
  SELECT coalesce(sum(balance), 0) AS gap FROM (SELECT balance FROM checking UNION ALL SELECT balance FROM savings);
CREATE MATERIALIZED VIEW audit AS
  SELECT t.gap AS of_tables, c.total + s.total AS of_views, s.total - m.total AS of_stream, m.total + d.total AS direct, m.moves
  FROM of_tables t, all_checking c, all_savings s, all_moved m, (SELECT coalesce(sum(balance), 0) AS total FROM checking) d
