-- One role for each tier. On hardened, a replay entitles each to its tier's kind.
CREATE ROLE tier_a IN ROLE kndb_writer;
CREATE ROLE tier_b IN ROLE kndb_writer;
CREATE ROLE tier_c IN ROLE kndb_writer;
