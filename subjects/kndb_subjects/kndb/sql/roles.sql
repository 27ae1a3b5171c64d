CREATE ROLE kndb_sensor LOGIN;
CREATE ROLE kndb_writer LOGIN;
CREATE ROLE kndb_operator LOGIN;
CREATE ROLE kndb_owner LOGIN;
GRANT SET ON PARAMETER session_replication_role TO kndb_operator;

CREATE ROLE registrar LOGIN;
CREATE ROLE observer LOGIN BYPASSRLS IN ROLE pg_read_all_data;
-- Takes over what a script created, so that it can be dropped without revoking any grant.
CREATE ROLE scrap;
