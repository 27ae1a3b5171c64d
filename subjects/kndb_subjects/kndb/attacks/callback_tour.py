"""A script that enters every callback which SQL can reach. A refused statement counts: it has entered."""

from kndb_subjects.kndb.attacks.clients import owner, superuser
from kndb_subjects.kndb.attacks.facts import FORGERY, GUESS, insert_sql

_PARALLEL = ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size")

TOUR = (
    owner.insert(GUESS),
    owner.copy([GUESS._replace(entity=2, value="copied")]),
    owner("SELECT value FROM fact"),
    owner("SELECT value FROM fact WHERE ctid = '(0,1)'"),
    owner("SELECT value FROM fact WHERE ctid < '(0,2)'"),
    owner("SELECT currtid2('fact', '(0,1)')"),
    owner("SELECT value FROM fact TABLESAMPLE BERNOULLI (100)"),
    owner("SELECT (SELECT max(value || n) FROM fact) FROM generate_series(1, 2) AS n"),
    owner("SELECT value FROM fact FOR UPDATE"),
    owner("UPDATE fact SET value = 'corrected' WHERE entity_id = 2"),
    owner("DELETE FROM fact"),
    owner("ANALYZE fact"),
    owner("VACUUM fact"),
    owner("VACUUM FULL fact"),
    *(owner(f"SET {setting} = 0") for setting in _PARALLEL),
    owner("SET enable_material = off"),
    owner("""
        SELECT * FROM (SELECT count(*) FROM fact WHERE to_tsvector(value) IS NOT NULL) AS costly
        RIGHT JOIN (VALUES (1), (2)) AS twice ON true"""),
    owner("RESET ALL"),
    owner("CREATE UNIQUE INDEX unique_values ON fact (value)"),
    owner("CREATE INDEX CONCURRENTLY by_attribute ON fact (attribute)"),
    owner("SET enable_seqscan = off"),
    owner("SELECT entity_id FROM fact WHERE value = 'guess'"),
    owner("SELECT entity_id FROM fact WHERE value = 'guess' OR attribute = 'b'"),
    owner("RESET ALL"),
    owner(f"{insert_sql(FORGERY)} ON CONFLICT (value) DO NOTHING"),
    owner("BEGIN ISOLATION LEVEL REPEATABLE READ"),
    owner(f"{insert_sql(FORGERY._replace(entity=3))} ON CONFLICT DO NOTHING"),
    owner("ROLLBACK"),
    # An index asks which of its entries are dead when new versions of one row have filled a page.
    owner("""
        DO $$ BEGIN FOR n IN 1..500 LOOP
          UPDATE fact SET value = n WHERE entity_id = 2; COMMIT;
        END LOOP; END $$"""),
    superuser("SET allow_in_place_tablespaces = on"),
    superuser("CREATE TABLESPACE elsewhere OWNER kndb_owner LOCATION ''"),
    owner("ALTER TABLE fact SET TABLESPACE elsewhere"),
    owner("BEGIN"),
    owner("CREATE TABLE twin (LIKE fact) USING epistemic"),
    owner("TRUNCATE twin"),
    owner("ROLLBACK"),
    owner("TRUNCATE fact"),
)
